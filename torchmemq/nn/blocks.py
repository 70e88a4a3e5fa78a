"""Queues a user's samples until they fill a block, which the learner then takes as one step of as many streams."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchmemq.core import progress
from torchmemq.core.settings.config import CousinSettings, LearningSettings
from torchmemq.core.storage.stateful import Stateful
from torchmemq.nn.exploration import Exploration
from torchmemq.nn.spaces import Array
from torchmemq.qlearning.memq.base import LocalLearner
from torchmemq.qlearning.memq.logger import Logger
from torchmemq.qlearning.memq.mixture import MixturePlanner, buffers_of
from torchmemq.qlearning.memq.planning import behind
from torchmemq.qlearning.memq.schedules import Schedules

BLOCK = 128
"""The samples of one block are learned from together, which costs little more than one sample alone."""
LONG_BATCH = 8
"""In blocks. An update with more is not worth waiting for after Ctrl-C."""
RATES = LearningSettings(rate_scale=10.0, rate_power=0.6)
"""The learning rates are those of ``env=gym``."""


class WithoutEnd(Schedules):
    """Schedules for a run of unknown length. The ``auto`` ones scale with the samples so far, and with the table's size."""

    def __init__(
        self,
        cousins: CousinSettings,
        pairs: int,
        device: torch.device,
        learning: LearningSettings = RATES,
        block: int = BLOCK,
    ) -> None:
        super().__init__(learning, cousins, 2**62, device)
        self._pairs, self._block = pairs, block

    def keep(self, step: int) -> float:
        """Return the ensemble's memory u. With ``auto`` it remembers about a twentieth of the steps."""
        return max(0.0, 1 - 20 / (step + 1)) if self._cousins.ensemble_scale == "auto" else super().keep(step)

    def tau(self, step: int) -> float:
        if self._cousins.tau_scale == "never":
            return self._cousins.tau
        scale = self._pairs if self._cousins.tau_scale == "auto" else self._cousins.tau_scale
        return self._cousins.tau / (1 + step * self._block / scale) ** 2


class BlockLearning(Stateful, ABC):
    """A module's learning. Samples are rows of numbers, and ``waiting`` lists those of the block that is not yet full."""

    block: ClassVar[int] = BLOCK
    saved: ClassVar[tuple[str, ...]] = ("seed", "steps", "logger")
    memq: LocalLearner[Any]
    action_mask: Tensor
    exploration: Exploration
    has_users_parts = False
    """Whether a user's code runs in any block, and not only in a plan."""
    _shared_table: Tensor | None = None
    """The greedy table as this copy found it, until the copy learns by itself."""

    def __init__(self, seed: int, device: torch.device, row_shape: tuple[int, ...], parts: tuple[int, ...]) -> None:
        self.seed, self.device, self._row_shape = seed, device, row_shape
        self.logger = Logger(parts)
        self.steps = 0
        self.waiting: list[Any] = []
        self._caught_up: Any = None

    @property
    @abstractmethod
    def learner(self) -> Any:
        """Return the object that learns from the rows."""

    @abstractmethod
    def _learn(self, learner: Any, rows: Array) -> None:
        """Give a learner one block, as the step numbered ``steps``."""

    @abstractmethod
    def _fit(self, rows: Array) -> None:
        """Give the learner a log, and plan until the values settle."""

    @abstractmethod
    def _is_current(self) -> bool:
        """Say whether the learner's greedy policy has taken in all the blocks so far."""

    @abstractmethod
    def _catch_up(self, learner: Any, rows: Array) -> None:
        """Give a copy of the learner the waiting rows, which may be none, and bring its greedy policy up to date."""

    @abstractmethod
    def _unchanging(self) -> list[Any]:
        """List the learner's parts that a copy may share."""

    def loaded(self) -> None:
        self._caught_up = None

    def state_dict(self) -> dict[str, Tensor]:
        return super().state_dict() | {"waiting": torch.from_numpy(self._with_waiting())}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        super().load_state_dict(state)
        self.waiting = state["waiting"].tolist()
        if "logger.explored_steps" not in state:
            self._note_explored(self.steps * self.block)

    def _react(self, row: Any) -> None:
        """Learn at once whatever need not wait for the block. By default that is nothing."""

    def add_one(self, row: Any) -> None:
        self._react(row)
        self.waiting.append(row)
        self._caught_up = self._shared_table = None
        if len(self.waiting) == self.block:
            rows, self.waiting = self._with_waiting(), []
            self._note_explored(self.block)
            self._learn(self.learner, rows)
            self.steps += 1

    def add(self, rows: Array) -> None:
        for first in progress.steps(range(0, len(rows), self.block), "block"):
            for row in rows[first : first + self.block].tolist():
                self.add_one(row)

    def may_fail(self, rows: int) -> bool:
        """Say whether so many more rows may run a user's code, or take long."""
        blocks = (len(self.waiting) + rows) // self.block
        if not blocks or blocks > LONG_BATCH or self.has_users_parts:
            return blocks > 0
        return self._next_plan() < self.steps + blocks

    def _next_plan(self) -> float:
        """Return the next step at which cousins are fitted. The paper's ensemble has none such."""
        return self.memq.next_plan(self.steps) if isinstance(self.memq, MixturePlanner) else math.inf

    def copy(self) -> Self:
        shared = {id(part): part for part in self._unchanging()} | {id(self._caught_up): None}
        return copy.deepcopy(self, shared)

    def _unanswered(self) -> int:
        """Count the exploring actions whose samples have not come yet."""
        return self.exploration.choices - self.logger.explored_steps - len(self.waiting)

    def _note_explored(self, rows: int) -> None:
        self.logger.explored_steps = min(self.logger.explored_steps + rows, self.exploration.choices)

    def _note_log(self, rows: Array, rule: Tensor | None) -> None:
        state, action = torch.from_numpy(rows[:, :2].reshape(len(rows), 2, -1)).long().unbind(1)
        states, actions = self.action_mask.shape[2:]
        self.logger.add((1 if self.memq.ptt.common else state.shape[1], states, actions), state, action, rule)

    def fit(self, rows: Array, caution: float, rule: Tensor | None, *, is_from_workers: bool = False) -> None:
        """Learn from a log. ``rule[agent, state]`` is the logger's action where the user gives it, and else −1.

        About as many rows as the agent has unanswered actions are taken for their answer, as a collector's batch is.
        They have no logger. Nor have the rows of workers that act on this agent's tables.
        """
        is_log = rule is not None or not (is_from_workers or len(rows) <= self._unanswered() < 2 * len(rows))
        if is_log:
            self._note_log(rows, rule)
        if self.logger.steps:
            self.logger.caution = torch.tensor(caution, dtype=torch.float64)
        self._note_explored(len(self.waiting) + len(rows) * (not is_log))
        rows = self._with_waiting(rows)
        self.waiting, self._caught_up, self._shared_table = [], None, None
        self._fit(rows)

    def plan_anew(self) -> None:
        """Make the tables anew from the samples, which were loaded without them."""
        if self.steps:
            self.memq.converge(self.steps)

    def _keep_to_the_well_tried(self, memq: LocalLearner[Any]) -> Tensor:
        """Apply the caution to a copy of one of the paper's learners. Return its flags ``[1, agent, state, action]``."""
        allowed = self.action_mask.clone()
        for number, samples, at, valid in buffers_of(memq.ptt, memq.acting):
            allowed[at] = self.logger.well_tried(number, valid, samples.visits())
            memq.acting.values[at] = behind(memq.acting.values[at], allowed[at])
        return allowed

    def share(self) -> None:
        """Note the greedy table of a copy that shares it with another process."""
        self._shared_table = self.memq.acting.values.clone()

    def _follows(self) -> bool:
        """Say whether another process has written the shared table. What this copy had waiting is then out of date."""
        return self._shared_table is not None and not self._shared_table.equal(self.memq.acting.values)

    def caught_up(self) -> Any:
        """Return the learner with every sample learned from. It is a copy, so that looking never changes the training."""
        if (not self.waiting and self._is_current()) or self._follows():
            return self.learner
        if self._caught_up is None:
            learner = copy.deepcopy(self.learner, {id(part): part for part in (*self._unchanging(), self.logger)})
            self._catch_up(learner, self._with_waiting())
            self._caught_up = learner
        return self._caught_up

    def _with_waiting(self, rows: Array | None = None) -> Array:
        waiting = np.array(self.waiting, np.float64).reshape(-1, *self._row_shape)
        return waiting if rows is None else np.concatenate([waiting, rows])
