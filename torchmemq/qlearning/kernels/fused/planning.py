"""Numba kernels for ``kernels.planning``. Their places are unsigned, and so need no test for wrapping round."""

from typing import Any

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, filling, in_place, loop
from torchmemq.qlearning.kernels.planning import LANES


@in_place
def _merge(
    share: Array, first: Array, next_state: Array, chance: Array, begins: Array, reached: Array, total: Array, at: Array
) -> None:
    """Merge the moves. ``at[state]`` is where the last move to that state was put."""
    models, pairs = share.shape
    used = 0
    for pair in range(pairs):
        for model in range(models):
            row = model * pairs + pair
            for move in range(first[row], first[row + 1]):
                if next_state[np.uint64(move)] < 0:
                    continue
                state = np.uint32(next_state[np.uint64(move)])
                is_new = at[state] < begins[pair]
                place = np.uint64(used if is_new else at[state])
                at[state], reached[place] = place, state
                total[place] += share[model, pair] * chance[np.uint64(move)]
                used += is_new
        begins[pair + 1] = used


def merged(share: Array, first: Array, next_state: Array, chance: Array, states: int) -> tuple[Array, ...]:
    begins, reached, total = np.zeros(share.shape[1] + 1, np.int64), np.empty_like(next_state), np.zeros_like(chance)
    _merge(share, first, next_state, chance, begins, reached, total, np.full(states, -1))
    return begins, reached[: begins[-1]], total[: begins[-1]]


@loop
def _mean(value: Array) -> Any:
    total = 0.0
    for state in range(len(value)):
        total += value[state]
    return np.float32(total) / np.float32(len(value))


@loop
def _term(move: int, value: Array, next_state: Array, chance: Array) -> Any:
    return chance[np.uint64(move)] * value[np.uint32(next_state[np.uint64(move)])]


@loop
def _expected(move: int, stop: int, value: Array, next_state: Array, chance: Array) -> Any:
    first = second = third = fourth = np.float32(0)
    while move + LANES <= stop:
        first += _term(move, value, next_state, chance)
        second += _term(move + 1, value, next_state, chance)
        third += _term(move + 2, value, next_state, chance)
        fourth += _term(move + 3, value, next_state, chance)
        move += LANES
    while move < stop:
        first += _term(move, value, next_state, chance)
        move += 1
    return first + second + third + fourth


@filling(lambda value, gamma, cost, *_: (np.empty_like(cost),))
def backups(
    value: Array, gamma: float, cost: Array, unknown: Array, first: Array, next_state: Array, chance: Array, q: Array
) -> None:
    states, actions = cost.shape
    mean = _mean(value)
    for state in range(states):
        for action in range(actions):
            pair = state * actions + action
            expected = _expected(first[np.uint64(pair)], first[np.uint64(pair + 1)], value, next_state, chance)
            q[state, action] = cost[state, action] + np.float32(gamma) * (unknown[np.uint64(pair)] * mean + expected)


@filling(lambda q: (np.empty(len(q), q.dtype), np.empty(len(q), np.int64)), results=2)
def greedy(q: Array, least: Array, best: Array) -> None:
    for state in range(len(q)):
        lowest, choice = q[state, 0], 0
        for action in range(1, q.shape[1]):
            choice = max(choice, action * (q[state, action] < lowest))
            lowest = min(lowest, q[state, action])
        least[state], best[state] = lowest, choice


@in_place
def _gather(
    pair: Array, first: Array, next_state: Array, chance: Array, begins: Array, reached: Array, kept: Array
) -> None:
    used = 0
    for state in range(len(pair)):
        for move in range(first[pair[state]], first[pair[state] + 1]):
            reached[np.uint64(used)], kept[np.uint64(used)] = next_state[np.uint64(move)], chance[np.uint64(move)]
            used += 1
        begins[state + 1] = used


@in_place
def _sweep(
    value: Array,
    ceiling: Array,
    gamma: float,
    cost: Array,
    unknown: Array,
    first: Array,
    next_state: Array,
    chance: Array,
    after: Array,
) -> None:
    mean = _mean(value)
    for state in range(len(value)):
        expected = _expected(first[state], first[np.uint64(state + 1)], value, next_state, chance)
        after[state] = min(cost[state] + np.float32(gamma) * (unknown[state] * mean + expected), ceiling[state])


def swept(
    value: Array,
    action: Array,
    ceiling: Array,
    sweeps: int,
    gamma: float,
    cost: Array,
    unknown: Array,
    first: Array,
    next_state: Array,
    chance: Array,
) -> Array:
    """Sweep the policy. Its moves are first put side by side, where the cache can hold them."""
    pair = np.arange(len(value)) * cost.shape[1] + action
    moves = np.zeros(len(pair) + 1, first.dtype), np.empty_like(next_state), np.empty_like(chance)
    _gather(pair, first, next_state, chance, *moves)
    policy = cost.take(pair), unknown.take(pair), *moves
    value, after = value.copy(), np.empty_like(value)
    for _ in range(sweeps):
        _sweep(value, ceiling, gamma, *policy, after)
        value, after = after, value
    return value
