"""Environments as users write them: with stale models, unusual masks and returns, and signals that disagree."""

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.envs.toy_text import FrozenLakeEnv
from pettingzoo import ParallelEnv


class StaleLake(FrozenLakeEnv):
    """Its inherited P is wrong in one way."""

    def __init__(self, how):
        super().__init__(is_slippery=how == "chances", map_name="4x4" if how == "chances" else "8x8")
        self.how = how

    def reset(self, **options):
        state, info = super().reset(**options)
        self.s = 1 if self.how == "start" else state
        return self.s, info

    def step(self, action):
        if self.how == "chances" and self.np_random.random() < 0.15:
            _, self.s, reward, over = self.P[self.s][action][1]
            return self.s, reward, over, False, {}
        state, reward, *rest = super().step(action)
        return state, {"steps": reward - 1, "goal": reward * 2}.get(self.how, reward), *rest


class OneStep(gymnasium.Env):
    """Its reward is its action's digits as a number, unless ``returns`` is given."""

    observation_space = spaces.Discrete(2)
    made = closed = 0

    def __init__(self, sizes=(2, 2), mask=None, form="array", returns=None):
        self.action_space, self.returns = (
            spaces.MultiBinary(2) if form == "bits" else spaces.MultiDiscrete(sizes),
            returns,
        )
        self.info = (
            {} if mask is None else {"action_mask": tuple(map(np.array, mask)) if form == "tuple" else np.array(mask)}
        )
        OneStep.made += 1

    def reset(self, *, seed=None, options=None):
        return 0, self.info

    def step(self, action):
        return tuple(self.returns or (0, np.array([10.0 * action[0] + action[1]]), np.True_, False, self.info))

    def close(self):
        OneStep.closed += 1


class Masked(gymnasium.Env):
    """Two steps. Action 0 pays 1; action 1 would pay 10, but is masked. Unless ``full``, P leaves it out."""

    observation_space, action_space, initial_state_distrib = spaces.Discrete(3), spaces.Discrete(2), np.eye(3)[0]

    def __init__(self, full):
        self.P = {s: {a: [(1.0, s + 1, (1, 10)[a], s == 1)] for a in range(1 + full)} for s in range(2)}

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return 0, {"action_mask": [1, 0]}

    def step(self, action):
        _, self.state, reward, over = self.P[self.state][action][0]
        return self.state, reward, over, False, {"action_mask": [1, 0]}


for kind in (StaleLake, OneStep, Masked):
    gymnasium.register(f"{kind.__name__}-v0", entry_point=kind, max_episode_steps=100 if kind is StaleLake else None)
gymnasium.register("Limited-v0", entry_point=OneStep, max_episode_steps=5)


class Zoo(ParallelEnv):
    """Agent a is done after two steps and b after three, but both stay in ``agents`` and go on being paid."""

    possible_agents = ("a", "b")

    def __init__(self, truncates):
        self.truncates = truncates

    def observation_space(self, agent):
        return spaces.Discrete(2)

    action_space = observation_space

    def reset(self, seed=None, options=None):
        self.time, self.agents = 0, ["a", "b"]
        return {"a": 0, "b": 0}, {}

    def step(self, actions):
        self.time += 1
        flags = {"a": self.time == 2, "b": self.time == 3}, {"a": False, "b": False}
        return {"a": 0, "b": 0}, {"a": 1.0, "b": 1.0}, *flags[:: -1 if self.truncates else 1], {}
