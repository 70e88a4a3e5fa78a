"""A finite problem as a Gymnasium environment, which also knows the exact regret of any policy."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

State = tuple[int, ...]


class Outcome(NamedTuple):
    probability: float
    next_state: State | None
    """``None`` ends the episode."""
    reward: float


class World(gymnasium.Env[Any, Any]):
    """A learner gets only ``reset`` and ``step``. With ``as_index`` it sees a state as one number, without its parts."""

    def __init__(
        self,
        parts: State,
        actions: int,
        outcomes: Callable[[State, int], Iterable[Outcome]],
        starts: Sequence[State],
        *,
        gamma: float = 0.95,
        episode_steps: int = 100,
        reward_noise: float = 0.0,
        as_index: bool = False,
    ) -> None:
        self.gamma, self.states, self.actions = gamma, math.prod(parts), actions
        self._episode_steps, self._reward_noise = episode_steps, reward_noise
        every_state = self.every_state = list(np.ndindex(parts))
        has_parts = len(parts) > 1 and not as_index
        self._observations = list(np.array(every_state)) if has_parts else list(range(self.states))
        self.observation_space = (
            gymnasium.spaces.MultiDiscrete(list(parts)) if has_parts else gymnasium.spaces.Discrete(self.states)
        )
        self.action_space = gymnasium.spaces.Discrete(actions)
        index: dict[State | None, int] = {state: n for n, state in enumerate(every_state)}
        self._starts, index[None] = [index[start] for start in starts], self.states
        self._rows = []
        for state, action in np.ndindex(self.states, actions):
            listed = [outcome for outcome in outcomes(every_state[state], action) if outcome.probability > 1e-9]
            chances, reached, rewards = zip(*listed, strict=True)
            shares = np.array(chances) / sum(chances)
            self._rows.append(
                (shares.cumsum(), np.array([index[after] for after in reached]), np.array(rewards), shares)
            )
        self.mean_reward = np.array([rewards @ shares for _, _, rewards, shares in self._rows])
        self.has_end = any((reached == self.states).any() for _, reached, _, _ in self._rows)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self._steps = self._starts[self.np_random.integers(len(self._starts))], 0
        return self._observations[self.state], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        cumulative, reached, rewards, _ = self._rows[self.state * self.actions + int(action)]
        drawn = min(int(cumulative.searchsorted(self.np_random.random())), len(reached) - 1)
        terminated = bool(reached[drawn] == self.states)
        self.state, self._steps = self.state if terminated else int(reached[drawn]), self._steps + 1
        reward = float(rewards[drawn]) + self._reward_noise * self.np_random.standard_normal()
        return self._observations[self.state], reward, terminated, self._steps >= self._episode_steps, {}

    @functools.cached_property
    def _moves(self) -> Any:
        _, reached, _, shares = zip(*self._rows, strict=True)
        pair = np.arange(len(reached)).repeat(list(map(len, reached)))
        shape = len(reached), self.states + 1
        return sparse.csr_array((np.concatenate(shares), (pair, np.concatenate(reached))), shape=shape)[:, :-1]

    def _values(self, policy: NDArray[Any]) -> NDArray[Any]:
        """Solve for the values of the probabilities ``policy[state, action]``."""
        rows = np.arange(0, policy.size + 1, self.actions)
        choice = sparse.csr_array((policy.ravel(), np.arange(policy.size), rows))
        system = sparse.eye_array(self.states) - self.gamma * choice @ self._moves
        return np.atleast_1d(spsolve(system.tocsc(), choice @ self.mean_reward))

    @functools.cached_property
    def optimal_choice(self) -> NDArray[Any]:
        """Return the best action of each state, by policy iteration."""
        values = self._values(np.full((self.states, self.actions), 1 / self.actions))
        while True:
            q = (self.mean_reward + self.gamma * self._moves @ values).reshape(self.states, self.actions)
            if (q.max(1) - values).max() < 1e-12 * (1 + np.abs(values).max()):
                return np.asarray(q.argmax(1))
            values = self._values(np.eye(self.actions)[q.argmax(1)])

    def value(self, choice: NDArray[Any], epsilon: float = 0) -> float:
        """Return the value at the start of an action, or of probabilities, for each state; with a share of random actions."""
        shares = np.eye(self.actions)[choice] if choice.ndim == 1 else choice
        policy = (1 - epsilon) * shares + epsilon / self.actions
        return float(self._values(policy)[self._starts].mean())

    @functools.cached_property
    def _optimal_and_random(self) -> tuple[float, float]:
        return self.value(self.optimal_choice), self.value(self.optimal_choice, 1)

    def regret(self, choice: NDArray[Any], epsilon: float = 0) -> float:
        """Return the regret of such a policy: 0 is the optimum, and 1 is random choice."""
        optimal, random = self._optimal_and_random
        return max(0.0, (optimal - self.value(choice, epsilon)) / (optimal - random))


def live(world: World, samples: int, seed: int, act: Callable[[Any], Any], update: Callable[..., None]) -> float:
    """Let a learner take so many steps. Return the mean reward of a step."""
    (observation, _), earned = world.reset(seed=seed), 0.0
    for _ in range(samples):
        action = act(observation)
        reached, reward, terminated, truncated, _ = world.step(action)
        update(observation, action, reward, reached, terminated)
        observation, earned = world.reset()[0] if terminated or truncated else reached, earned + reward
    return earned / samples
