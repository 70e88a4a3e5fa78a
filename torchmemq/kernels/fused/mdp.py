"""The twin of ``kernels.mdp``, and a block of Q-learning steps chained from the other kernels' own pieces."""

import numpy as np
from numba import prange

from torchmemq.kernels.fused.draws import high_bits, random_bits
from torchmemq.kernels.fused.jit import Array, inline, kernel, serial
from torchmemq.kernels.fused.tables import draw_least, draw_valid, least_in_row, move_entry

_SCANNED = 8


@inline
def _draw_successor(row: int, first: Array, mark: Array, next_state: Array, bits: int) -> int:
    low, high, drawn = first[np.uint64(row)], first[np.uint64(row + 1)], (row << 24) + high_bits(bits)
    while high - low > _SCANNED:
        middle = (low + high) >> 1
        low, high = (middle, high) if mark[middle - 1] <= drawn else (low, middle)
    entry = low
    for place in range(low, high):
        entry += mark[np.uint64(place)] <= drawn
    return next_state[np.uint64(entry)]


@serial
def successor(row: Array, first: Array, mark: Array, next_state: Array, keys: Array, step: int) -> Array:
    out = np.empty(row.shape, np.int64)
    for run in range(len(row)):
        for stream in range(row.shape[1]):
            out[run, stream] = _draw_successor(
                row[run, stream], first, mark, next_state, random_bits(keys[run], step, stream)
            )
    return out


@kernel
def q_learning(
    state: Array,
    first: Array,
    mark: Array,
    next_state: Array,
    cost: Array,
    episode_steps: int,
    move_keys: Array,
    start_keys: Array,
    q: Array,
    visits: Array,
    mask: Array,
    rates: Array,
    rising: float,
    gamma: float,
    exploration: tuple[float, float, float],
    explore_keys: Array,
    tie_keys: Array,
    start: int,
    stop: int,
) -> None:
    """Steps ``start`` to ``stop`` of ε-greedy Q-learning, equal to the trainer's loop over the separate primitives."""
    runs, streams, _ = state.shape
    actions, (first_epsilon, decay, last_epsilon) = q.shape[3], exploration
    for run in prange(runs):
        table, valid, here = q[run, 0], mask[run, 0], state[run, :, 0].copy()
        flat, counts = table.reshape(-1), visits[run, 0].reshape(-1)
        entry, target = np.empty(streams, np.int64), np.empty(streams, np.float32)
        explore_key = explore_keys[run]
        move_key = move_keys[run]
        discount = np.float32(gamma)
        factor = np.float32(rising)
        epsilon, left = max(first_epsilon, last_epsilon), episode_steps - start % episode_steps
        for step in range(start, stop):
            if epsilon > last_epsilon and decay < 1:
                epsilon = max(last_epsilon, first_epsilon * decay ** float(step))
            threshold = int(epsilon * 2**24)
            for stream in range(streams):
                bits = random_bits(explore_key, step, stream)
                if high_bits(bits) < threshold:
                    action = draw_valid(valid, here[stream], bits)
                elif len(tie_keys):
                    action = draw_least(table, valid, here[stream], tie_keys[run], 0)[1]
                else:
                    action = least_in_row(table, valid, here[stream])[1]
                entry[stream] = row = here[stream] * actions + action
                here[stream] = reached = _draw_successor(
                    row, first, mark, next_state, random_bits(move_key, step, stream)
                )
                target[stream] = cost[np.uint64(row)] + least_in_row(table, valid, reached)[0] * discount
            for stream in range(streams):
                move_entry(flat, counts, np.uint64(entry[stream]), target[stream], rates, factor)
            left -= 1
            if left == 0:
                left = episode_steps
                for stream in range(streams):
                    bits = random_bits(start_keys[run], step + 1, stream)
                    here[stream] = _draw_successor(len(cost), first, mark, next_state, bits)
        for stream in range(streams):
            state[run, stream, 0] = here[stream]
