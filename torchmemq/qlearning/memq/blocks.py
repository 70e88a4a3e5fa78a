"""Many steps of one agent's ε-greedy Q-learning with little Python between them. Tests hold them equal to the loop."""

from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import is_fused
from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.envs.external.episodic import Episodic
from torchmemq.qlearning.envs.mdp import FiniteMdp
from torchmemq.qlearning.kernels import MDP
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.tables.dense import DenseTable


def can_fuse(env: Environment, schedules: Schedules) -> bool:
    return env.spaces.agents == 1 and schedules.plain and is_fused(env.action_mask)


class Blocks:
    """Updates ``table`` while it acts on ``acting``."""

    def __init__(
        self,
        table: DenseTable,
        acting: DenseTable,
        schedules: Schedules,
        keys: Tensor,
        gamma: float,
        rising: float = 1.0,
        rates: Tensor | None = None,
    ) -> None:
        self._rates = schedules.rates(0) if rates is None else rates
        self._table, self._acting, self._schedules, self._rule = table, acting, schedules, (rising, gamma)
        self._keys = keys, keys[:, None][:, :0].contiguous() if acting.ties is None else acting.ties[:, None]

    def _tables(self) -> tuple[Tensor, ...]:
        assert self._table.visits is not None
        return self._table.values, self._table.visits, self._table.action_mask, *self._keys, self._rates

    def on_mdp(self, env: FiniteMdp, start: int, stop: int, *, recorded: bool = False) -> Tensor:
        """Returns ``[run, sample, 2]`` if ``recorded``: each sample's state·actions + action, and its next state."""
        record = torch.empty(env.batch.runs, (stop - start) * env.batch.streams * recorded, 2, dtype=torch.long)
        env.state, env.clock = env.state.clone(), stop
        world = env.state, *env.sampler, env.costs, env.settings.episode_steps, env.move_keys, env.start_keys
        acting = self._acting.values, self._schedules.exploration_terms()
        MDP.q_learning(*world, *self._tables(), *self._rule, *acting, record, start, stop)
        return record

    def on_copies(self, env: Episodic, start: int, stop: int, *, recorded: bool = False) -> list[Tensor]:
        """Returns, if ``recorded``, the states, actions, costs and next states, each ``[run, sample, 1]``."""
        from torchmemq.qlearning.kernels.fused.mdp import between_steps

        epsilon, arrays = self._schedules.exploration, env.arrays
        state, action = np.full_like(arrays.state, -1), np.zeros_like(arrays.state)
        sample = state, action, arrays.cost, arrays.ahead
        tables = (table.numpy() for table in self._tables())
        fixed = *sample, arrays.state, *tables, *self._rule, self._acting.values.numpy()
        chosen, record = action.reshape(-1, 1), []
        for step in range(start, stop):
            between_steps(*fixed, epsilon(step), step)
            env.step_all(chosen.tolist())
            if recorded:
                record.append([part.copy() for part in sample])
        between_steps(*fixed, 0.0, stop)
        return [torch.from_numpy(np.concatenate(steps, axis=1)) for steps in zip(*record, strict=True)]


def has_default_step(env: Environment) -> TypeGuard[Episodic]:
    """Say whether ``on_copies`` does what the environment's methods would."""
    return isinstance(env, Episodic) and (type(env).advance, type(env).observe) == (Episodic.advance, Episodic.observe)
