"""Numba kernels for ``kernels.tables``."""

from typing import Any

import numpy as np

from torchmemq.core.kernels.fused.draws import high_bits, random_bits
from torchmemq.core.kernels.fused.jit import Array, filling, in_place, loop

_PENALTY = np.array([np.inf, 0], np.float32)


@loop
def least_in_row(q: Array, mask: Array, state: int) -> tuple[Any, int]:
    best, choice = np.float32(np.inf), 0
    for action in range(q.shape[1]):
        value = q[np.uint64(state), action] + _PENALTY[np.uint8(mask[np.uint64(state), action])]
        # Arithmetic in place of branches, which would be mispredicted half of the time.
        choice = max(choice, action * (value < best))
        best = min(best, value)
    return best, choice


@loop
def draw_least(q: Array, mask: Array, state: int, key: int, agent: int) -> tuple[Any, int]:
    best, choice, count = np.float32(np.inf), 0, 0
    for action in range(q.shape[1]):
        is_valid = mask[np.uint64(state), action]
        value = q[np.uint64(state), action] + _PENALTY[np.uint8(is_valid)]
        count = count * (value >= best) + (is_valid & (value <= best))
        choice = max(choice, action * (value < best))
        best = min(best, value)
    if count > 1:
        rank, seen, choice = ((random_bits(key, state, agent) & 0xFFFFFF) * count) >> 24, 0, 0
        for action in range(q.shape[1]):
            seen += mask[state, action] & (q[state, action] == best)
            choice += seen <= rank
    return best, choice


@loop
def draw_valid(mask: Array, state: int, bits: int) -> int:
    count = 0
    for action in range(mask.shape[1]):
        count += mask[state, action]
    rank, seen, choice = ((bits & 0xFFFFFF) * count) >> 24, 0, 0
    for action in range(mask.shape[1]):
        seen += mask[state, action]
        choice += seen <= rank
    return choice


@loop
def move_entry(values: Array, visits: Array, entry: int, target: Any, rates: Array, rising: Any) -> None:
    error = target - values[entry]
    rate = rates[min(visits[entry], len(rates) - 1)]
    values[entry] += (rate * rising if error > 0 else rate) * error
    visits[entry] += 1


def _values_and_actions(q: Array, mask: Array, state: Array, *_: Array) -> tuple[Array, Array]:
    return np.empty(state.shape, np.float32), np.empty(state.shape, np.int64)


@filling(_values_and_actions, results=2)
def least(q: Array, mask: Array, state: Array, value: Array, action: Array) -> None:
    runs, batch, agents = state.shape
    for job in range(runs * agents):
        run, agent = divmod(job, agents)
        table, valid = q[run, agent % q.shape[1]], mask[run, agent % mask.shape[1]]
        for sample in range(batch):
            best, choice = np.float32(0), 0
            if state[run, sample, agent] >= 0:
                best, choice = least_in_row(table, valid, state[run, sample, agent])
            value[run, sample, agent], action[run, sample, agent] = best, choice


@filling(_values_and_actions, results=2)
def least_at_random(q: Array, mask: Array, state: Array, keys: Array, value: Array, action: Array) -> None:
    runs, batch, agents = state.shape
    for job in range(runs * agents):
        run, agent = divmod(job, agents)
        table, valid = q[run, agent % q.shape[1]], mask[run, agent % mask.shape[1]]
        for sample in range(batch):
            best, choice = np.float32(0), 0
            if state[run, sample, agent] >= 0:
                best, choice = draw_least(table, valid, state[run, sample, agent], keys[run], agent)
            value[run, sample, agent], action[run, sample, agent] = best, choice


@filling(lambda mask, state, *_: (np.empty(state.shape, np.int64),))
def explore(mask: Array, state: Array, action: Array, epsilon: float, keys: Array, step: int, out: Array) -> None:
    runs, batch, agents = state.shape
    threshold = int(epsilon * 2**24)
    for job in range(runs * agents):
        run, agent = divmod(job, agents)
        valid = mask[run, agent % mask.shape[1]]
        for sample in range(batch):
            bits = random_bits(keys[run], step, sample * agents + agent)
            drawn = draw_valid(valid, state[run, sample, agent], bits)
            out[run, sample, agent] = drawn if high_bits(bits) < threshold else action[run, sample, agent]


@in_place
def move_towards(entry: Array, values: Array, visits: Array, target: Array, rates: Array, rising: float) -> None:
    runs, batch, agents = entry.shape
    for job in range(runs * agents):
        run, agent = divmod(job, agents)
        table, counts = values[run, agent], visits[run, agent]
        for sample in range(batch):
            if entry[run, sample, agent] >= 0:
                move_entry(
                    table, counts, entry[run, sample, agent], target[run, sample, agent], rates, np.float32(rising)
                )


@filling(lambda entry, values: (np.empty(entry.shape, values.dtype),))
def read(entry: Array, values: Array, out: Array) -> None:
    for job in range(len(entry) * entry.shape[2]):
        run, agent = divmod(job, entry.shape[2])
        for sample in range(entry.shape[1]):
            at = entry[run, sample, agent]
            out[run, sample, agent] = values[run, agent, np.uint64(at)] if at >= 0 else 0


@in_place
def write(entry: Array, values: Array, value: Array) -> None:
    for job in range(len(entry) * entry.shape[2]):
        run, agent = divmod(job, entry.shape[2])
        for sample in range(entry.shape[1]):
            if entry[run, sample, agent] >= 0:
                values[run, agent, np.uint64(entry[run, sample, agent])] = value[run, sample, agent]


select = np.where
