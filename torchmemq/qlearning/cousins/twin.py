"""A twin is a user's simulator, or what an earlier agent has seen: right in kind, and wrong in its details."""

import copy
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.cousins import slips, sources
from torchmemq.qlearning.cousins.base import FOLDS, HeldOut, Samples, SparseCousin, fold_of
from torchmemq.qlearning.envs.contexts import InContext
from torchmemq.qlearning.envs.joint import JointRecord
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.tables.sparse_model import Lookup, SparseModel

SAMPLES = 100_000


def checked_budget(samples: Any) -> int:
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"samples={samples!r}: give the number of steps to take in the simulator.")
    return samples


class Twin(SparseCousin):
    """A twin is a simulator of your problem that may be wrong in its details. It counts as far as it predicts the real samples.

    It is read once, when the agent is made.

    Args:
        source: a ``FiniteModel``, a Gymnasium environment, a ``MEMQ`` agent, the folder of a stored run, or a function
            ``step(observation, action, rng)`` that returns the next observation, the reward, and whether it terminated.
            For a ``MixedMEMQ``, it may be a PettingZoo parallel environment or an earlier team.
        samples: how many steps to take in a simulator that has no model.
        name: what its measures are called.
    """

    is_record = False
    """Whether the source is what an earlier agent has seen. Its samples may then be pooled with the real ones."""
    joint: JointRecord | None = None
    """The steps of a team's twin. Their table depends on the leader's context, so the leader has them numbered."""
    _confusion: Tensor | None = None
    _lookup: Lookup | None = None

    def __init__(self, source: Any, samples: int = SAMPLES, name: str = "twin") -> None:
        self._source, self._budget, self._name = sources.checked(source), checked_budget(samples), str(name)
        self._table: SparseModel | None = None
        self.is_record = hasattr(source, "as_twin") or isinstance(source, str | os.PathLike)

    @property
    def name(self) -> str:
        return self._name

    @property
    def is_twin(self) -> bool:
        return True

    @property
    def is_of_a_team(self) -> bool:
        """Say whether the source is a PettingZoo environment or a ``MixedMEMQ``, and is still to be read."""
        return hasattr(self._source, "possible_agents")

    @property
    def samples_taken(self) -> int:
        return self._table.samples if self._table else 0

    @property
    def record(self) -> SparseModel:
        """Return the twin's model, on the CPU."""
        assert self._table is not None
        return self._table.to(torch.device("cpu"))

    def __deepcopy__(self, memo: Any) -> "Twin":
        """Copy shallowly: a twin's table never changes, and a user's simulator may not be fit to copy."""
        return copy.copy(self)

    def for_problem(self, env: EnvironmentView, run: int) -> "Twin":
        if isinstance(self._source, InContext | JointRecord):
            record = self._source
            self.joint = sources.joint_record(record, env, self._budget) if isinstance(record, InContext) else record
            self._source, self.is_record = None, False
        if self.is_of_a_team:
            raise InputError(f"The {self.name} is of a team, and this is one agent. Give it to a MixedMEMQ.")
        if self.joint is not None:
            return copy.copy(self)
        if self._table is None:
            self._table, self._source = sources.read(self._source, env, self._budget), None
        ours, theirs = tuple(env.spaces[1:3]), self._table.sizes
        sources.check_sizes(self.name, theirs, ours)
        self._lookup = self._lookup or self.record.lookup()
        twin = copy.copy(self)
        twin._table = self._table.to(env.batch.device)
        return twin

    def number_steps(self, column: Tensor, agents: slice, like: Tensor) -> None:
        """Make a team's twin the model of some agents' terms, which are ``like[state, column]``."""
        assert self.joint is not None
        table = sources.of_joint_steps(self.joint, column, like.shape, agents)
        self._table, self._lookup = table.to(like.device), table.lookup()

    def read_as_team(self, reader: Callable[[Any, int], JointRecord]) -> None:
        """Let a team read the source, since only it knows its agents."""
        self._source = reader(self._source, self._budget)

    def with_steps(self, change: Callable[[JointRecord], JointRecord]) -> "Twin":
        """Return a copy of a team's twin, whose joint steps are changed. Any other twin stays as it is."""
        twin = copy.copy(self)
        twin._source = change(self._source) if isinstance(self._source, JointRecord) else self._source
        twin.joint = None if self.joint is None else change(self.joint)
        return twin

    def knows(self, state: Tensor, action: Tensor) -> Tensor:
        assert self._table is not None
        pair = state * self._table.sizes[1] + action
        return self._table.first[pair + 1] > self._table.first[pair]

    def _by_action(self, samples: Samples) -> Tensor | None:
        """Return the probability ``[row, action]`` of each transition under each action, if samples are enough to learn slips."""
        assert self._lookup is not None
        if samples.actions**2 > samples.count.sum() or samples.actions == 1:
            return None
        pairs = samples.state[:, None] * samples.actions + torch.arange(samples.actions)
        return self._lookup.probability_of(pairs, samples.next_state[:, None])

    def fit(self, samples: Samples) -> None:
        on_cpu = samples.cpu()
        by_action = self._by_action(on_cpu)
        confusion = None if by_action is None else slips.confusion_of(by_action, on_cpu)
        self._confusion = None if confusion is None else confusion.to(samples.state.device)

    def held_out(self, samples: Samples) -> HeldOut:
        assert self._lookup is not None
        is_known, samples = self.knows(samples.state, samples.action).cpu(), samples.cpu()
        table, pair = self.record, samples.state * samples.actions + samples.action
        probability, cost = self._lookup.probability_of(pair, samples.next_state), table.cost[pair]
        if self._confusion is not None and (by_action := self._by_action(samples)) is not None:
            for is_tested in fold_of(samples, FOLDS) == torch.arange(FOLDS)[:, None]:
                others = samples.where(~is_tested)
                if len(others.state) and (confusion := slips.confusion_of(by_action[~is_tested], others)) is not None:
                    pairs, shares = slips.shares_of(table, *samples.where(is_tested)[:2], confusion)
                    probability[is_tested] = (by_action[is_tested] * shares).sum(-1)
                    cost[is_tested] = (table.cost[pairs] * shares).sum(-1)
        return HeldOut(probability.where(is_known, torch.nan), cost.where(is_known, torch.nan))

    def sparse_prediction(self, state: Tensor, action: Tensor, sizes: tuple[int, int]) -> SparseModel:
        assert self._table is not None
        if self._confusion is None:
            return self._table.rows(state * self._table.sizes[1] + action)
        return slips.slipping(self._table, state, action, self._confusion)
