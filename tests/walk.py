"""A small environment in a module of its own, so that a spawned process imports little to make it."""

import gymnasium
import torch
from gymnasium.spaces import Discrete
from torchrl.envs import GymWrapper


class Walk(gymnasium.Env):
    """Four places in a row. A step costs 1, and the last place ends the episode."""

    observation_space, action_space = Discrete(4), Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.place = 0
        return 0, {}

    def step(self, action):
        self.place = max(0, self.place + (1 if action else -1))
        return self.place, -1.0, self.place == 3, False, {}


WALKS_VALUES = -(1 - 0.95 ** torch.tensor([[4, 3], [4, 2], [3, 1]])) / 0.05
"""From the number of steps to the end, by place and by first action."""


def wrapped_walk():
    return GymWrapper(Walk())
