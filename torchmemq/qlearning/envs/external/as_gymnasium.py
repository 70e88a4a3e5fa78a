"""Our network as a Gymnasium environment, with one controller for all TXs."""

from typing import Any

from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.settings.config import Config
from torchmemq.qlearning.envs.external.single import SingleNetwork

# isort: split
import gymnasium


class NetworkEnv(gymnasium.Env):
    """Our network as a Gymnasium environment with one controller.

    Observations are ``[TX, feature]``, actions ``[TX]``, and the reward is minus the summed cost.
    """

    @with_usual_defaults
    def __init__(
        self, config: Config | None = None, run: int = 0, episode_steps: int = 200, render_mode: None = None
    ) -> None:
        self._network = network = SingleNetwork(config, run, episode_steps, render_mode)
        self.observation_space = network.observation_space(network.agents)
        self.action_space = gymnasium.spaces.MultiDiscrete([network.actions] * network.agents)

    def _observe(self) -> tuple[Any, dict[str, Any]]:
        features, mask, coordinated = self._network.observe()
        return features, {"action_mask": tuple(mask), "coordinated": coordinated}

    @with_usual_defaults
    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._network.restart(self.np_random)
        return self._observe()

    @with_usual_defaults
    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        rewards, truncated = self._network.step(action)
        features, info = self._observe()
        return features, float(rewards.sum()), False, truncated, info
