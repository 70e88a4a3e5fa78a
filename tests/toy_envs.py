"""Small Gymnasium and PettingZoo environments whose right answers are known."""

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Corridor(gymnasium.Env):
    """Cells 5 and 6. Action −1 stays for a reward of 1; action 0 goes on, and from cell 6 ends for 3. Action 1 is masked."""

    observation_space = spaces.Tuple([spaces.Discrete(2, start=5), spaces.MultiDiscrete([1, 1])])
    action_space = spaces.Discrete(3, start=-1)

    def _seen(self):
        return self.cell, np.zeros(2, int)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = int(self.np_random.integers(5, 7))
        return self._seen(), {"action_mask": [1, 1, 0]}

    def step(self, action):
        assert action in (-1, 0)
        ends = action == 0 and self.cell == 6
        self.cell = max(self.cell, 6 + action)
        return self._seen(), 3.0 if ends else float(action == -1), ends, False, {"action_mask": [1, 1, 0]}


gymnasium.register("Corridor-v0", Corridor, max_episode_steps=3)


class Doorway(ParallelEnv):
    """Each agent sees whether it is at the door. If both are, exactly one should go; ``b`` leaves after two steps."""

    possible_agents = ("a", "b")

    def observation_space(self, agent):
        return spaces.Discrete(2)

    def action_space(self, agent):
        return spaces.Discrete(2 if agent == "a" else 3)

    def _seen(self):
        self.at_door = {name: int(self.random.integers(2)) for name in self.agents}
        return self.at_door

    def reset(self, seed=None, options=None):
        self.agents, self.random, self.steps = ["a", "b"], np.random.default_rng(seed), 0
        return self._seen(), {}

    def step(self, actions):
        assert set(actions) == set(self.agents)
        assert actions["a"] < 2
        going = [name for name in self.agents if self.at_door[name] and actions[name] == 1]
        rewards = {name: float(name in going) if len(going) < 2 else -3.0 for name in self.agents}
        self.steps += 1
        seen, terminated = self._seen(), {name: self.steps >= (4 if name == "a" else 2) for name in self.agents}
        self.agents = [name for name in self.agents if not terminated[name]]
        return seen, rewards, terminated, dict.fromkeys(seen, False), {}


def both_at_the_door(observations):
    return all(observations.values())
