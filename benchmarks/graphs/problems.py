"""Problems on graphs, as PettingZoo parallel environments. Each has a ``rule`` that knows its graph and its chances."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

Array = NDArray[Any]


class OnGraph(ParallelEnv, ABC):
    """The agents are numbers. ``local`` is ``[agent, part]``, and ``adjacent[agent, other]`` is the true graph."""

    parts: tuple[int, ...]
    actions = 2
    adjacent: Array

    def __init__(self, agents: int) -> None:
        self.possible_agents = self.agents = list(range(agents))
        self._random = np.random.default_rng(0)

    def observation_space(self, agent: int) -> spaces.MultiDiscrete:
        return spaces.MultiDiscrete(list(self.parts))

    def action_space(self, agent: int) -> spaces.Discrete:
        return spaces.Discrete(self.actions)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[int, Any], dict[int, Any]]:
        self._random = self._random if seed is None else np.random.default_rng(seed)
        self.local = np.zeros((len(self.agents), len(self.parts)), int)
        return dict(enumerate(self.local)), {}

    def step(self, actions: dict[int, Any]) -> tuple[dict[int, Any], ...]:
        self.local, reward = self._moved(np.array([actions[agent] for agent in self.agents]))
        never = dict.fromkeys(self.agents, False)
        return dict(enumerate(self.local)), dict(enumerate(reward.tolist())), never, never, {}

    def _happens(self, chance: Any) -> Array:
        return np.asarray(self._random.random(len(self.agents)) < chance)

    @abstractmethod
    def _moved(self, action: Array) -> tuple[Array, Array]:
        """Return the next states and the rewards."""

    @abstractmethod
    def rule(self) -> Array:
        """Return the actions of the strongest simple rule, in the present state."""


def _ring(agents: int) -> Array:
    return np.asarray(np.roll(np.eye(agents, dtype=bool), 1, 0) | np.roll(np.eye(agents, dtype=bool), -1, 0))


class SysAdmin(OnGraph):
    """Machines on a ring (Guestrin et al., 2002). Each is good, faulty or dead, and its job is idle, running or done.

    Faulty and dead neighbours make a machine fail sooner. Action 1 reboots it, and a job that is done earns 1.
    """

    parts = 3, 3

    def __init__(self, agents: int) -> None:
        super().__init__(agents)
        self.adjacent = _ring(agents)

    def _moved(self, action: Array) -> tuple[Array, Array]:
        status, load = self.local.T
        is_dead, of_neighbours = status == 2, 0.1 * (np.roll(status, 1) + np.roll(status, -1))
        fails = self._happens(np.where(status == 0, 0.1, 0.3) + of_neighbours) & ~is_dead
        advances = self._happens(np.where((load == 1) & (status == 1), 0.3, 0.4))
        reached = np.stack([status + fails, np.where(is_dead | (load == 2), 0, load + advances)], 1)
        reached[action == 1] = 0
        return reached, 1.0 * (reached[:, 1] == 2)

    def rule(self) -> Array:
        """Reboot a dead machine, and a faulty one that runs no job."""
        status, load = self.local.T
        return np.asarray(1 * ((status == 2) | ((status == 1) & (load != 1))))


class Islands(OnGraph):
    """Radio towers in two rows (Oliehoek, 2010). A delivery earns 0.1, and neighbours that both send lose 1 each."""

    parts = (6,)

    def __init__(self, agents: int) -> None:
        super().__init__(agents)
        place = np.array(list(np.ndindex(2, agents // 2)))
        self.adjacent, self._side, self._steps = np.abs(place[:, None] - place).sum(-1) == 1, place.sum(1) % 2, 0

    def _moved(self, action: Array) -> tuple[Array, Array]:
        (backlog,), self._steps = self.local.T, self._steps + 1
        sends = (action == 1) & (backlog > 0)
        collides = sends & (self.adjacent @ sends)
        backlog = (backlog - (sends & ~collides) + self._happens(0.6)).clip(max=5)
        return backlog[:, None], np.where(collides, -1, 0.1 * sends)

    def rule(self) -> Array:
        """Let the two colours of the chessboard take turns."""
        return np.asarray(1 * (self._side == self._steps % 2))


class RingOfQueues(OnGraph):
    """The queues of ``env=access`` on a ring, where only neighbours collide. Each gets a packet one step in four."""

    parts, delivery = (6, 3), np.array([0.25, 0.7, 0.98])

    def __init__(self, agents: int) -> None:
        super().__init__(agents)
        self.adjacent, every = _ring(agents), np.array(list(np.ndindex(*[2] * agents)))
        self._schedules = every[~(every * (every @ self.adjacent)).any(1)]

    def _moved(self, action: Array) -> tuple[Array, Array]:
        queue, link = self.local.T
        is_sent = (action == 1) & ~(self.adjacent @ (action == 1)) & (queue > 0) & self._happens(self.delivery[link])
        waiting, drift = (
            queue - is_sent + self._happens(0.25),
            self._random.choice([-1, 0, 1], len(link), p=[0.15, 0.7, 0.15]),
        )
        return np.stack([waiting.clip(max=5), (link + drift).clip(0, 2)], 1), -1.0 * (
            queue + action + 10 * (waiting > 5)
        )

    def rule(self) -> Array:
        """Take the schedule of MaxWeight."""
        queue, link = self.local.T
        return np.asarray(self._schedules[(self._schedules @ (queue * self.delivery[link])).argmax()])
