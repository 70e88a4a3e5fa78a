"""Our local learner, which is model-based.

The transitions are estimated from counts, under a Dirichlet prior that mixes the cousins with weights from
cross-validation. Two tables are planned on that estimate. The greedy one shuns what nothing speaks for, and the
exploring one seeks it out.
"""

import copy
import re
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmemq.compat.attributes import ReleasedPlanner
from torchmemq.core.settings.config import CousinSettings
from torchmemq.qlearning.cousins.base import Cousin, Samples, fit_to
from torchmemq.qlearning.memq import optimism, rules
from torchmemq.qlearning.memq.base import LocalLearner, LocalStep
from torchmemq.qlearning.memq.blend import MOVES, Blend
from torchmemq.qlearning.memq.caution import cautious_policy
from torchmemq.qlearning.memq.logger import Logger
from torchmemq.qlearning.memq.mixing import Mixture, mixed
from torchmemq.qlearning.memq.planning import Blended, behind, blended, finite, planned, variance_of_next
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.memq.scope import Asked, Scope, scope_of
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.ptt import EstimatedPTT
from torchmemq.runs.spacing import next_by_powers

LEAST_SAMPLES = 100
"""After the first step, it does not plan again on fewer."""


class Buffer(NamedTuple):
    """One buffer's samples, with the place of its agents in a table and their valid pairs."""

    number: int
    samples: Samples
    at: tuple[int, slice]
    valid: Tensor


class Model(NamedTuple):
    """A buffer's model, as its cousins were last weighed."""

    buffer: Buffer
    samples: Samples
    """Those that are planned on, which may include the records of earlier agents."""
    mixture: Mixture
    blend: Blend


def buffers_of(ptt: EstimatedPTT, table: DenseTable) -> Iterator[Buffer]:
    mask = table.action_mask.expand_as(table.values)
    for number, at in enumerate(ptt.buffers()):
        yield Buffer(number, Samples(*ptt.transitions(number), ptt.states, table.actions), at, mask[at][0])


def _write(table: Tensor, at: tuple[int, slice], scope: Scope, q: Tensor, elsewhere: float) -> None:
    """Write a plan into a table. A state outside the plan gets the nearest state's row, or else the value ``elsewhere``."""
    table[at] = torch.nn.functional.pad(q, (0, 0, 0, 1), value=elsewhere)[scope.place]


def _plan_greedily(table: DenseTable, at: tuple[int, slice], mixture: Mixture, gamma: float) -> Tensor:
    """Plan without the actions that nothing speaks for. Return Q, in which these are infinite.

    An action that only the cousins speak for is charged one standard error of its next value.
    """
    founded = mixture.blended._replace(cost=mixture.blended.cost.masked_fill(mixture.is_unfounded, torch.inf))
    q = planned(founded, gamma, table.values[at][0, mixture.scope.states])
    if (is_predicted := (mixture.visits == 0) & (mixture.worth[..., MOVES] > 0) & q.isfinite()).any():
        error = gamma * (variance_of_next(founded, q.amin(-1)) / (1 + mixture.worth[..., MOVES])).sqrt()
        q = planned(founded._replace(cost=founded.cost + error * is_predicted), gamma, q.nan_to_num(posinf=0))
    _write(table.values, at, mixture.scope, finite(q), float(q.amin(-1).mean()))
    return q


def planned_on_counts(ptt: EstimatedPTT, like: DenseTable, gamma: float, blends: Sequence[Blend] = ()) -> DenseTable:
    """Return the table of the real samples alone: certainty equivalence, among the actions that were tried."""
    table = DenseTable(like.action_mask, like.values.shape[1], counted=False, ties=like.ties)
    for number, samples, at, valid in buffers_of(ptt, like):
        if len(samples.state):
            blend = blends[number].without_cousins() if blends else Blend([], valid.device)
            blend.weigh(samples)
            _plan_greedily(table, at, mixed(blend, samples, valid, with_moves=gamma > 0), gamma)
    return table


class MixturePlanner(ReleasedPlanner, LocalLearner[DenseTable]):
    """The planner fits the cousins and plans anew each time that the steps have doubled, and at the end."""

    takes_targets = False
    saved: ClassVar[tuple[str, ...]] = ("ptt", "acting", "exploring", "blends", "_is_stale")
    saved_later = ("exploring.visits",)
    logger: Logger | None = None
    """Of the logs that a module was given. The greedy table is then planned with its caution."""

    def __init__(
        self,
        settings: CousinSettings,
        gamma: float,
        schedules: Schedules,
        ptt: EstimatedPTT,
        make_table: Callable[[bool], DenseTable],
        cousins: Sequence[list[Cousin]],
        samples_per_step: int,
        optimistic_value: float | None,
        absent_state: int = -1,
        *,
        seeks: bool = False,
    ) -> None:
        """
        Args:
            cousins: a list for each buffer.
            optimistic_value: a cost that the user hopes for where nothing is known. It makes the agents seek.
            absent_state: that of an agent which has left. It is worth 0, and is not learned from.
            seeks: whether the agents explore on an optimistic table, and not only by random actions.
        """
        self._absent_state = absent_state
        self.settings, self._gamma, self.schedules, self.ptt = settings, gamma, schedules, ptt
        self.seeks, self._optimistic_value = seeks or optimistic_value is not None, optimistic_value
        self.acting = make_table(False)
        self.exploring = make_table(True) if self.seeks else self.acting
        self.blends = [Blend(of_buffer, self.acting.values.device) for of_buffer in cousins]
        self._least_steps, self._is_stale = -(-LEAST_SAMPLES // samples_per_step), False
        ptt.keep_cost_squares()

    def fill(self, value: Tensor) -> None:
        """Start every entry at ``value[run, agent]``, or from the twins' plan if there are twins."""
        self.acting.fill(value)
        self.exploring.fill(value)
        if self.blends[0].has_twins and not self.ptt.pairs.longest():
            self.converge(0)

    def observe(self, samples: LocalStep, step: int) -> None:
        state, action, cost, next_state, _ = samples = self._without_absent(samples)
        if self.seeks:
            target = rules.q_learning_target(cost, self.exploring.least_value(next_state), self._gamma)
            self.exploring.update(state, action, target, optimism.learning_rates(state.device))
        self.record(samples, step)

    def record(self, samples: LocalStep, step: int) -> None:
        """Do what ``observe`` does, for samples that the exploring table has already learned from."""
        self.ptt.record(*samples[:4])
        self.plan(step)

    def learned_by_steps(self) -> tuple[DenseTable, Tensor]:
        return self.exploring, optimism.learning_rates(self.acting.values.device)

    def _without_absent(self, samples: LocalStep) -> LocalStep:
        if self._absent_state < 0:
            return samples
        return samples._replace(state=samples.state.masked_fill(samples.state == self._absent_state, -1))

    def next_plan(self, step: int) -> int:
        due = next_by_powers(max(step + 1, self._least_steps)) - 1 if step else 0
        return min(due, max(step, self.schedules.horizon - 1))

    def plan(self, step: int, steps: int = 1) -> None:
        self._is_stale = True
        if step == self.next_plan(step):
            self.refresh(step)

    @property
    def is_fresh(self) -> bool:
        return not self._is_stale

    def refresh(self, step: int) -> None:
        if self._is_stale:
            self.converge(step)

    def models(self, also: Tensor | bool = False) -> Iterator[Model]:
        """Weigh the cousins anew, for each buffer that has samples or twins. ``also`` flags further states to plan on."""
        for blend, buffer in zip(self.blends, buffers_of(self.ptt, self.acting), strict=True):
            if len(buffer.samples.state) or blend.has_twins:
                yield self.model_of(buffer, also)

    def model_of(self, buffer: Buffer, also: Tensor | bool) -> Model:
        blend = self.blends[buffer.number]
        samples = blend.weigh(buffer.samples)
        return Model(buffer, samples, mixed(blend, samples, buffer.valid, with_moves=self._gamma > 0, also=also), blend)

    def converge(self, step: int) -> None:
        for model in self.models():
            buffer, mixture = model.buffer, model.mixture
            q = _plan_greedily(self.acting, buffer.at, mixture, self._gamma)
            if self.logger is not None and self.logger.standard_errors:
                self._plan_cautiously(model, q, self.logger)
            if self.seeks:
                self._plan_optimistically(buffer, mixture, q)
        if self._absent_state >= 0:
            self.acting.values[:, :, self._absent_state] = 0
            self.exploring.values[:, :, self._absent_state] = 0
        self._is_stale = False

    def _plan_cautiously(self, model: Model, free_q: Tensor, logger: Logger) -> None:
        """Write the greedy table anew, unless every action is a choice of the logger."""
        buffer, samples, mixture, blend = model
        habits, scope = logger.habits(buffer.number, buffer.valid, samples.visits()), mixture.scope
        if habits.choices.equal(buffer.valid):
            return
        caution = logger.standard_errors
        action, q = cautious_policy(blend, mixture, samples, buffer.valid, free_q, habits, caution, self._gamma)
        allowed = action[:, None] == torch.arange(q.shape[1], device=q.device)
        _write(self.acting.values, buffer.at, scope, finite(q), float(q[allowed].mean()))
        everywhere = habits.choices.index_put((scope.states,), allowed)
        self.acting.values[buffer.at] = behind(self.acting.values[buffer.at][0], everywhere)

    def _plan_optimistically(self, buffer: Buffer, mixture: Mixture, greedy_q: Tensor) -> None:
        hopes = optimism.hopes_of(mixture, greedy_q, buffer.samples, self._gamma, self._optimistic_value)
        assert self.exploring.visits is not None
        _write(self.exploring.values, buffer.at, mixture.scope, finite(hopes.q), hopes.of_the_unknown)
        _write(self.exploring.visits, buffer.at, mixture.scope, hopes.visits, 0)

    def alone(self, cousin: int | None = None) -> DenseTable:
        """Return the table of the real samples alone, or that of one cousin by itself."""
        table = planned_on_counts(self.ptt, self.acting, self._gamma, self.blends)
        for number, samples, at, valid in buffers_of(self.ptt, self.acting) if cousin is not None else ():
            of_buffer = self.blends[number].cousins[cousin or 0]
            if len(samples.state) or of_buffer.is_twin:
                scope, model = _model_of(of_buffer, samples, valid)
                q = planned(model, self._gamma, table.values[at][0, scope.states])
                _write(table.values, at, scope, finite(q), float(q.amin(-1).mean()))
        return table

    def tables_by_environment(self) -> list[DenseTable]:
        return [self.alone(cousin) for cousin in (None, *range(len(self.blends[0].cousins)))]

    def weights(self, step: int) -> Tensor:
        """Return ``[buffer, environment]``: what each cousin makes up of the model's moves, after the share of all the rest."""
        shares = torch.stack([blend.share[:-1, 0] for blend in self.blends])
        return torch.cat([1 - shares.sum(-1, keepdim=True), shares], dim=-1)

    def measures(self, step: int | None = None) -> dict[str, Tensor]:
        """Return each cousin's weight, and what they all make up of the model."""
        runs, cousins = len(self.acting.values), self.blends[0].cousins

        def by_run(name: str) -> Tensor:
            by_buffer = torch.stack([torch.as_tensor(getattr(blend, name)) for blend in self.blends]).cpu().double()
            return by_buffer.unflatten(0, (runs, -1)).mean(1)

        weights, found = by_run("weights"), {"cousin_weight": by_run("share").sum(1).amax(-1)}
        for n, (cousin, label) in enumerate(zip(cousins, labels_of(cousins), strict=True)):
            found |= {f"move_weight_{label}": weights[:, n, 0]} if cousin.knows_moves else {}
            found |= {f"cost_weight_{label}": weights[:, n, 1]} if cousin.knows_costs else {}
            of_cousin = [blend.cousins[n].measures() for blend in self.blends]
            for name in of_cousin[0]:
                by_buffer = torch.tensor([measures[name] for measures in of_cousin], dtype=torch.float64)
                found[f"{label}_{name}"] = by_buffer.view(runs, -1).mean(1)
        if taken := sum(getattr(cousin, "samples_taken", 0) for cousin in cousins):
            found["twin_samples"] = torch.full((runs,), float(taken))
            found["pooled_samples"] = by_run("pooled_samples")
        return found | dict(zip(("move_strength", "cost_strength"), by_run("strength").T, strict=True))


def _model_of(cousin: Cousin, samples: Samples, valid: Tensor) -> tuple[Scope, Blended]:
    """Fit a copy of the cousin, so that looking changes nothing, and return its model."""
    cousin = copy.deepcopy(cousin)
    if len(samples.state):
        fit_to(cousin, samples)
    if not cousin.knows_unseen:
        asked = torch.zeros_like(valid).index_put((samples.state, samples.action), valid.new_ones(()))
    scope = scope_of([Asked(cousin, cousin.knows_moves)], samples, valid if cousin.knows_unseen else asked)
    (model,) = scope.models
    shares = model.known[:, None] * model.cost.new_tensor([cousin.knows_moves, cousin.knows_costs])
    return scope, blended([model], [shares], samples, scope.place, valid[scope.states])


def labels_of(cousins: Sequence[Cousin]) -> list[str]:
    """Return the cousins' names as parts of a measure's name. Cousins that share a name are numbered."""
    names = [re.sub(r"\W+", "_", cousin.name) for cousin in cousins]
    return [name if names.count(name) == 1 else f"{name}_{names[: n + 1].count(name)}" for n, name in enumerate(names)]
