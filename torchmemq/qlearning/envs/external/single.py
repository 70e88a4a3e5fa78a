"""One stream of our network, in NumPy, as the Gymnasium and PettingZoo views need it."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.config import Config, configure
from torchmemq.core.settings.errors import InputError, missing_extra
from torchmemq.core.settings.registry import find
from torchmemq.qlearning.envs.wireless.network import require_network
from torchmemq.qlearning.kernels.tables import rows

try:
    from gymnasium import spaces
except ImportError:
    raise missing_extra("Our network for other libraries", "gymnasium", "gym") from None


class SingleNetwork:
    """The layout is that of ``run`` under the config's seed; a reset's seed picks the paths."""

    def __init__(self, config: Config | None, run: int, episode_steps: int, render_mode: None = None) -> None:
        if render_mode is not None:
            raise InputError(f"render_mode={render_mode}: this environment draws nothing. Give None.")
        if episode_steps < 1:
            raise InputError(f"episode_steps={episode_steps}: an episode has at least one step. Raise it.")
        config = config or configure()
        self._env = require_network(find("env", config.env.name)(config.env, Batch(config.seed, (run,))), "This view")
        self.scene, self._episode_steps, self._steps = self._env.scene, episode_steps, 0
        self.agents, self.actions = self._env.spaces.agents, self._env.spaces.actions

    def observation_space(self, *copies: int) -> spaces.MultiDiscrete:
        return spaces.MultiDiscrete(np.tile(self.scene.feature_sizes, (*copies, 1)))

    def restart(self, random: np.random.Generator) -> None:
        self._env, self._steps = self._env.twin(f"episode {random.integers(2**63)}", 1), 0

    def observe(self) -> tuple[NDArray[np.int64], NDArray[np.int8], bool]:
        """Return the features ``[agent, feature]``, the masks ``[agent, action]``, and whether the state is coordinated."""
        seen = self._env.observe()
        mask = rows(self._env.action_mask, seen.state)[0, 0].numpy().astype(np.int8)
        return self.scene.features(seen.state)[0, 0].numpy(), mask, bool(seen.coordinated)

    def step(self, actions: Any) -> tuple[NDArray[Any], bool]:
        """Return the rewards, and whether the episode is cut short. A masked action joins the farthest covering station."""
        given, position = torch.as_tensor(np.asarray(actions)).view(1, 1, self.agents), self._env.position
        if not (((action := given.long()) == given) & (action >= 0) & (action < self.actions)).all():
            raise ValueError(f"Actions must be from 0 to {self.actions - 1}, not {actions}.")
        cost = self._env.advance(self.scene.unmasked(position, action)).cost
        self._steps += 1
        return -cost[0, 0].numpy(), self._steps >= self._episode_steps
