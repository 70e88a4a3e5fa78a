"""Queues a user's samples until they fill a block, which the learner then takes as one step of as many streams."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.settings.config import CousinSettings, LearningSettings
from torchmemq.core.storage.stateful import Stateful
from torchmemq.nn.spaces import Array
from torchmemq.qlearning.memq.schedules import Schedules

BLOCK = 128
"""The samples of one block are learned from together, which costs little more than one sample alone."""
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
    saved: ClassVar[tuple[str, ...]] = ("seed", "steps")

    def __init__(self, seed: int, device: torch.device, row_shape: tuple[int, ...]) -> None:
        self.seed, self.device, self._row_shape = seed, device, row_shape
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

    def _react(self, row: Any) -> None:
        """Learn at once whatever need not wait for the block. By default that is nothing."""

    def add_one(self, row: Any) -> None:
        self._react(row)
        self.waiting.append(row)
        self._caught_up = None
        if len(self.waiting) == self.block:
            rows, self.waiting = self._with_waiting(), []
            with torch.inference_mode(False):
                self._learn(self.learner, rows)
            self.steps += 1

    def add(self, rows: Array) -> None:
        for row in rows.tolist():
            self.add_one(row)

    def fit(self, rows: Array) -> None:
        rows = self._with_waiting(rows)
        self.waiting, self._caught_up = [], None
        with torch.inference_mode(False):
            self._fit(rows)

    def caught_up(self) -> Any:
        """Return the learner with every sample learned from. It is a copy, so that looking never changes the training."""
        if not self.waiting and self._is_current():
            return self.learner
        if self._caught_up is None:
            with torch.inference_mode(False):
                learner = copy.deepcopy(self.learner, {id(part): part for part in self._unchanging()})
                self._catch_up(learner, self._with_waiting())
            self._caught_up = learner
        return self._caught_up

    def _with_waiting(self, rows: Array | None = None) -> Array:
        waiting = np.array(self.waiting, np.float64).reshape(-1, *self._row_shape)
        return waiting if rows is None else np.concatenate([waiting, rows])
