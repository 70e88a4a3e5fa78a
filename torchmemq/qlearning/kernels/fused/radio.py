"""Numba kernels for ``kernels.radio``."""

from typing import Any

import numpy as np

from torchmemq.core.kernels.fused.draws import draw, high_bits, random_bits
from torchmemq.core.kernels.fused.jit import Array, filling, in_place, loop
from torchmemq.core.kernels.threads import dealt
from torchmemq.qlearning.kernels.radio import POWER_AT_ONE_METRE_MW


@loop
def _apart(one: int, other: int) -> Any:
    """Unsigned, so that a table needs no test for wrapping round."""
    return np.uint64(abs(one - other))


def _measurements(position: Array, *settings: Any) -> tuple[Array, ...]:
    shape, neighbours = position.shape[:-1], settings[5]
    of_tx = np.empty(shape, np.int64), np.empty(shape[:-1], bool), np.empty(shape, np.float32)
    loudest = np.empty((*shape, neighbours), np.int64), np.empty((*shape, neighbours), np.float32)
    return *of_tx, *loudest, np.empty(shape[-1] ** 2, np.float32)


@dealt(0, 7, axis=1, work=lambda position, *rest: position.size // 2 * position.shape[3] * (2 + rest[5]))
@filling(_measurements, results=5, room=1)
def measure(
    position: Array,
    distance_m: Array,
    noise_m: float,
    exponent: float,
    edges_mw: Array,
    alert_bin: int,
    neighbours: int,
    keys: Array,
    first_step: int,
    state: Array,
    alert: Array,
    arss: Array,
    who: Array,
    strength: Array,
    heard: Array,
) -> None:
    steps, runs, streams, agents, _ = position.shape
    one, power, noise = np.float32(1), np.float32(POWER_AT_ONE_METRE_MW), np.float32(noise_m)
    for job in range(steps * runs):
        run, step = divmod(job, steps)
        key = keys[run]
        for stream in range(streams):
            at, highest = position[step, run, stream], 0
            for i in range(agents):
                for j in range(agents):
                    heard[np.uint64(i * agents + j)] = distance_m[
                        _apart(at[i, 0], at[j, 0]), _apart(at[i, 1], at[j, 1])
                    ]
            for pair in range(agents * agents if noise else 0):
                error = draw(key, first_step + step, stream * agents * agents + pair) * np.float32(2) - one
                heard[pair] += error * noise
            for pair in range(agents * agents):
                heard[pair] = max(heard[pair], one)
            if exponent == 2.5:
                for pair in range(agents * agents):
                    heard[pair] = power / (heard[pair] * heard[pair] * np.sqrt(heard[pair]))
            else:
                for pair in range(agents * agents):
                    heard[pair] = power / heard[pair] ** np.float32(exponent)
            for i in range(agents):
                heard[i * agents + i] = 0
                total, above = np.float32(0), 0
                for j in range(agents):
                    total += heard[np.uint64(i * agents + j)]
                for edge in range(len(edges_mw)):
                    above += total > edges_mw[edge]
                state[step, run, stream, i] = (at[i, 0] * distance_m.shape[1] + at[i, 1]) * (len(edges_mw) + 1) + above
                arss[step, run, stream, i], highest = total, max(highest, above)
                for rank in range(neighbours):
                    best, loudest = 0, np.float32(-1)
                    for j in range(agents):
                        if heard[i * agents + j] > loudest:
                            best, loudest = j, heard[i * agents + j]
                    who[step, run, stream, i, rank], strength[step, run, stream, i, rank] = best, loudest
                    heard[i * agents + best] = -1
            alert[step, run, stream] = highest >= alert_bin


@dealt(0, 2, work=lambda position, gain_mw, channel: 2 * channel.size * channel.shape[-1])
@filling(lambda position, gain_mw, channel: (np.empty(channel.shape, gain_mw.dtype),))
def interference(position: Array, gain_mw: Array, channel: Array, out: Array) -> None:
    runs, batch, agents = channel.shape
    for job in range(runs * batch):
        run, sample = divmod(job, batch)
        for i in range(agents):
            x, y, its_channel = position[run, sample, i, 0], position[run, sample, i, 1], channel[run, sample, i]
            total = gain_mw.dtype.type(0)
            for j in range(agents):
                gain = gain_mw[_apart(x, position[run, sample, j, 0]), _apart(y, position[run, sample, j, 1])]
                total += gain * gain_mw.dtype.type(
                    (channel[run, sample, j] == its_channel) & (j != i) & (its_channel >= 0)
                )
            out[run, sample, i] = total


@in_place
def _walk(path: Array, right: int, top: int, keys: Array, step: int) -> None:
    for ahead in range(len(path) - 1):
        for run in range(len(keys)):
            before, after, key = path[ahead, run], path[ahead + 1, run], keys[run]
            for mover in range(len(before)):
                way = (high_bits(random_bits(key, step + ahead, mover)) * 5) >> 24
                after[mover, 0] = min(max(before[mover, 0] + (way == 1) - (way == 3), 0), right)
                after[mover, 1] = min(max(before[mover, 1] + (way == 0) - (way == 2), 0), top)


def random_walk(position: Array, corner: Array, keys: Array, step: int, steps: int) -> Array:
    path = np.empty((steps + 1, *position.shape), np.int64)
    path[0] = position
    _walk(path.reshape(steps + 1, len(position), -1, 2), *corner.tolist(), keys, step)
    return path
