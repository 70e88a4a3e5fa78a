"""Estimates from a log what a policy gains over the logger, by cross-fitted doubly robust evaluation (Kallus and Uehara, 2020).

The log is cut into folds of whole episodes. A policy π and a model are fitted to all folds but one. The model's value
of π is then corrected by the temporal differences δ of the fold that neither has seen:

    value = E V(start) + Σ d(s) / n(s, a) · δ        over that fold's samples with a = π(s)

Here d is the discounted occupancy of π in the model, and n counts the pair in the whole log. Everything is in costs,
and on the CPU.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import stdtrit
from torch import Tensor

from torchmemq.qlearning.memq.mixing import Mixture
from torchmemq.qlearning.memq.planning import SWEEPS_PER_POLICY, followed, most_rounds

Array = NDArray[Any]
SETTLED = 1e-7


class Episodes(NamedTuple):
    """A log, as arrays ``[sample]``. The next state is −1 after termination."""

    state: Array
    action: Array
    cost: Array
    next_state: Array
    unit: Array
    """The episode, or the stretch of a long one, numbered from 0. Units are taken to be independent."""
    start: Array
    """Each sample's share of the distribution from which the values are taken."""

    def by_unit(self, values: Array) -> Array:
        return np.bincount(self.unit, values)

    def starting_in(self, is_used: Array) -> "Episodes":
        """Return the log with the starts of some samples alone."""
        return self._replace(start=self.start * is_used / (self.start @ is_used))

    def visits(self, action: Array) -> Array:
        """Count for each state how often the log has its ``action[state]``."""
        return np.bincount(self.state, self.action == action[self.state], len(action))


class Chain(NamedTuple):
    """A policy in a model. The arrays are ``[state]``, and hold 0 for the states that the model does not plan on."""

    action: Array
    value: Array
    occupancy: Array
    worst: float
    best: float
    """Of the values that a state could have, for all that the log shows."""


def _summed(first: Array, step: Any, gamma: float) -> Array:
    """Return ``first + γ·step(first) + γ²·step(step(first)) + …``."""
    total = term = first
    for _ in range(SWEEPS_PER_POLICY * most_rounds(gamma)):
        term = gamma * step(term)
        total = total + term
        if np.abs(term).max() <= SETTLED * np.abs(total).max():
            break
    return total


def _mean_by(group: Array, values: Array) -> Array:
    _, number, counts = np.unique(group, return_inverse=True, return_counts=True)
    return np.asarray(np.bincount(number, values) / counts)


def chain_of(mixture: Mixture, action: Tensor, log: Episodes, gamma: float, is_supported: Array | None = None) -> Chain:
    """Follow ``action[state]`` in a model that plans on all the log's states. The occupancy ends where the support does."""
    model, states = mixture.blended, mixture.scope.states
    q = followed(model, action[states], torch.zeros_like(model.cost[:, 0]), gamma)
    pair = (torch.arange(len(states), device=states.device) * q.shape[1] + action[states]).cpu().numpy()
    chance, next_state, first = (part.cpu().numpy() for part in (model.chance, model.next_state, model.first))
    arrivals = sparse.csr_array((chance, next_state, first), (q.numel(), len(states)))[pair].T
    unknown, planned = model.unknown.cpu().numpy()[pair], states.cpu().numpy()

    value, occupancy = np.zeros((2, len(action)))
    value[planned] = q.flatten().cpu().numpy()[pair]
    start = np.bincount(log.state, log.start, len(action))[planned]
    goes_on = np.ones(len(planned)) if is_supported is None else is_supported[planned]

    def moved(mass: Array) -> Array:
        return np.asarray(arrivals @ (mass * goes_on) + unknown @ (mass * goes_on) / len(mass))

    occupancy[planned] = _summed(start, moved, gamma)
    tried = q[(mixture.visits > 0) & q.isfinite()]
    # A policy that loses its way may pay as the dearest state or action does for ever, or may end the episode.
    dearest = max(_mean_by(group, log.cost).max() for group in (log.state, log.action))
    astray = [dearest / (1 - gamma), *[0.0] * bool((log.next_state < 0).any())]
    return Chain(action.cpu().numpy(), value, occupancy, max(float(tried.max()), *astray), float(tried.min()))


def _differences(log: Episodes, value: Array, gamma: float) -> Array:
    return np.asarray(log.cost + gamma * value[log.next_state] * (log.next_state >= 0) - value[log.state])


def _from_starts(log: Episodes, value_at_each: Array) -> tuple[float, Array]:
    """Return the mean value at the starts, and each unit's share of its error."""
    mean = float(log.start @ value_at_each)
    return mean, log.by_unit(log.start * (value_at_each - mean))


def value_of_logger(log: Episodes, states: int, gamma: float) -> tuple[float, Array]:
    """Return the logger's value on the log's own counts, and each unit's share of its error. Nothing was fitted to choose it."""
    visits = np.bincount(log.state, minlength=states)
    is_logged, share = visits > 0, 1 / visits[log.state]
    goes_on = log.next_state >= 0
    moves = sparse.csr_array((share[goes_on], (log.state[goes_on], log.next_state[goes_on])), (states, states))
    # A state that was reached and never left goes on as the log's samples do on average.
    leaves, usual = ~is_logged, visits / len(log.state)
    cost = np.bincount(log.state, share * log.cost, states)
    value = _summed(cost, lambda ahead: moves @ np.where(is_logged, ahead, usual @ ahead), gamma)
    value[leaves] = usual @ value
    start = np.bincount(log.state, log.start, states)
    occupancy = _summed(start, lambda mass: moves.T @ (mass + mass[leaves].sum() * usual), gamma)
    mean, errors = _from_starts(log, value[log.state])
    return mean, errors + log.by_unit(occupancy[log.state] * share * _differences(log, value, gamma))


class Fold(NamedTuple):
    is_held_out: Array
    """``[sample]``."""
    chain: Chain
    """From the starts that are held out, as the policy has not seen these either."""
    is_supported: Array
    """``[state]``: whether samples, confirmed twins, tested cousins or the logger's given rule speak for the policy's action."""
    leaves_logger: Array


class Estimate(NamedTuple):
    value: float
    errors: Array
    """``[unit]``: its share of the value's error."""
    may_cost_more: float
    may_cost_less: float
    """Bounds on what no held-out sample could check."""


def value_of_policy(log: Episodes, folds: Sequence[Fold], gamma: float) -> Estimate:
    """Return the mean value of the folds' policies.

    The log lacks some of their pairs. Where a model supports these, the checked pairs of the same kind are weighted up
    to stand for them: those that keep to the logger, or those that leave it. Other pairs may be worth anything.
    """
    weight, difference, at_start, kind, is_astray = np.zeros((5, len(log.state)))
    supported, worst_loss, bounds = np.zeros((3, 2))
    for is_held_out, chain, is_supported, leaves_logger in folds:
        visits, occupancy = log.visits(chain.action), chain.occupancy
        of_state = occupancy * is_supported / visits.clip(min=1)
        weight += is_held_out * (log.action == chain.action[log.state]) * of_state[log.state]
        difference += is_held_out * _differences(log, chain.value, gamma)
        at_start += is_held_out * chain.value[log.state]
        kind += is_held_out * leaves_logger[log.state]
        is_astray += is_held_out * ~is_supported[log.state]

        loss, saving = (chain.worst - chain.value).clip(min=0), (chain.value - chain.best).clip(min=0)
        supported += np.bincount(leaves_logger, occupancy * is_supported, 2) / len(folds)
        worst_loss += np.bincount(leaves_logger, occupancy * is_supported * (visits == 0) * loss, 2) / len(folds)
        bounds += np.array([loss, saving]) @ (occupancy * ~is_supported) / len(folds)

    # The bounds rest on the few episodes that have left the support, so they get two of their own standard errors.
    bounds *= 1 + 2 / np.sqrt(1 + np.count_nonzero(log.by_unit(is_astray)))
    kind = kind.astype(int)
    checked, checks = np.bincount(kind, weight, 2), np.bincount(kind, weight > 0, 2)
    weight *= (supported / checked.clip(min=1e-300))[kind] * (weight > 0)
    # By Laplace's rule, so much of the lacking pairs may hold a surprise that no check has shown.
    bounds += (worst_loss / (1 + checks)).sum()
    mean, errors = _from_starts(log, at_start)
    corrections = log.by_unit(weight * difference)
    return Estimate(mean + corrections.sum(), errors + corrections - corrections.mean(), *bounds.tolist())


def half_width(errors: Array) -> float:
    """Return half the 95% interval of a sum with these shares of its error. Where few units carry it, Student's t widens it."""
    squares = np.square(errors / (np.abs(errors).max() or 1))
    freedom = np.clip(3 * squares.sum() ** 2 / max(np.square(squares).sum(), 1e-300) - 1, 2, len(errors) - 1)
    return float(stdtrit(freedom, 0.975) * np.sqrt(np.square(errors).sum() * len(errors) / (len(errors) - 1)))
