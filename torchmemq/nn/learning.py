"""Feeds a user's samples to the MEMQ of ``algo=memq``, a block of them as one step of as many streams."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.config import CousinSettings, LearningSettings
from torchmemq.core.storage.stateful import Stateful
from torchmemq.nn.exploration import Exploration
from torchmemq.nn.transitions import Transitions
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.envs.base import Spaces
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.memq.local import local_memq
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.memq.weighting import Weighting
from torchmemq.qlearning.tables.dense import DenseTable

BLOCK = 128
"""Samples in a step. Those of one block are learned from together, which costs little more than one alone."""
RATES = LearningSettings(rate_scale=10.0, rate_power=0.6)
"""As for ``env=gym``."""


class Recipe(NamedTuple):
    """All that is fixed when an agent is made, as plain data and the user's parts."""

    parts: tuple[int, ...]
    actions: int
    gamma: float
    settings: Mapping[str, Any]
    models: Sequence[Cousin]
    weighting: Weighting | None
    initial_cost: float
    bins: Any

    @property
    def sizes(self) -> list[int]:
        return [*self.parts, self.actions]


class WithoutEnd(Schedules):
    """The ``auto`` schedules scale with the samples so far, and with the size of the table."""

    def __init__(self, cousins: CousinSettings, pairs: int, device: torch.device) -> None:
        super().__init__(RATES, cousins, 2**62, device)
        self._pairs = pairs

    def keep(self, step: int) -> float:
        """The ensemble remembers about a twentieth of the steps."""
        return max(0.0, 1 - 20 / (step + 1))

    def tau(self, step: int) -> float:
        if self._cousins.tau_scale == "never":
            return self._cousins.tau
        scale = self._pairs if self._cousins.tau_scale == "auto" else self._cousins.tau_scale
        return self._cousins.tau / (1 + step * BLOCK / scale) ** 2


def _as_samples(rows: Any) -> list[tuple[int, int, float, int]]:
    return [(int(state), int(action), cost, int(reached)) for state, action, cost, reached in rows.tolist()]


class Learning(Stateful):
    """``waiting`` holds the samples of a block that is not yet full, each as a row of ``Transitions``."""

    saved = ("memq", "exploration", "action_mask", "_is_masked", "seed", "steps")

    def __init__(self, recipe: Recipe, seed: int, device: torch.device) -> None:
        self.recipe, self.seed, self.steps, self.device = recipe, seed, 0, device
        spaces = Spaces(1, int(np.prod(recipe.parts)), recipe.actions)
        settings = CousinSettings(**recipe.settings)
        mask = self.action_mask = torch.ones(1, 1, spaces.states, spaces.actions, dtype=torch.bool, device=device)
        self._is_masked = np.zeros(spaces.states, bool)
        self.memq: Any = local_memq(
            settings,
            recipe.gamma,
            WithoutEnd(settings, mask.numel(), device),
            EnvironmentView(
                "module",
                spaces,
                Batch(seed, streams=BLOCK, device=device),
                mask,
                state_parts=recipe.parts,
                bins=recipe.bins,
            ),
            lambda counted: DenseTable(mask, 1, counted=counted),
            recipe.models,
            recipe.weighting,
            recipe.initial_cost,
        )
        self.memq.fill(torch.full((1, 1), recipe.initial_cost, device=device))
        self.exploration = Exploration(seed)
        self.waiting: list[tuple[int, int, float, int]] = []
        self.loaded()

    def loaded(self) -> None:
        self._caught_up: Any = None
        masked = np.flatnonzero(self._is_masked).tolist()
        self.allowed = {state: self.action_mask[0, 0, state].nonzero()[:, 0].tolist() for state in masked}
        """The actions that any mask has allowed, for each state that has had one."""

    def state_dict(self) -> dict[str, Tensor]:
        return super().state_dict() | {"waiting": torch.tensor(self.waiting, dtype=torch.float64).view(-1, 4)}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        super().load_state_dict(state)
        self.waiting = _as_samples(state["waiting"])

    def allow(self, state: int, actions: list[int]) -> None:
        known = self.allowed.get(state, [])
        if actions != known and (wider := sorted({*known, *actions})) != known:
            self.allowed[state], self._is_masked[state], self._caught_up = wider, True, None
            self.action_mask[0, 0, state] = False
            self.action_mask[0, 0, state, wider] = True

    def add_one(self, sample: tuple[int, int, float, int]) -> None:
        self.waiting.append(sample)
        self._caught_up = None
        if len(self.waiting) == BLOCK:
            self.add(None)

    def add(self, transitions: Transitions | None) -> None:
        rows = self._with_waiting(transitions)
        whole = len(rows) // BLOCK * BLOCK
        self.waiting = _as_samples(rows[whole:])
        self._caught_up = None
        for start in range(0, whole, BLOCK):
            self._learn(self.memq, rows[start : start + BLOCK])
            self.steps += 1

    def fit(self, transitions: Transitions) -> None:
        """Offline, a pair that was never tried cannot be tried, so it is taken to cost as much as the mean sample."""
        rows = self._with_waiting(transitions)
        self.waiting, self._caught_up = [], None
        self.steps += len(rows) // BLOCK
        with torch.inference_mode(False):
            self.memq.ptt.record(*self._columns(rows))
            count, cost = self.memq.ptt.counts(), self.memq.ptt.seen().cost
            self.memq.fill(((count * cost).sum() / count.sum() / (1 - self.recipe.gamma)).view(1, 1))
            self.memq.converge(self.steps)
        self.steps += 1

    def caught_up(self) -> Any:
        """MEMQ with every sample learned from. That is done on a copy, so that looking never changes the training."""
        if not self.waiting and self.memq.is_fresh:
            return self.memq
        if self._caught_up is None:
            with torch.inference_mode(False):
                memq = copy.deepcopy(self.memq, {id(self.memq.schedules): self.memq.schedules})
                if self.waiting:
                    self._learn(memq, self._with_waiting(None))
                memq.refresh(self.steps)
            self._caught_up = memq
        return self._caught_up

    def _with_waiting(self, transitions: Transitions | None) -> Any:
        waiting = np.array(self.waiting, np.float64).reshape(-1, 4)
        return waiting if transitions is None else np.concatenate([waiting, np.stack(transitions, axis=-1)])

    def _learn(self, memq: Any, rows: Any) -> None:
        with torch.inference_mode(False):
            memq.learn(*self._columns(rows), self.steps)

    def _columns(self, rows: Any) -> list[Tensor]:
        kinds = zip(rows.T, (np.int64, np.int64, np.float32, np.int64), strict=True)
        return [torch.from_numpy(column.astype(kind).reshape(1, -1, 1)).to(self.device) for column, kind in kinds]
