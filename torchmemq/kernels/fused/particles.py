"""Twins of ``kernels.particles``. Arithmetic is cast back to 32 bits at each turn, so that the loops vectorise."""

from typing import Any

import numpy as np
from numba import int32, int64, uint32
from numba.extending import intrinsic

from torchmemq.kernels.fused.draws import high_bits, random_bits
from torchmemq.kernels.fused.jit import Array, in_place, kernel, loop
from torchmemq.kernels.fused.lookup import SHORT, look_up
from torchmemq.kernels.threads import dealt

# Two bits for each of the five ways, the first lowest: the step, plus 1.
_EAST, _NORTH, _STAY = 0b01_00_01_10_01, 0b01_01_00_01_10, 0b01_01_01_01_01


@intrinsic
def _draw(typing: Any, bits: Any, index: Any) -> Any:
    """Written for LLVM itself: Numba would widen each step to 64 bits, which takes three times as long."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = context.get_value_type(uint32)
        start, place = (builder.trunc(own, word) for own in arguments)
        value = builder.add(start, builder.mul(place, word(0x61C88647)))
        for shift, factor in ((16, 0x7FEB352D), (15, 0x2C1B3C6D), (16, 1)):
            value = builder.mul(builder.xor(value, builder.lshr(value, word(shift))), word(factor))
        return value

    return uint32(int64, int64), build


@dealt(0, 1, 5, work=lambda particles, *_: particles.size)
@in_place
def scatter(particles: Array, centre: Array, offsets: Array, width: int, height: int, keys: Array, step: int) -> None:
    runs, filters, others, count = particles.shape
    choices = np.uint64(len(offsets))
    for run in range(runs):
        for index in range(filters):
            bits = random_bits(keys[run], step, index)
            for other in range(others):
                cloud = particles[run, index, other]
                centre_x, centre_y = centre[run, index, other, 0], centre[run, index, other, 1]
                for particle in range(count):
                    cloud[particle] = (np.uint64(_draw(bits, other * count + particle)) * choices) >> np.uint64(32)
                for particle in range(count):
                    x = min(max(centre_x + offsets[uint32(cloud[particle]), 0], 0), width - 1)
                    y = min(max(centre_y + offsets[uint32(cloud[particle]), 1], 0), height - 1)
                    cloud[particle] = x << 16 | y


@loop
def _predict(
    cloud: Array, moved: Array, offset: Array, own: Array, width: int, height: int, move: bool, bits: int
) -> None:
    own_x, own_y, right, top, rows = int32(own[0]), int32(own[1]), int32(width - 1), int32(height - 1), int32(height)
    east, north = uint32(_EAST if move else _STAY), uint32(_NORTH if move else _STAY)
    for index in range(len(cloud)):
        way = uint32(uint32(uint32(_draw(bits, index) >> uint32(8)) * uint32(5)) >> uint32(23)) & uint32(14)
        x = int32((cloud[index] >> 16) + (uint32(east >> way) & 3) - 1)
        y = int32((cloud[index] & 0xFFFF) + (uint32(north >> way) & 3) - 1)
        x, y = min(max(x, int32(0)), right), min(max(y, int32(0)), top)
        moved[index] = x << 16 | y
        offset[index] = abs(int32(x - own_x)) * rows + abs(int32(y - own_y))


@loop
def _hear(offset: Array, gains: Array, points: int, heard: Array, predicted: Array) -> None:
    look_up(gains, points, offset, heard)
    count = np.uint64(len(predicted))
    for particle in range(count):
        predicted[particle] = heard[particle]
    for first in range(count, np.uint64(len(offset)), count):
        for particle in range(count):
            predicted[particle] += heard[first + particle]


@loop
def _weigh(bits: Array, level: int, sharp: float, levels: Array, weights: Array, place: Array, running: Array) -> int:
    """The running sums of the weights. Returns the sum of the residuals."""
    closest, residuals, last, total = int32(2**31 - 1), 0, np.float32(len(weights) - 1), 0
    for particle in range(len(bits)):
        place[particle] = levels[bits[particle] >> uint32(16)]
    for particle in range(len(bits)):
        residual = int32(place[particle] - level)
        place[particle] = square = int32(residual * residual)
        closest, residuals = min(closest, square), residuals + residual
    for particle in range(len(bits)):
        place[particle] = int32(min(np.float32(int32(place[particle] - closest)) * sharp, last))
    for particle in range(len(bits)):
        total += weights[uint32(place[particle])]
        running[particle] = total
    return residuals


@loop
def _choose_parents(running: Array, bits: int, marks: Array, parent: Array) -> None:
    count, total = len(running), running[len(running) - 1]
    start, whole = np.float64(total - 1 - ((high_bits(bits) * total) >> 24)), np.float64(total)
    # Counting the marks below each running sum avoids a merge, whose branches cannot be predicted. The quotient of
    # two whole numbers below 2⁵³ is never rounded across a whole number.
    for particle in range(count):
        marks[particle] = int32((np.float64(running[particle]) * count + start) / whole)
        parent[particle] = 0
    for particle in range(count):
        parent[uint32(marks[particle])] = particle + 1
    latest = uint32(0)
    for particle in range(count):
        parent[particle] = latest = max(latest, parent[particle])


@loop
def _resample(cloud: Array, moved: Array, parent: Array, mean: Array) -> int:
    """Returns the spread."""
    count, size, spread = np.uint64(len(parent) - 1), len(parent) - 1, 0
    for other in range(len(mean)):
        look_up(moved[other * size :], size, parent[:size], cloud[other * size :])
    for other in range(len(mean)):
        first, sum_x, sum_y = np.uint64(other) * count, int32(0), int32(0)
        for particle in range(count):
            point = cloud[first + particle]
            sum_x, sum_y = int32(sum_x + (point >> 16)), int32(sum_y + (point & 0xFFFF))
        mean[other, 0], mean[other, 1] = int32((2 * sum_x + size) / (2 * size)), int32((2 * sum_y + size) / (2 * size))
        spread -= sum_x * sum_x + sum_y * sum_y
    squares = 0
    for index in range(len(cloud)):
        x, y = int32(cloud[index] >> int32(16)), int32(cloud[index] & int32(0xFFFF))
        squares += uint32(x * x + y * y)
    return spread + size * squares


@in_place
def _follow(
    clouds: Array,
    own: Array,
    measured: Array,
    squared_residuals: Array,
    keys: Array,
    mean: Array,
    variance: Array,
    precision: Array,
    running_spread: bool,
    gains: Array,
    width: int,
    height: int,
    levels: Array,
    weights: Array,
    move: bool,
    step: int,
    scratch: tuple[Array, ...],
) -> None:
    """A filter takes all its steps while its particles are in the cache."""
    moved, offset, heard, predicted, predicted_bits, marks, running, parent = scratch
    for run in range(len(clouds)):
        for index in range(clouds.shape[1]):
            cloud, squares = clouds[run, index], squared_residuals[run, index]
            for n in range(len(precision)):
                bits, level = random_bits(keys[run], step + n, index), levels[measured[run, n, index] >> 16]
                _predict(cloud, moved, offset, own[run, n, index], width, height, move or n > 0, bits)
                _hear(offset, gains, width * height, heard, predicted)
                residuals = _weigh(predicted_bits, level, precision[n] / squares, levels, weights, marks, running)
                _choose_parents(running, bits, marks, parent)
                variance[run, n, index] = _resample(cloud, moved, parent, mean[run, n, index])
                if running_spread:
                    mean_residual = np.float32(residuals) / np.float32(len(predicted))
                    squares += mean_residual * mean_residual
            squared_residuals[run, index] = squares


def _aligned(size: int, kind: type) -> Array:
    """A vector that lies across two cache lines takes twice as long to move."""
    room: Array = np.empty(size + 16, kind)
    return room[-room.ctypes.data % 64 // room.itemsize :][:size]


@dealt(0, 1, 2, 3, 4, 5, 6, work=lambda clouds, own, *_: 3 * clouds.size * own.shape[1])
def _with_scratch(*arguments: Any) -> None:
    size, others = arguments[0].shape[2], arguments[5].shape[3]
    predicted = _aligned(count := size // others, np.float32)
    by_particle = predicted, predicted.view(np.uint32), _aligned(count, np.int32), _aligned(count, np.int64)
    by_point = _aligned(size + SHORT, np.int32), _aligned(size, np.uint32), _aligned(size, np.float32)
    _follow(*arguments, (*by_point, *by_particle, _aligned(count + 1, np.uint32)))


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
    runs, filters, others, _ = particles.shape
    shape = (runs, len(precision), filters)
    mean, variance = np.empty((*shape, others, 2), np.int64), np.empty(shape, np.int64)
    heard = own.reshape(*shape, 2), arss_mw.reshape(shape).view(np.int32)
    gains = gain_mw.ravel() if gain_mw.size >= SHORT else np.resize(gain_mw, SHORT)
    likelihood = precision, running_spread, gains, *gain_mw.shape, levels, weights
    clouds = particles.reshape(runs, filters, -1)
    _with_scratch(clouds, *heard, squared_residuals, keys, mean, variance, *likelihood, move, step)
    return mean.reshape(*arss_mw.shape, others, 2), variance.reshape(arss_mw.shape)


def advance(
    particles: Array, own: Array, arss_mw: Array, squared_residuals: Array, precision: float, *others: Any
) -> tuple[Array, Array]:
    sharp = np.full(1, precision, np.float32)
    mean, variance = follow(particles, own[:, None], arss_mw[:, None], squared_residuals, sharp, *others)
    return mean[:, 0], variance[:, 0]


@kernel
def most_confident(others: Array, doubt: Array, own: Array) -> tuple[Array, Array]:
    runs, streams, agents = doubt.shape
    position, is_sender = np.empty(own.shape, np.int64), np.empty(doubt.shape, np.bool_)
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
    return position, is_sender
