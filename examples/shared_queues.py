"""The queues of ``env=access``, as a user would write them for PettingZoo. They bring no context.

python train.py --config-dir examples env=shared_queues
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

PLACES, DELIVERY, LOAD, FADING, DROP_COST = 6, np.array([0.25, 0.7, 0.98]), 0.6, 0.15, 10.0
ByTx = dict[str, Any]


def two_have_packets(observations: ByTx) -> bool:
    return sum(queue > 0 for queue, _ in observations.values()) > 1


class SharedQueues(ParallelEnv):
    """A TX observes its queue and the level of its link. It waits (action 0), or sends on a channel."""

    def __init__(self, txs: int = 6, channels: int = 1) -> None:
        self.possible_agents, self._channels = [f"tx_{number}" for number in range(txs)], channels
        self._random = np.random.default_rng()

    def observation_space(self, agent: str) -> spaces.MultiDiscrete:
        return spaces.MultiDiscrete([PLACES, len(DELIVERY)])

    def action_space(self, agent: str) -> spaces.Discrete:
        return spaces.Discrete(1 + self._channels)

    def _by_tx(self, values: Any) -> ByTx:
        return dict(zip(self.agents, values, strict=True))

    def _observations(self) -> ByTx:
        return self._by_tx(zip(self._queue.tolist(), self._link.tolist(), strict=True))

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByTx, ByTx]:
        self._random = self._random if seed is None else np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        self._link = self._random.integers(len(DELIVERY), size=len(self.agents))
        self._queue = np.zeros_like(self._link)
        return self._observations(), {name: {} for name in self.agents}

    def step(self, actions: ByTx) -> tuple[ByTx, ...]:
        action = np.array([actions[name] for name in self.agents])
        delivers, arrives, fades = self._random.random((3, len(action)))
        is_alone = (action > 0) & (np.bincount(action)[action] == 1)
        sent = is_alone & (self._queue > 0) & (delivers < DELIVERY[self._link])
        waiting = self._queue - sent + (arrives < LOAD * self._channels / len(action))
        cost = self._queue + (action > 0) + DROP_COST * (waiting >= PLACES)
        self._queue = np.minimum(waiting, PLACES - 1)
        self._link = (self._link - (fades < FADING) + (fades >= 1 - FADING)).clip(0, len(DELIVERY) - 1)
        never = dict.fromkeys(self.agents, False)
        return self._observations(), self._by_tx((-cost).tolist()), never, never, {name: {} for name in self.agents}
