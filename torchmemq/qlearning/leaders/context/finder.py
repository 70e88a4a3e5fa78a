"""Chooses each run's context by evidence: a graph of conflicts, or the others' same action."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.cousins.base import PRICE
from torchmemq.qlearning.cousins.family import Family
from torchmemq.qlearning.cousins.twin import Twin
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, Context, JointRecord
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.leaders.context.conflicts import NO_CONFLICTS, Conflicts, Graph
from torchmemq.qlearning.leaders.context.discovery import Found, find_conflicts, lists_of, misfit_of
from torchmemq.qlearning.leaders.context.outcomes import History, are_alike, credited
from torchmemq.qlearning.leaders.context.recent import RecentSteps, Steps
from torchmemq.qlearning.leaders.context.table import TermTable
from torchmemq.qlearning.memq.blend import Blend
from torchmemq.qlearning.memq.mixture import MixturePlanner

SEARCHED_STEPS, CHECKED_STEPS = 2**14, 2**11
"""Conflicts are looked for in so many of the last steps, and the context is checked on so many."""
SPARSE = 0.5
"""A graph is sparse if an agent is disturbed by less than this share of the others."""


def _history(parts: Sequence[Tensor], most: int) -> History:
    return History._make(part[-most:].cpu().numpy() for part in parts)


def _team_twins(blend: Blend) -> list[Twin]:
    return [cousin for cousin in blend.cousins if isinstance(cousin, Twin) and cousin.joint is not None]


class ContextFinder(Stateful):
    """It learns nothing where the problem has a context of its own, or a ``Family`` of twins, whose steps are numbered once."""

    saved = ("conflicts", "are_alike")

    def __init__(self, env: EnvironmentView, gamma: float, blends: Sequence[Blend]) -> None:
        (agents, _, self._actions, interchangeable, _), batch = env.spaces, env.batch
        self._gamma, self._runs, self._device = gamma, batch.runs, batch.device
        self._neighbours = None if env.may_disturb is None else env.may_disturb.cpu().numpy()
        self.conflicts = (
            Conflicts(batch.runs, agents, self._actions, batch.device) if env.context is DEFAULT_CONTEXT else None
        )
        self.learns = self.conflicts is not None and not any(isinstance(each, Family) for each in blends[0].cousins)
        self._may_pool = bool(getattr(env, "state_parts", ())) and not interchangeable and not blends[0].has_twins
        self.are_alike = torch.zeros(batch.runs, dtype=torch.bool)
        """``[run]``: whether the agents fare alike in the same context, so that one model serves them all."""
        self.twins: list[JointRecord] = [twin.joint for twin in _team_twins(blends[0]) if twin.joint is not None]
        self._in_twins = [
            self._find(twin[:4], {}, {}) for twin in self.twins if self.learns and twin.state.shape[1] == agents
        ]
        self.loaded()

    def loaded(self) -> None:
        self.are_alike, self._are_twins_numbered = self.are_alike.cpu(), False

    def _find(self, steps: Sequence[Tensor], before: dict[int, set[int]], of_twins: dict[int, set[int]]) -> Found:
        history = _history(steps, SEARCHED_STEPS)
        return find_conflicts(history, self._actions, self._gamma, before, of_twins, self._neighbours)

    def _chosen(self, steps: Sequence[Tensor], before: Graph | None, *, is_cautious: bool) -> Graph | None:
        """Return a run's graph, or ``None`` for the same action. What the twins show counts as one more model's price."""
        twins_graphs = [found.graph for found in self._in_twins if not self._prefers_same_action(found, 0)]
        of_twins = lists_of(Graph._make(map(torch.cat, zip(NO_CONFLICTS, *twins_graphs, strict=True))))
        # A log that avoids collisions shows no conflict. Its contexts that were never met are then all the caution has.
        is_presumed = is_cautious or len(twins_graphs) < len(self._in_twins)
        if not len(steps[0]):
            return None if is_presumed or not twins_graphs else twins_graphs[0]
        found = self._find(steps, lists_of(before), of_twins)
        if self._prefers_same_action(found, PRICE * is_presumed):
            return None
        return found.graph

    def _prefers_same_action(self, found: Found, lead: float) -> bool:
        if self._neighbours is not None and self._neighbours.sum(1).min() < len(self._neighbours) - 1:
            return False
        if lead:
            return max(found.of_same_action, 0) + lead > found.evidence
        return found.of_same_action > max(PRICE, found.evidence)

    def learn(self, recent: RecentSteps, table: TermTable, *, is_cautious: bool) -> bool:
        """Choose the contexts anew from all the steps, and say whether any has changed."""
        assert self.conflicts is not None
        steps, cost, conflicts = recent.newest(), recent.details().cost, self.conflicts
        by_run = [(steps.state[run], steps.action[run], cost[run], steps.next_state[run]) for run in range(self._runs)]
        before = conflicts.victim, conflicts.cause, conflicts.is_same_action
        conflicts.replace(
            [self._chosen(of_run, conflicts.of_run(run), is_cautious=is_cautious) for run, of_run in enumerate(by_run)]
        )
        self.are_alike = torch.zeros_like(self.are_alike)
        if self._may_pool and not is_cautious:
            column = (
                table.context.columns(steps.state, steps.action, steps.coordinated)[:, -SEARCHED_STEPS:].cpu().numpy()
            )
            histories = (_history(of_run, SEARCHED_STEPS) for of_run in by_run)
            self.are_alike = torch.tensor(
                [are_alike(*pair, self._gamma) for pair in zip(histories, column, strict=True)]
            )
        has_changed = not all(map(torch.equal, before, (conflicts.victim, conflicts.cause, conflicts.is_same_action)))
        self._are_twins_numbered &= not has_changed
        return has_changed

    def credit(self, steps: Steps, cost: Tensor, context: Context) -> Tensor | None:
        """Split one team reward among the agents of a sparse graph. Return the costs, or ``None`` if no run has such."""
        split = None
        for run in filter(self.is_sparse, range(self._runs) if cost.shape[1] else ()):
            history = _history((steps.state[run], steps.action[run], cost[run], steps.next_state[run]), cost.shape[1])
            if history.has_team_reward:
                split = cost.clone() if split is None else split
                split[run] = torch.from_numpy(
                    credited(history, context.of(steps.state, steps.action)[run].cpu().numpy())
                ).to(cost)
        return split

    def is_sparse(self, run: int) -> bool:
        if self.conflicts is None:
            return False
        return float(self.conflicts.crowd[run].float().mean()) - 1 < SPARSE * (self.conflicts.agents - 1)

    def _for_each_run(self, part: Tensor) -> Tensor:
        return part.to(self._device).expand(self._runs, *part.shape).contiguous()

    def number_twins(self, context: Context, memq: MixturePlanner) -> None:
        """Give each buffer's twins their tables under the present context. A twin with other agents serves all alike."""
        for number, record in enumerate(self.twins if not self._are_twins_numbered else ()):
            has_our_agents = record.state.shape[1] == memq.acting.values.shape[1]
            steps = map(self._for_each_run, (record.state, record.action, record.coordinated))
            column = (context if has_our_agents or self.conflicts is None else DEFAULT_CONTEXT).columns(*steps).cpu()
            for blend, (run, agents) in zip(memq.blends, memq.ptt.buffers(), strict=True):
                twin = _team_twins(blend)[number]
                twin.number_steps(column[run], agents if has_our_agents else slice(None), memq.acting.values[0, 0])
        self._are_twins_numbered = True

    def twins_steps(self, most: int) -> Steps:
        """Return a twin's last steps in place of the real ones, for the plan before the first sample."""
        state, action, cost, next_state, *flags = (self._for_each_run(part[-most:]) for part in self.twins[0])
        return Steps(state, action, next_state, cost.sum(-1), *flags)

    def measures(self, recent: RecentSteps, table: TermTable) -> dict[str, Tensor]:
        found = {}
        if self.learns and self.conflicts is not None:
            found["conflicts"] = (self.conflicts.victim >= 0).sum(1).double()
            found["same_action_context"] = self.conflicts.is_same_action.double()
        if recent.count and recent.is_whole:
            steps, cost = recent.newest(CHECKED_STEPS), recent.details().cost
            context = table.context.of(steps.state, steps.action).cpu().numpy()
            by_run = (
                (steps.state[run], steps.action[run], cost[run], steps.next_state[run]) for run in range(self._runs)
            )
            misfits = [
                misfit_of(_history(of_run, CHECKED_STEPS), of_steps, self._actions, self._gamma)
                for of_run, of_steps in zip(by_run, context, strict=True)
            ]
            found["context_misfit"] = torch.tensor(misfits, dtype=torch.float64)
        return found
