"""A twin is a user's simulator, or what an earlier agent has seen: right in kind, and wrong in its details."""

import copy
from typing import Any

from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.cousins import sources
from torchmemq.qlearning.cousins.base import Cousin, Prediction, padded, ragged
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.tables.sparse_model import SparseModel

SAMPLES = 100_000


class Twin(Cousin):
    """A twin is read once, when the agent is made, and is never fitted to the real samples.

    Args:
        source: a ``FiniteModel``, a Gymnasium environment, a ``MEMQ`` agent, or the folder of a stored run.
        samples: how many steps to take in a simulator that has no model.
    """

    def __init__(self, source: Any, samples: int = SAMPLES, name: str = "twin") -> None:
        if not isinstance(samples, int) or samples < 1:
            raise InputError(f"samples={samples!r}: give the number of steps to take in the simulator.")
        self._source, self._budget, self._name = sources.checked(source), samples, str(name)
        self._table: SparseModel | None = None

    @property
    def name(self) -> str:
        return self._name

    @property
    def samples_taken(self) -> int:
        return self._table.samples if self._table else 0

    def __deepcopy__(self, memo: Any) -> "Twin":
        """Copy shallowly: a twin's table never changes, and a user's simulator may not be fit to copy."""
        return copy.copy(self)

    def for_problem(self, env: EnvironmentView, run: int) -> "Twin":
        if self._table is None:
            self._table, self._source = sources.read(self._source, env, self._budget), None
        ours, theirs = tuple(env.spaces[1:3]), self._table.sizes
        sources.check_sizes(self.name, theirs, ours)
        twin = copy.copy(self)
        twin._table = self._table.to(env.batch.device)
        return twin

    def knows(self, state: Tensor, action: Tensor) -> Tensor:
        assert self._table is not None
        pair = state * self._table.sizes[1] + action
        return self._table.first[pair + 1] > self._table.first[pair]

    def predict(self, state: Tensor, action: Tensor) -> Prediction:
        assert self._table is not None
        table = self._table
        pair = state * table.sizes[1] + action
        asked, way = ragged(table.first[pair + 1] - table.first[pair])
        entry = table.first[pair][asked] + way
        return padded(table.cost[pair], asked, table.next_state[entry], table.probability[entry])
