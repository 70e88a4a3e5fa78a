"""The leader for any problem. Its table is a ``TermTable``, with ``Corrections`` where the samples ask for them.

The terms are one agent's problem, with an action and a context as its action. So they have a buffer and cousins as
any MEMQ has. The agents also act on them in uncoordinated states, in the context *apart*. So values pass between the two
kinds of state as in the paper's Table II, but by planning.
"""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.config import Config, CousinSettings
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.envs.base import Spaces
from torchmemq.qlearning.envs.joint import mask_by_context
from torchmemq.qlearning.envs.view import EnvironmentView, view_of_terms
from torchmemq.qlearning.leaders.base import CentralLeader, Report
from torchmemq.qlearning.leaders.context import corrections_fit, recent
from torchmemq.qlearning.leaders.context.caution import penalty_of
from torchmemq.qlearning.leaders.context.familiarity import Familiarity
from torchmemq.qlearning.leaders.context.finder import ContextFinder
from torchmemq.qlearning.leaders.context.fixed import FixedContextLeader
from torchmemq.qlearning.leaders.context.planning import NextStates, TermPlan, no_better_than_seen
from torchmemq.qlearning.leaders.context.recent import Details, RecentSteps, Steps
from torchmemq.qlearning.leaders.context.table import TermTable
from torchmemq.qlearning.ledger import UNITS_PER_TRANSITION
from torchmemq.qlearning.memq.blend import Blend
from torchmemq.qlearning.memq.local import local_memq, local_memq_bytes
from torchmemq.qlearning.memq.mixture import Buffer, MixturePlanner, Model, buffers_of
from torchmemq.qlearning.memq.records import merged
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.ptt import EstimatedPTT
from torchmemq.runs.interfaces import Part, classes_of

PLANNED_STEPS, ROUNDS = 2048, 3
"""A plan looks at so many of the last steps, and improves its decisions in them so often."""


class ContextLeader(FixedContextLeader, CentralLeader):
    """The context leader plans when its local learner would: each time that the steps have doubled, and at the end."""

    saved = ("memq", "recent", "reports", "familiarity", "entry_weight", "finder")
    saved_later = ("finder.",)
    reads_targets = False

    def __init__(
        self,
        env: EnvironmentView,
        cousins: CousinSettings,
        gamma: float,
        schedules: Schedules,
        min_reports: int,
        models: Sequence[Cousin] = (),
    ) -> None:
        view, agents = view_of_terms(env), env.spaces.agents
        settings = cousins.model_copy(update={"weighting": "evidence"})
        memq = local_memq(
            settings, gamma, schedules, view, lambda _: DenseTable(view.action_mask, agents, counted=False), models
        )
        assert isinstance(memq, MixturePlanner)
        self.finder = ContextFinder(env, gamma, memq.blends)
        super().__init__(
            TermTable(memq.acting, env.action_mask, self.finder.conflicts or env.context), env.absent_state
        )
        self._batch = env.batch
        self.memq, self._gamma, self._min_reports = memq, gamma, min_reports
        self.reports = torch.zeros(env.batch.runs, dtype=torch.long, device=env.batch.device)
        self.familiarity = Familiarity(env.batch, env.spaces, common=memq.ptt.common)
        self.recent = RecentSteps(env.batch.runs, agents, env.batch.device)
        self.entry_weight = torch.zeros(env.batch.runs, dtype=torch.float64)
        """``[run]``: how much of the recent steps' values is made up by entries for single joint actions."""
        self.loaded()
        if self.finder.twins:
            self.converge()

    @classmethod
    def from_settings(cls, config: Config, schedules: Schedules, env: EnvironmentView) -> "ContextLeader":
        return cls(env, config.cousins, config.discount, schedules, config.learning.min_visits)

    @classmethod
    def part(cls, config: Config) -> Part:
        description = "Its table is a sum of one term for each agent, by what the others do to that agent."
        return Part("Leader", "context", "ours", description)

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        of_terms = (f"cousins.{name}" for name in ("models", "twin", "parts", "pool_actions", "common_buffer"))
        return *super().settings_read(config), *of_terms

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        contexts = getattr(config.env, "contexts", classes_of(config)[0].contexts)
        of_terms = local_memq_bytes(config.cousins, config.trainer, spaces._replace(actions=spaces.actions * contexts))
        recent_steps = min(config.trainer.steps * config.trainer.streams, recent.CAPACITY)
        return 2 * of_terms + recent_steps * spaces.agents * 160

    def loaded(self) -> None:
        self._searched: tuple[Tensor, Tensor, Tensor] | None = None
        self._may_be_asked_again = False

    def _least(self, state: Tensor, where: Tensor) -> Tensor:
        """Search a state, and keep the answer: training asks about it as the next state, and again after ``learn`` to act in."""
        is_second, self._may_be_asked_again = self._may_be_asked_again, False
        if not is_second or self._searched is None or self._searched[0].shape != state.shape:
            self._searched = state, where, self.table.least(state, where)
            return self._searched[2]
        before, was_searched, action = self._searched
        is_new = where & ~(was_searched & (before == state).all(-1))
        return torch.where(is_new[..., None], self.table.least(state, is_new), action) if is_new.any() else action

    def learn(self, report: Report, step: int) -> None:
        assert report.next_coordinated is not None
        next_state = report.next_state
        if report.terminated is not None:
            next_state = next_state.masked_fill(report.terminated, -1)
        taken = report.state, report.action, report.cost, next_state
        self.record(*taken, report.coordinated, report.next_coordinated, report.greedy)
        self._may_be_asked_again = True
        self.plan(step)

    def learn_everywhere(self, state: Tensor, action: Tensor, cost: Tensor, next_state: Tensor, step: int) -> None:
        everywhere = torch.ones_like(state[..., 0], dtype=torch.bool)
        self.record(state, action, cost, next_state, everywhere, everywhere)
        self.plan(step)

    def record(
        self,
        state: Tensor,
        action: Tensor,
        cost: Tensor,
        next_state: Tensor,
        coordinated: Tensor,
        stays: Tensor,
        greedy: Tensor | None = None,
    ) -> None:
        """Record joint steps. The next state is −1 after termination. Uncoordinated steps come from the agents' buffer.

        The context *apart* hides what the others did. So an agent's sample is left out there if they changed its
        context by straying from their ``greedy`` actions. Else many that explore would teach a lone sender to wait.
        """
        state, next_state = self.present(state), self.present(next_state)
        action = action.masked_fill(state < 0, 0)
        steps = Steps(state, action, next_state, sum_in_order(cost), coordinated, stays)
        details = Details(cost, action if greedy is None else greedy.masked_fill(state < 0, 0))
        room = recent.CAPACITY - self.recent.count
        if self.recent.is_whole and room < state.shape[1]:
            # The context can change only while all the steps can be counted again. This is the last chance.
            self._add(steps, details, slice(room))
            self._learn_context(is_last=True)
            self._add(steps, details, slice(room, None))
            self.converge()
        else:
            self._add(steps, details)

    def _add(self, steps: Steps, details: Details, some: slice | None = None) -> None:
        if some is not None:
            steps, details = (
                Steps._make(part[:, some] for part in steps),
                Details._make(part[:, some] for part in details),
            )
        if steps.state.shape[1]:
            self._count(steps, details)
            self.recent.add(steps, details)
            self.reports += steps.coordinated.sum(1)
            self.familiarity.add(steps.state)

    def _count(self, steps: Steps, details: Details) -> None:
        state, action, next_state, _, coordinated, _ = steps
        sampled = state
        if details.greedy is not action and not (coordinated.is_cpu and coordinated.all()):
            is_disturbed = self.table.changed_by_others(state, action, details.greedy)
            sampled = state.masked_fill(is_disturbed & ~coordinated[..., None], -1)
        self.memq.ptt.record(sampled, self.table.context.columns(state, action, coordinated), details.cost, next_state)

    def _learn_context(self, *, is_last: bool = False) -> None:
        """Look for conflicts. If the context changes, count all the steps again under the new one.

        A team's reward is split among the agents, except the last time, since later steps would be counted without that.
        """
        if self.recent.is_whole and self.finder.learns:
            has_changed = self.finder.learn(self.recent, self.table, is_cautious=self._is_cautious)
            steps, details = self.recent.newest(), self.recent.details()
            split = None if is_last else self.finder.credit(steps, details.cost, self.table.context)
            if self.recent.count and (has_changed or is_last or split is not None):
                ptt, agents = self.memq.ptt, self.table.terms.values.shape[1]
                self.memq.ptt = EstimatedPTT(self._batch, agents, ptt.states, common=ptt.common)
                self.memq.ptt.keep_cost_squares()
                self._count(steps, details if split is None else details._replace(cost=split))
        self.finder.number_twins(self.table.context, self.memq)

    def exploring_share(self, state: Tensor) -> Tensor:
        """Return how much of its ε each agent uses."""
        crowd = None
        if (conflicts := self.table.conflicts) is not None:
            # An agent with no known conflict may be one that everyone disturbs, so that it was never seen alone.
            crowd = conflicts.crowd.masked_fill(conflicts.crowd == 1, conflicts.agents)
        return self.familiarity.exploring_share(state, crowd).where(self.ready[:, None, None], 1)

    def sample_units(self, coordinated: Tensor) -> Tensor:
        """Until its table is in use, the leader must also be told the greedy actions."""
        units = UNITS_PER_TRANSITION + (~self.ready).long()
        return units * (~coordinated).sum(1)

    def plan(self, step: int) -> None:
        if step == self.memq.next_plan(step):
            self.converge()

    def refresh(self) -> None:
        self.converge()

    def converge(self) -> None:
        """Plan on all the steps so far."""
        if self.finder.twins or (self.reports >= self._min_reports).any():
            self._learn_context()
        self._plan()

    def _plan(self) -> None:
        self.ready = self.reports >= (0 if self.finder.twins else self._min_reports)
        self.loaded()
        # Masks may have become known since the last plan.
        self.memq.acting.action_mask.copy_(mask_by_context(self.table.action_mask, self.table.context))
        if self.ready.any():
            self._plan_corrections(self._plan_terms())

    def _plan_terms(self) -> list[Tensor]:
        """Plan by policy iteration. Return what each agent adds to the joint value: for each run, ``[agent, state, context]``."""
        terms, context = self.memq.acting.values, self.table.context
        late = self.recent.newest(PLANNED_STEPS) if self.recent.count else self.finder.twins_steps(PLANNED_STEPS)
        came_by = context.columns(late.state, late.action, late.coordinated) % context.width
        is_own, buffers, plans = self.table.has_own_context, list(buffers_of(self.memq.ptt, self.memq.acting)), {}
        value = list(terms[:, : 1 if self.memq.ptt.common else None].amax(-1, keepdim=True))
        for run in self.ready.nonzero()[:, 0].tolist():
            found = self._models([buffer for buffer in buffers if buffer.at[0] == run], run)
            models, samples = [no_better_than_seen(model) for model in found], [model.buffer.samples for model in found]
            worth, value[run] = torch.stack([model.blend.worth() for model in found]), value[run][: len(found)]
            landings = NextStates(late.next_state[run], late.stays_coordinated[run], came_by[run] if is_own else None)
            plans[run] = TermPlan(models, samples, worth, landings, context.width, self.finder.is_sparse(run))
        column = None
        for turn in range(1 + ROUNDS):
            if turn == 1 and self._is_cautious:
                plans[0].penalty = self._penalties(found, value[0])
                terms[0] += plans[0].penalty
            if turn:
                column = context.columns(late.next_state, self.table.least(late.next_state, late.stays_coordinated))
            for run, plan in plans.items():
                terms[run], value[run] = plan.solved(None if column is None else column[run], self._gamma, value[run])
        return [of_run.expand(terms.shape[1], -1, context.width) for of_run in value]

    def _models(self, buffers: Sequence[Buffer], run: int) -> list[Model]:
        """Return the model of each of a run's buffers, or one for all if the agents fare alike."""
        first = buffers[0]
        if (
            len(buffers) == 1
            or not self.finder.are_alike[run]
            or any(not first.valid.equal(each.valid) for each in buffers)
        ):
            return [self.memq.model_of(buffer, also=True) for buffer in buffers]
        samples = merged([buffer.samples.cpu() for buffer in buffers]).to(first.valid.device)
        model = self.memq.model_of(first._replace(samples=samples), also=True)
        for blend in (self.memq.blends[buffer.number] for buffer in buffers[1:]):
            blend.weights, blend.strength, blend.share = (
                part.clone() for part in (model.blend.weights, model.blend.strength, model.blend.share)
            )
        return [model]

    def _choices(self) -> Tensor:
        """Flag the logger's choices as ``[buffer, state, action]``. Only a module has a logger, and it has one run."""
        assert self.memq.logger is not None
        buffers = range(len(self.memq.blends))
        return torch.stack([self.memq.logger.choices(number, self.table.action_mask[0, number]) for number in buffers])

    @property
    def _is_cautious(self) -> bool:
        """Say whether there is a log, and it does not try everything."""
        if self.memq.logger is None or not self.memq.logger.standard_errors:
            return False
        return not self._choices().equal(self.table.action_mask[0, : len(self.memq.blends)])

    def _penalties(self, models: Sequence[Model], value: Tensor) -> Tensor:
        assert self.memq.logger is not None
        terms, caution, choices = self.memq.acting.values[0], self.memq.logger.standard_errors, self._choices()
        return torch.stack(
            [
                penalty_of(
                    mixture, buffer.samples, of_buffer.mean(-1), choices[buffer.number], caution, self._gamma, terms
                )
                for (buffer, _, mixture, _), of_buffer in zip(models, value, strict=True)
            ]
        )

    def _plan_corrections(self, value: Sequence[Tensor]) -> None:
        kept, runs = self.recent.newest(), range(len(value))
        if not self.recent.count or all(corrections_fit.never_repeats(kept.rows(run)) for run in runs):
            self.corrections.replace([self.corrections.none for _ in runs])
            self.entry_weight = torch.zeros_like(self.entry_weight)
            return
        found = [corrections_fit.common_states(kept.rows(run)) for run in runs]
        common, steps = (_padded(of_runs) for of_runs in zip(*found, strict=True))
        led = self.table.least(common.state, common.coordinated)
        best = led.where(common.coordinated[..., None], self.table.least_apart(common.state)[1])
        least = sum_in_order(self.table.read(common.state, best, common.coordinated))
        column = self.table.context.columns(steps.state, steps.action, steps.coordinated)
        taken, came_by = sum_in_order(self.table.terms.read(steps.state, column)), column % self.table.context.width
        by_run, self.entry_weight = [self.corrections.none for _ in runs], torch.zeros_like(self.entry_weight)
        least_visits = self.memq.logger.least_visits if self.memq.logger and self._is_cautious else 0
        for run, (states, steps) in enumerate(found):
            if (count := len(states.state)) and self.ready[run]:
                ahead = _sum_at(value[run], steps.next_state, came_by[run, : len(steps.state)])
                terms = corrections_fit.Terms(taken[run, : len(ahead)], ahead, best[run, :count], least[run, :count])
                entries, weight = corrections_fit.fitted(states, steps, terms, self._gamma, least_visits)
                by_run[run], self.entry_weight[run] = entries or by_run[run], weight / kept.cost.shape[1]
        self.corrections.replace(by_run)

    def without_cousins(self) -> "ContextLeader":
        plain, terms = copy.copy(self), self.memq.acting
        plain.memq, plain.corrections = copy.copy(self.memq), copy.copy(self.corrections)
        plain.memq.blends = [Blend([], terms.values.device) for _ in self.memq.blends]
        plain.memq.acting = DenseTable(terms.action_mask, terms.values.shape[1], counted=False)
        plain.table = TermTable(plain.memq.acting, self.table.action_mask, self.table.conflicts or self.table.context)
        plain._plan()
        return plain

    def measures(self, agents: int) -> dict[str, Tensor]:
        found = {f"leader_{name}": value for name, value in self.memq.measures().items()}
        if not self.table.searches_exactly:
            found["approximate_search"] = torch.ones(len(self.ready))
        return found | self.finder.measures(self.recent, self.table) | {"joint_entry_weight": self.entry_weight}


def _padded(by_run: Sequence[Steps]) -> Steps:
    """To the longest, and at least to 1, with uncoordinated steps that nobody is in."""
    nobody = Steps._make(part.new_zeros(1, *part.shape[1:]) for part in by_run[0])
    padded = Steps._make(
        pad_sequence(list(parts), batch_first=True)[:-1] for parts in zip(*by_run, nobody, strict=True)
    )
    length = padded.state.new_tensor([len(steps.state) for steps in by_run])
    is_padding = torch.arange(padded.state.shape[1], device=length.device) >= length[:, None]
    return padded._replace(state=padded.state.masked_fill(is_padding[..., None], -1))


def _sum_at(value: Tensor, state: Tensor, context: Tensor) -> Tensor:
    """Sum ``value[agent, state, context]`` over the agents that are present. The other arguments are ``[step, agent]``."""
    return sum_in_order(value[torch.arange(len(value), device=state.device), state, context] * (state >= 0))
