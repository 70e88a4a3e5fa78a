"""Our network as a PettingZoo parallel environment."""

from typing import Any, ClassVar

import numpy as np

from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import missing_extra
from torchmemq.qlearning.envs.external.single import SingleNetwork

try:
    from gymnasium import spaces
    from pettingzoo import ParallelEnv
except ImportError:
    raise missing_extra("NetworkParallelEnv", "pettingzoo", "gym") from None

ByAgent = dict[str, Any]


class NetworkParallelEnv(ParallelEnv):
    """Our network as a PettingZoo parallel environment.

    The agents ``tx_0``, ``tx_1``, … each see ``observation`` and ``action_mask``, and get minus their own cost.
    """

    metadata: ClassVar[dict[str, Any]] = {"name": "torchmemq_network_v0", "render_modes": []}
    render_mode = None

    @with_usual_defaults
    def __init__(
        self, config: Config | None = None, run: int = 0, episode_steps: int = 200, render_mode: None = None
    ) -> None:
        self._network = network = SingleNetwork(config, run, episode_steps, render_mode)
        self.possible_agents, self._random = [f"tx_{agent}" for agent in range(network.agents)], np.random.default_rng()
        self.agents: list[str] = []
        self.action_spaces = {name: spaces.Discrete(network.actions) for name in self.possible_agents}
        self.observation_spaces = {
            name: spaces.Dict(observation=network.observation_space(), action_mask=spaces.MultiBinary(network.actions))
            for name in self.possible_agents
        }

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def _observe(self) -> tuple[ByAgent, ByAgent]:
        features, masks, coordinated = self._network.observe()
        seen = zip(self.possible_agents, features, masks, strict=True)
        observations = {name: {"observation": features, "action_mask": mask} for name, features, mask in seen}
        return observations, {name: {"coordinated": coordinated} for name in observations}

    @with_usual_defaults
    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        self._random = self._random if seed is None else np.random.default_rng(seed)
        self._network.restart(self._random)
        self.agents = list(self.possible_agents)
        return self._observe()

    @with_usual_defaults
    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        names = self.possible_agents
        rewards, truncated = self._network.step([actions[name] for name in names])
        observations, infos = self._observe()
        self.agents = [] if truncated else self.agents
        by_name = dict(zip(names, rewards.tolist(), strict=True))
        return observations, by_name, dict.fromkeys(names, False), dict.fromkeys(names, truncated), infos
