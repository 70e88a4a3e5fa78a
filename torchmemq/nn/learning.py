"""Feeds a user's samples to the local learner of ``algo=memq``."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.config import CousinSettings
from torchmemq.nn.blocks import BLOCK, BlockLearning, WithoutEnd
from torchmemq.nn.exploration import Exploration
from torchmemq.nn.spaces import Array
from torchmemq.nn.transitions import CheckedLog, Masks, Transitions
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.envs.base import Spaces
from torchmemq.qlearning.envs.external.codec import Codec
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.kernels.tables import least_at_random
from torchmemq.qlearning.memq.base import LocalLearner, LocalStep
from torchmemq.qlearning.memq.local import local_memq
from torchmemq.qlearning.memq.mixture import MixturePlanner
from torchmemq.qlearning.memq.optimism import learn_from_one
from torchmemq.qlearning.memq.weighting import Weighting
from torchmemq.qlearning.tables.dense import DenseTable


class Recipe(NamedTuple):
    """A recipe holds all that is fixed when an agent is made, as plain data and the user's parts."""

    parts: tuple[int, ...]
    actions: int
    gamma: float
    settings: Mapping[str, Any]
    models: Sequence[Cousin]
    weighting: Weighting | None
    initial_cost: float | None
    bins: Any
    codecs: tuple[Codec, Codec] | None = None
    exact_integers: bool = False

    @property
    def sizes(self) -> list[int]:
        return [*self.parts, self.actions]


class Learning(BlockLearning):
    """The learning of ``MEMQ``. A row holds the four fields of ``Transitions``."""

    saved = ("memq", "exploration", "action_mask", "_is_masked", "_has_new_mask", "is_fed_by_fit")
    saved_later = ("_has_new_mask", "is_fed_by_fit")

    def __init__(self, recipe: Recipe, seed: int, device: torch.device) -> None:
        super().__init__(seed, device, (len(Transitions._fields),), recipe.parts)
        self.recipe = recipe
        spaces = Spaces(1, int(np.prod(recipe.parts)), recipe.actions)
        settings = CousinSettings(**recipe.settings)
        mask = self.action_mask = torch.ones(1, 1, spaces.states, spaces.actions, dtype=torch.bool, device=device)
        self._is_masked = np.zeros(spaces.states, bool)
        batch = Batch(seed, streams=BLOCK, device=device)
        self._schedules = WithoutEnd(settings, mask.numel(), device)
        numbering = {
            "state_parts": recipe.parts,
            "bins": recipe.bins,
            "codecs": recipe.codecs,
            "exact_integers": recipe.exact_integers,
        }
        self.memq = local_memq(
            settings,
            recipe.gamma,
            self._schedules,
            EnvironmentView("module", spaces, batch, mask, **numbering),
            lambda counted: DenseTable(mask, 1, counted=counted),
            recipe.models,
            recipe.weighting,
            recipe.initial_cost,
        )
        self._plans = isinstance(self.memq, MixturePlanner)
        self.has_users_parts = not self._plans and bool(recipe.models or recipe.weighting)
        self.is_fed_by_fit = False
        """Whether the last samples came in a log."""
        self._has_new_mask = False
        """Whether a mask has come since the last samples were learned from, in an agent that plans or has a log."""
        if isinstance(self.memq, MixturePlanner):
            self.memq.logger = self.logger
        self.memq.fill(torch.full((1, 1), recipe.initial_cost or 0.0, device=device))
        self.exploration = Exploration(seed)
        self.loaded()

    @property
    def learner(self) -> LocalLearner[DenseTable]:
        return self.memq

    def loaded(self) -> None:
        super().loaded()
        masked = np.flatnonzero(self._is_masked).tolist()
        self.allowed = {state: self.action_mask[0, 0, state].nonzero()[:, 0].tolist() for state in masked}
        """The actions that any mask has allowed, for each state that has had one."""

    def allow(self, state: int, actions: list[int]) -> None:
        known = self.allowed.get(state, [])
        if actions != known and (wider := sorted({*known, *actions})) != known:
            self.allowed[state] = wider
            self._is_masked[state] = True
            self._has_new_mask = self._plans or self.logger.counts is not None
            self._caught_up = None
            self.action_mask[0, 0, state] = False
            self.action_mask[0, 0, state, wider] = True

    def anew(self, recipe: Recipe) -> "Learning":
        """Return a learning with this one's seed and masks, and no samples."""
        learning = Learning(recipe, self.seed, self.device)
        for state, actions in self.allowed.items():
            learning.allow(state, actions)
        return learning

    def remember(self, masks: Masks) -> None:
        for state, flags in masks:
            for row in np.unique(np.column_stack([state, flags]), axis=0):
                self.allow(int(row[0]), np.flatnonzero(row[1:]).tolist())

    def fit_log(self, log: CheckedLog, *, is_from_workers: bool = False) -> None:
        self.remember(log.masks)
        self.fit(
            log.samples.rows(),
            log.caution,
            None if log.rule is None else log.rule[None],
            is_from_workers=is_from_workers,
        )

    def greedy_costs(self, state: Tensor) -> Tensor:
        """Return the greedy table's rows as ``[state, action]``, with all the samples in them.

        Where a plan's best actions tie, one is drawn and put ahead by the last digit. Else the first action would be
        taken in every state that was never seen, and it may be a ruinous one. The draw depends on the state alone.
        """
        values = self.caught_up().acting.values
        costs = values[0, 0, state]
        if not self._plans:
            return costs
        least, drawn = least_at_random(values, self.action_mask, state.view(1, -1, 1), state.new_zeros(1))
        is_tied = ((costs == least[0]) & self.action_mask[0, 0, state]).sum(-1, keepdim=True) > 1
        last_digit = least[0].abs() * torch.finfo(costs.dtype).eps
        return costs.scatter(-1, drawn[0], least[0] - last_digit * is_tied)

    def _react(self, row: Any) -> None:
        self.is_fed_by_fit = False
        if self._plans:
            state, action, cost, next_state = row
            learn_from_one(self.memq.exploring, int(state), int(action), cost, int(next_state), self.recipe.gamma)

    def _learn(self, learner: Any, rows: Array) -> None:
        (learner.record if self._plans else learner.observe)(LocalStep(*self._columns(rows)), self.steps)
        self._has_new_mask &= learner is not self.memq

    def _fit(self, rows: Array) -> None:
        """Offline, a pair that was never tried cannot be tried, so it is taken to cost as much as the mean sample.

        A cautious ensemble takes it to cost as much as the worst, so that no value rests on it.
        """
        self.steps += len(rows) // BLOCK
        self.memq.ptt.record(*self._columns(rows))
        count, cost = self.memq.ptt.counts(), self.memq.ptt.seen().cost
        of_untried = (count * cost).sum() / count.sum()
        if self._is_guarded and not self.logger.choices(0, self.action_mask[0, 0]).equal(self.action_mask[0, 0]):
            of_untried = cost.max().clamp(min=0)
        self.memq.fill((of_untried / (1 - self.recipe.gamma)).view(1, 1))
        self.memq.converge(self.steps)
        self.steps += 1
        self._has_new_mask, self.is_fed_by_fit = False, True

    @property
    def _is_guarded(self) -> bool:
        """Say whether this is a cautious ensemble. It explores on its greedy table, so only a copy may get the caution."""
        return not self._plans and self.logger.standard_errors > 0

    def _is_current(self) -> bool:
        return self.memq.is_fresh and not self._has_new_mask and not self._is_guarded

    def _catch_up(self, learner: LocalLearner[DenseTable], rows: Array) -> None:
        if len(rows):
            self._learn(learner, rows)
        elif self._has_new_mask and learner.is_fresh:
            learner.converge(self.steps)
        learner.refresh(self.steps)
        if self._is_guarded:
            self._keep_to_the_well_tried(learner)

    def _unchanging(self) -> list[Any]:
        return [self._schedules, self.recipe]

    def _columns(self, rows: Array) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        kinds = zip(rows.T, (np.int64, np.int64, np.float32, np.int64), strict=True)
        columns = (torch.from_numpy(column.astype(kind).reshape(1, -1, 1)) for column, kind in kinds)
        state, action, cost, next_state = (column.to(self.device) for column in columns)
        return state, action, cost, next_state
