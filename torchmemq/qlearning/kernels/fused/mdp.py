"""The Numba kernel for ``kernels.mdp``, and steps of Q-learning chained from the pieces of the other kernels."""

import numpy as np

from torchmemq.core.kernels.fused.draws import high_bits, random_bits
from torchmemq.core.kernels.fused.jit import Array, kernel, loop
from torchmemq.core.kernels.threads import dealt
from torchmemq.qlearning.kernels.fused.tables import draw_least, draw_valid, least_in_row, move_entry

_SCANNED = 8


@loop
def _draw_successor(row: int, first: Array, mark: Array, next_state: Array, bits: int) -> int:
    low, high, drawn = first[np.uint64(row)], first[np.uint64(row + 1)], (row << 24) + high_bits(bits)
    while high - low > _SCANNED:
        middle = (low + high) >> 1
        low, high = (middle, high) if mark[middle - 1] <= drawn else (low, middle)
    entry = low
    for place in range(low, high):
        entry += mark[np.uint64(place)] <= drawn
    return next_state[np.uint64(entry)]


@kernel
def successor(row: Array, first: Array, mark: Array, next_state: Array, keys: Array, step: int) -> Array:
    out = np.empty(row.shape, np.int64)
    for run in range(len(row)):
        for stream in range(row.shape[1]):
            out[run, stream] = _draw_successor(
                row[run, stream], first, mark, next_state, random_bits(keys[run], step, stream)
            )
    return out


@loop
def _choose(table: Array, valid: Array, state: int, bits: int, threshold: int, ties: Array) -> int:
    """Choose as ``explore`` does after ``least``, or after ``least_at_random`` if there is a key in ``ties``."""
    if high_bits(bits) < threshold:
        return draw_valid(valid, state, bits)
    return draw_least(table, valid, state, ties[0], 0)[1] if len(ties) else least_in_row(table, valid, state)[1]


@kernel
def between_steps(
    state: Array,
    action: Array,
    cost: Array,
    reached: Array,
    now: Array,
    q: Array,
    visits: Array,
    mask: Array,
    explore_keys: Array,
    tie_keys: Array,
    rates: Array,
    rising: float,
    gamma: float,
    acting: Array,
    epsilon: float,
    step: int,
) -> None:
    """Between two steps of an outside environment: learn from the last, unless ``state`` is −1, and choose in ``now``.

    The first five are ``[run, stream, 1]``. It overwrites ``state``, ``action`` and ``cost``, and acts on the table ``acting``.
    """
    for run in range(len(q)):
        table, valid, flat, counts = q[run, 0], mask[run, 0], q[run, 0].reshape(-1), visits[run, 0].reshape(-1)
        for stream in range(state.shape[1]):
            if reached[run, stream, 0] >= 0:
                cost[run, stream, 0] += least_in_row(table, valid, reached[run, stream, 0])[0] * np.float32(gamma)
        for stream in range(state.shape[1]):
            if state[run, stream, 0] >= 0:
                entry = state[run, stream, 0] * q.shape[3] + action[run, stream, 0]
                move_entry(flat, counts, entry, cost[run, stream, 0], rates, np.float32(rising))
        for stream in range(state.shape[1]):
            state[run, stream, 0], bits = now[run, stream, 0], random_bits(explore_keys[run], step, stream)
            action[run, stream, 0] = _choose(
                acting[run, 0], valid, now[run, stream, 0], bits, int(epsilon * 2**24), tie_keys[run]
            )


@dealt(0, 6, 7, 8, 9, 10, 11, 12, 16, 18, work=lambda state, *rest: 30 * state.size * (rest[-1] - rest[-2]))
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
    explore_keys: Array,
    tie_keys: Array,
    rates: Array,
    rising: float,
    gamma: float,
    acting: Array,
    exploration: tuple[float, float, float],
    record: Array,
    start: int,
    stop: int,
) -> None:
    """Steps ``start`` to ``stop`` of ε-greedy Q-learning, equal to the trainer's loop over the separate primitives.

    It acts on the table ``acting``. ``record[run, sample]`` gets each sample's pair and next state, if it has room.
    """
    runs, streams, _ = state.shape
    actions, (first_epsilon, decay, last_epsilon) = q.shape[3], exploration
    for run in range(runs):
        table, leading, valid, here = q[run, 0], acting[run, 0], mask[run, 0], state[run, :, 0].copy()
        flat, counts, ties = table.reshape(-1), visits[run, 0].reshape(-1), tie_keys[run]
        entry, target = np.empty(streams, np.int64), np.empty(streams, np.float32)
        explore_key, move_key = explore_keys[run], move_keys[run]
        discount, factor = np.float32(gamma), np.float32(rising)
        epsilon, left = max(first_epsilon, last_epsilon), episode_steps - start % episode_steps
        for step in range(start, stop):
            if epsilon > last_epsilon and decay < 1:
                epsilon = max(last_epsilon, first_epsilon * decay ** float(step))
            threshold = int(epsilon * 2**24)
            for stream in range(streams):
                action = _choose(leading, valid, here[stream], random_bits(explore_key, step, stream), threshold, ties)
                entry[stream] = row = here[stream] * actions + action
                here[stream] = reached = _draw_successor(
                    row, first, mark, next_state, random_bits(move_key, step, stream)
                )
                target[stream] = cost[np.uint64(row)] + least_in_row(table, valid, reached)[0] * discount
            for stream in range(streams):
                move_entry(flat, counts, np.uint64(entry[stream]), target[stream], rates, factor)
            for stream in range(streams if record.shape[1] else 0):
                sample = (step - start) * streams + stream
                record[run, sample, 0], record[run, sample, 1] = entry[stream], here[stream]
            left -= 1
            if left == 0:
                left = episode_steps
                for stream in range(streams):
                    bits = random_bits(start_keys[run], step + 1, stream)
                    here[stream] = _draw_successor(len(cost), first, mark, next_state, bits)
        for stream in range(streams):
            state[run, stream, 0] = here[stream]
