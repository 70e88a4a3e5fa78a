"""Two textbook learners. Unlike ours, they are told the best mean reward of a step, and hope for it."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from benchmarks.textbook.world import World


class QLearning:
    """Q-learning with optimistic initial values, ε-greedy choice, and a rate of visits to the power −0.6."""

    def __init__(self, world: World, seed: int, epsilon: float) -> None:
        self._gamma, self._epsilon, self._random = world.gamma, epsilon, np.random.default_rng(seed)
        self._hope = max(world.mean_reward.max(), 0.0) / (1 if world.has_end else 1 - world.gamma)
        self._q = np.full((world.states, world.actions), self._hope)
        self._visits = np.zeros_like(self._q)
        self._parts = getattr(world.observation_space, "nvec", None)

    def _state(self, observation: Any) -> int:
        return int(observation if self._parts is None else np.ravel_multi_index(observation, self._parts))

    def act(self, observation: Any) -> int:
        values = self._q[self._state(observation)]
        is_candidate = (values == values.max()) | (self._random.random() < self._epsilon)
        return int((is_candidate + self._random.random(len(values))).argmax())

    def update(self, observation: Any, action: int, reward: float, reached: Any, terminated: bool) -> None:
        pair = self._state(observation), action
        self._visits[pair] += 1
        target = reward if terminated else reward + self._gamma * self._q[self._state(reached)].max()
        self._q[pair] += self._visits[pair] ** -0.6 * (target - self._q[pair])

    def choice(self) -> NDArray[Any]:
        """Return the best action that was tried in each state, or any if none was."""
        tried = np.where(self._visits > 0, self._q, -np.inf)
        return np.argmax((tried == tried.max(1, keepdims=True)) + self._random.random(tried.shape), axis=1)


class Counting(QLearning):
    """Certainty equivalence: value iteration on the counts, every hundred steps."""

    def __init__(self, world: World, seed: int, epsilon: float) -> None:
        super().__init__(world, seed, epsilon)
        self._rewards, self._moves, self._steps = np.zeros_like(self._q), Counter[tuple[int, int]](), 0

    def update(self, observation: Any, action: int, reward: float, reached: Any, terminated: bool) -> None:
        state, self._steps = self._state(observation), self._steps + 1
        self._visits[state, action] += 1
        self._rewards[state, action] += reward
        self._moves[state * self._q.shape[1] + action, self._state(reached)] += not terminated
        if self._steps % 100 == 0:
            self._iterate(60, hopes=True)

    def _iterate(self, sweeps: int, *, hopes: bool) -> None:
        """Without hope, an untried action is shunned, and a state that was never left has the others' mean value."""
        counts = sparse.csr_array(
            (list(self._moves.values()), tuple(zip(*self._moves, strict=True))), shape=(self._q.size, len(self._q))
        )
        is_tried, is_known = self._visits > 0, self._visits.any(1)
        for _ in range(sweeps):
            values = self._q.max(1) if hopes else np.where(is_tried, self._q, -np.inf).max(1)
            values = values if hopes else np.where(is_known, values, values[is_known].mean())
            returns = self._rewards + self._gamma * (counts @ values).reshape(self._q.shape)
            self._q = np.where(is_tried, returns / self._visits.clip(min=1), self._hope)

    def choice(self) -> NDArray[Any]:
        self._iterate(300, hopes=False)
        return super().choice()
