"""Feeds the joint steps of a user's loop to the leader of ``algo=mixed_memq``, a block of them at a time."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch, to_integers
from torchmemq.core.settings.config import CousinSettings
from torchmemq.core.storage.stateful import Stateful
from torchmemq.nn.learning import BLOCK, WithoutEnd
from torchmemq.nn.spaces import Array
from torchmemq.qlearning.coordination.context_leader import ContextLeader
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.envs.base import Spaces
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.kernels.tables import nth_valid
from torchmemq.qlearning.memq.evidence_memq import EvidenceMemq
from torchmemq.qlearning.tables.terms import DEFAULT_CONTEXT, Context


class JointRecipe(NamedTuple):
    """All that is fixed when the agents are made, as plain data and the user's parts."""

    states: tuple[int, ...]
    actions: tuple[int, ...]
    """Both by agent."""
    parts: tuple[int, ...]
    gamma: float
    models: Sequence[Cousin]
    interchangeable: bool
    context: Context | None

    @property
    def sizes(self) -> list[int]:
        return [*self.states, *self.actions, (self.context or DEFAULT_CONTEXT).values]


class JointSteps(NamedTuple):
    """``[step, agent]``. An agent that is not there has the state −1, and one that terminates has it next."""

    state: Array
    action: Array
    cost: Array
    next_state: Array
    coordinated: Array
    stays_coordinated: Array
    """Both are the same for all agents."""


class JointLearning(Stateful):
    """``waiting[step, field, agent]`` holds the ``JointSteps`` of a block that is not yet full."""

    saved = ("leader", "action_mask", "_is_masked", "waiting", "seed", "steps", "choices")

    def __init__(self, recipe: JointRecipe, seed: int, device: torch.device) -> None:
        self.recipe, self.seed, self.device = recipe, seed, device
        self.steps = self.choices = 0
        spaces = Spaces(len(recipe.states), max(recipe.states), max(recipe.actions), recipe.interchangeable)
        exists = torch.arange(spaces.actions) < torch.tensor(recipe.actions)[:, None, None]
        self.action_mask = exists.repeat(1, 1, spaces.states, 1).to(device)
        self._is_masked = torch.zeros(spaces.agents, spaces.states, dtype=torch.bool, device=device)
        batch, settings = Batch(seed, streams=BLOCK, device=device), CousinSettings(orders=[])
        known = {"state_parts": recipe.parts, "context": recipe.context or DEFAULT_CONTEXT}
        view = EnvironmentView("module", spaces, batch, self.action_mask, **known)
        self.leader = ContextLeader(view, settings, recipe.gamma, WithoutEnd(settings, 1, device), 0, recipe.models)
        self._generator = batch.generator("exploration")
        self.waiting = np.zeros((0, len(JointSteps._fields), spaces.agents))
        self.loaded()

    @property
    def memq(self) -> EvidenceMemq:
        return self.leader.memq

    def loaded(self) -> None:
        self._caught_up: ContextLeader | None = None

    def allow(self, agent: int, state: Tensor, allowed: Tensor) -> None:
        """Remember ``allowed[sample, action]``, beside what earlier masks have allowed in these states."""
        agents = slice(None) if self.recipe.interchangeable else slice(agent, agent + 1)
        known = self.action_mask[0, agent] & self._is_masked[agent, :, None]
        wider = known.int().index_put((state,), allowed.int(), accumulate=True) > 0
        if not wider.equal(known):
            self.action_mask[0, agents, state], self._is_masked[agents, state] = wider[state], True
            self.leader.loaded()
            self._caught_up = None

    def explored(self, state: Tensor, greedy: Tensor, allowed: Tensor, epsilon: float) -> Tensor:
        """``[1, step, agent]``. Until there is a first plan, all actions are random."""
        draws = self._generator.block(self.choices, state.shape[1], state.shape[2], 2).swapaxes(0, 1)
        self.choices += state.shape[1]
        chance = epsilon * self.leader.exploring_share(state.clamp(min=0)) if self.steps else 1.0
        return nth_valid(allowed, to_integers(draws[..., 1], allowed.sum(-1))).where(draws[..., 0] < chance, greedy)

    def add(self, steps: JointSteps) -> None:
        rows = np.concatenate([self.waiting, np.stack(steps, axis=1)])
        whole = len(rows) // BLOCK * BLOCK
        self._caught_up = None
        with torch.inference_mode(False):
            for start in range(0, whole, BLOCK):
                self._record(self.leader, rows[start : start + BLOCK])
                self.leader.plan(self.steps)
                self.steps += 1
        self.waiting = rows[whole:]

    def fit(self, steps: JointSteps) -> None:
        rows = np.concatenate([self.waiting, np.stack(steps, axis=1)])
        with torch.inference_mode(False):
            self._record(self.leader, rows, is_logged=True)
            self.waiting, self._caught_up = rows[:0], None
            self.leader.converge()
        self.steps += len(rows) // BLOCK + 1

    def caught_up(self) -> ContextLeader:
        """With every step planned on. That is done on a copy, so that looking never changes the training."""
        if not self.steps and not len(self.waiting):
            return self.leader
        if self._caught_up is None:
            kept: Mapping[int, Any] = {id(part): part for part in (self.memq.schedules, self.leader.table.context)}
            with torch.inference_mode(False):
                leader = copy.deepcopy(self.leader, dict(kept))
                if len(self.waiting):
                    self._record(leader, self.waiting)
                leader.converge()
            self._caught_up = leader
        return self._caught_up

    def _record(self, leader: ContextLeader, rows: Array, *, is_logged: bool = False) -> None:
        """Logged steps did not follow the table, so it cannot tell who strayed in them."""
        state, action, cost, next_state, coordinated, stays = torch.from_numpy(rows)[None].unbind(2)
        parts = state.long(), action.long(), cost.float(), next_state.long(), coordinated[..., 0] > 0, stays[..., 0] > 0
        state, action, cost, next_state, coordinated, stays = (part.contiguous().to(self.device) for part in parts)
        greedy = None if is_logged else leader.table.least_apart(state)[1]
        leader.record(state, action, cost, next_state, coordinated, stays, greedy)
