"""Numba kernels for ``kernels.particles``. They take 16 particles at a time, so each cloud is padded to whole vectors."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchmemq.core.kernels.fused.draws import high_bits, random_bits
from torchmemq.core.kernels.fused.jit import Array, filling, in_place, loop
from torchmemq.core.kernels.threads import dealt
from torchmemq.qlearning.kernels.fused import lanes
from torchmemq.qlearning.kernels.fused.lanes import LANES, SHORT, counted, filled, load, store

_WAYS = 0b01_00_01_10_01 << 16 | 0b01_01_00_01_10
"""For x and for y, two bits for each of the five ways, the first lowest: the step, plus 1."""


def _aligned(*shape: int) -> Array:
    """Allocate aligned memory. A vector that lies across two cache lines takes twice as long to move."""
    room: Array = np.zeros((size := math.prod(shape)) + LANES, np.int32)
    return room[-room.ctypes.data % 64 // room.itemsize :][:size].reshape(shape)


@contextmanager
def _padded(particles: Array) -> Iterator[Array]:
    *others, count = particles.shape
    if count % LANES == 0:
        yield particles
        return
    clouds = _aligned(*others, count + -count % LANES)
    clouds[..., :count] = particles
    yield clouds
    particles[:] = clouds[..., :count]


def _packed(point: Array) -> Array:
    return (point[..., 0] << 16 | point[..., 1] & 0xFFFF).astype(np.int32)


@loop
def _draws(bits: int, first: int) -> Any:
    word = counted() * 0x61C88647 + (bits + first * 0x61C88647)
    word = (word ^ (word >> 16)) * 0x7FEB352D
    word = (word ^ (word >> 15)) * 0x2C1B3C6D
    return word ^ (word >> 16)


@dealt(0, 1, 2, work=lambda clouds, *_: clouds.size // 2)
@in_place
def _scatter(clouds: Array, centre: Array, keys: Array, offsets: Array, corner: int, count: int, step: int) -> None:
    runs, filters, others, size = clouds.shape
    for run in range(runs):
        for index in range(filters):
            bits = random_bits(keys[run], step, index)
            for other in range(others):
                for at in range(0, size, LANES):
                    offset = lanes.gather(offsets, lanes.share_of(_draws(bits, other * count + at), len(offsets)))
                    point = lanes.within(lanes.shifted(offset, centre[run, index, other]), corner)
                    store(clouds, ((run * filters + index) * others + other) * size + at, point)


def scatter(particles: Array, centre: Array, offsets: Array, width: int, height: int, keys: Array, step: int) -> None:
    with _padded(particles) as clouds:
        corner = (width - 1) << 16 | (height - 1)
        _scatter(clouds, _packed(centre), keys, _packed(offsets), corner, particles.shape[-1], step)


@loop
def _predict(
    cloud: Array,
    count: int,
    ways: int,
    bits: int,
    own: int,
    gains: Array,
    grid: tuple[int, int],
    moved: Array,
    heard: Array,
) -> None:
    """Return each particle's next points, and the power that it would then hear."""
    (others, size), (width, height) = cloud.shape, grid
    for at in range(0, size, LANES):
        power = filled(0)
        for other in range(others):
            way = (((_draws(bits, other * count + at) >> 8) * 5) >> 23) & 14
            point = lanes.shifted(load(cloud, other * size + at) + ((filled(ways) >> way) & 0x30003), -1)
            point = lanes.within(point, (width - 1) << 16 | (height - 1))
            store(moved, other * size + at, point)
            cell = lanes.dot(lanes.apart(point, own), height << 16 | 1)
            power = lanes.add_floats(power, lanes.look_up(gains, 0, width * height, cell))
        store(heard, at, power)


@loop
def _weigh(heard: Array, count: int, level: int, sharp: float, levels: Array, weights: Array) -> int:
    """Turns what is heard into the running sums of the weights. Returns the sum of the residuals."""
    closest, residuals, running = filled(2**31 - 1), filled(0), filled(0)
    for at in range(0, len(heard), LANES):
        real = lanes.below(counted(), count - at)
        residual = (lanes.gather(levels, load(heard, at) >> 16) - level) & real
        square = residual * residual + ((real ^ -1) >> 1)
        closest, residuals = lanes.lesser(closest, square), residuals + residual
        store(heard, at, square)
    best = lanes.least(closest)
    for at in range(0, len(heard), LANES):
        place = lanes.scaled(load(heard, at) - best, sharp, np.float32(len(weights) - 1))
        running = lanes.running_sum(lanes.gather(weights, place) & lanes.below(counted(), count - at), running)
        store(heard, at, running)
    return lanes.total(residuals)


@loop
def _choose_parents(running: Array, count: int, bits: int, parent: Array) -> None:
    """Counts the marks below each running sum, which avoids a merge, whose branches cannot be predicted."""
    total = running[len(running) - 1]
    # With the half, no rounding carries a quotient across a whole number.
    slope, start = count / total, (total - 0.5 - ((high_bits(bits) * total) >> 24)) / total
    for at in range(0, len(running), LANES):
        store(running, at, lanes.along_line(load(running, at), slope, start))
        store(parent, at, 0)
    for particle in range(count):
        parent[np.uint32(running[particle])] = particle + 1
    latest = filled(0)
    for at in range(0, len(running), LANES):
        latest = lanes.running_most(load(parent, at), latest)
        store(parent, at, latest)


@loop
def _resample(cloud: Array, count: int, moved: Array, parent: Array, mean: Array) -> int:
    """Returns the spread. Padding is put at 0, where it adds nothing."""
    (others, size), squares, spread = cloud.shape, lanes.widened(filled(0)), 0
    for other in range(others):
        xs = ys = filled(0)
        for at in range(0, size, LANES):
            point = lanes.look_up(moved, other * size, size, load(parent, at)) & lanes.below(counted(), count - at)
            store(cloud, other * size + at, point)
            xs, ys, squares = (
                xs + (point >> 16),
                ys + (point & 0xFFFF),
                squares + lanes.widened(lanes.dot(point, point)),
            )
        x, y = lanes.total(xs), lanes.total(ys)
        mean[other, 0], mean[other, 1] = int((2 * x + count) / (2 * count)), int((2 * y + count) / (2 * count))
        spread -= x * x + y * y
    return spread + count * lanes.total(squares)


@in_place
def _follow(
    clouds: Array,
    own: Array,
    measured: Array,
    squared_residuals: Array,
    keys: Array,
    mean: Array,
    variance: Array,
    count: int,
    precision: Array,
    running_spread: bool,
    gains: Array,
    grid: tuple[int, int],
    levels: Array,
    weights: Array,
    move: bool,
    step: int,
    moved: Array,
    heard: Array,
    parent: Array,
) -> None:
    """Run each filter through all its steps while its particles are in the cache."""
    for run in range(len(clouds)):
        for index in range(clouds.shape[1]):
            cloud, squares = clouds[run, index], squared_residuals[run, index]
            for n in range(len(precision) * (squares > 0)):
                bits, level = random_bits(keys[run], step + n, index), levels[measured[run, n, index] >> 16]
                ways, point = _WAYS if move or n else 0x01550155, own[run, n, index, 0] << 16 | own[run, n, index, 1]
                _predict(cloud, count, ways, bits, point, gains, grid, moved, heard)
                residuals = _weigh(heard, count, level, precision[n] / squares, levels, weights)
                _choose_parents(heard, count, bits, parent)
                variance[run, n, index] = _resample(cloud, count, moved, parent, mean[run, n, index])
                if running_spread:
                    mean_residual = np.float32(residuals) / np.float32(count)
                    squares += mean_residual * mean_residual
            squared_residuals[run, index] = squares


@dealt(0, 1, 2, 3, 4, 5, 6, work=lambda clouds, own, *_: clouds.size * own.shape[1])
def _with_scratch(*arguments: Any) -> None:
    others, size = arguments[0].shape[2:]
    _follow(*arguments, _aligned(others * size + SHORT), _aligned(size), _aligned(size + 1))


def follow(
    particles: Array,
    own: Array,
    arss_mw: Array,
    squared_residuals: Array,
    precision: Array,
    running_spread: bool,
    gain_mw: Array,
    levels: Array,
    weights: Array,
    move: bool,
    keys: Array,
    step: int,
) -> tuple[Array, Array]:
    """Arrays are made and reshaped here, as that takes Numba longer to compile than all the loops."""
    runs, filters, others, count = particles.shape
    shape = (runs, len(precision), filters)
    mean, variance = np.zeros((*shape, others, 2), np.int64), np.zeros(shape, np.int64)
    heard = own.reshape(*shape, 2), arss_mw.reshape(shape).view(np.int32)
    gains = gain_mw.ravel()
    if gains.size <= SHORT:
        gains = _aligned(SHORT).view(np.float32)
        gains[: gain_mw.size] = gain_mw.ravel()
    likelihood = precision, running_spread, gains, gain_mw.shape, levels, weights
    with _padded(particles) as clouds:
        _with_scratch(clouds, *heard, squared_residuals, keys, mean, variance, count, *likelihood, move, step)
    return mean.reshape(*arss_mw.shape, others, 2), variance.reshape(arss_mw.shape)


def advance(
    particles: Array,
    own: Array,
    arss_mw: Array,
    squared_residuals: Array,
    precision: float,
    running_spread: bool,
    gain_mw: Array,
    levels: Array,
    weights: Array,
    move: bool,
    keys: Array,
    step: int,
) -> tuple[Array, Array]:
    law = np.full(1, precision, np.float32), running_spread, gain_mw, levels, weights
    mean, variance = follow(particles, own[:, None], arss_mw[:, None], squared_residuals, *law, move, keys, step)
    return mean[:, 0], variance[:, 0]


@filling(lambda others, doubt, own: (np.empty(own.shape, np.int64), np.empty(doubt.shape, bool)), results=2)
def most_confident(others: Array, doubt: Array, own: Array, position: Array, is_sender: Array) -> None:
    runs, streams, agents = doubt.shape
    for run in range(runs):
        for stream in range(streams):
            sender = 0
            for agent in range(agents):
                sender = agent if doubt[run, stream, agent] < doubt[run, stream, sender] else sender
            for agent in range(agents):
                is_sender[run, stream, agent] = agent == sender
                for axis in range(2):
                    position[run, stream, agent, axis] = others[
                        run, stream, sender, max(agent - (agent >= sender), 0), axis
                    ]
            for axis in range(2):
                position[run, stream, sender, axis] = own[run, stream, sender, axis]
