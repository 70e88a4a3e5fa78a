"""Four ways from a log to a policy, on the counts alone. Each returns probabilities ``[state, action]``."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from benchmarks.offline.loggers import Log
from benchmarks.textbook.world import World

SWEEPS = 300
Array = NDArray[Any]


class Counts:
    """The model of a log. A pair that it lacks has the mean value of the states that it has."""

    def __init__(self, world: World, log: Log) -> None:
        shape, self._gamma = (world.states, world.actions), world.gamma
        pair, goes_on = log.state * world.actions + log.columns["action"], ~log.columns["terminated"]
        visits = np.bincount(pair, minlength=np.prod(shape))
        self.visits, self._is_logged = visits.reshape(shape), np.isin(np.arange(world.states), log.state)
        self._reward = np.bincount(pair, log.columns["reward"], len(visits)) / visits.clip(min=1)
        self._moves = sparse.csr_array((goes_on / visits[pair], (pair, log.next_state)), (len(visits), world.states))
        # As ours does, a state that the log lacks takes the commonest action.
        usual = self.visits + 0.5 * self.visits.sum(0) / len(pair)
        self.commonest = np.eye(world.actions)[usual.argmax(1)]
        shares = self.visits / self.visits.sum(1, keepdims=True).clip(min=1)
        self.logger = np.where(self._is_logged[:, None], shares, self.commonest)

    def planned(self, kept: Array, is_free: Array) -> Array:
        """Keep some probabilities of each state, and give the rest to the best action that ``is_free``."""
        value, rest = np.zeros(len(kept)), 1 - kept.sum(1, keepdims=True)
        for _ in range(SWEEPS):
            q = (self._reward + self._gamma * self._moves @ value).reshape(kept.shape)
            q = np.where(self.visits > 0, q, value[self._is_logged].mean())
            policy = kept + rest * np.eye(kept.shape[1])[np.where(is_free, q, -np.inf).argmax(1)]
            value = (policy * q).sum(1)
        return policy


def cloning(counts: Counts, _: float) -> Array:
    return counts.commonest


def bcq(counts: Counts, least_ratio: float) -> Array:
    """Plan among the actions that are likely enough beside the likeliest: discrete BCQ (Fujimoto et al., 2019).

    With a ratio of 0 this is planning on the counts, among the actions that were tried.
    """
    is_free = (counts.logger > 0) & (counts.logger >= least_ratio * counts.logger.max(1, keepdims=True))
    return counts.planned(np.zeros_like(counts.logger), is_free)


def spibb(counts: Counts, least_visits: float) -> Array:
    """Keep the logger's probabilities of rare pairs: Π_b-SPIBB (Laroche et al., 2019), on the estimated logger."""
    is_free = counts.visits >= least_visits
    return counts.planned(counts.logger * ~is_free, is_free)


def spibb_on_clone(counts: Counts, least_visits: float) -> Array:
    """Run SPIBB with the commonest action as its baseline, which drops the logger's random actions."""
    return counts.planned(np.zeros_like(counts.logger), (counts.visits >= least_visits) | (counts.commonest > 0))
