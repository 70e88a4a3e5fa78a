"""Twins of ``kernels.particles``. Arithmetic is cast back to 32 bits at each turn, so that the loops vectorise."""

from typing import Any

import numpy as np
from numba import int32, int64, uint32
from numba.extending import intrinsic

from torchmemq.kernels.fused.draws import high_bits, random_bits
from torchmemq.kernels.fused.jit import Array, kernel, loop
from torchmemq.kernels.threads import dealt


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


@dealt(0, 1, 5, work=lambda particles, *_: 2 * particles.size)
@kernel
def scatter(particles: Array, centre: Array, offsets: Array, width: int, height: int, keys: Array, step: int) -> None:
    runs, filters, others, count = particles.shape
    for job in range(runs * filters):
        run, index = divmod(job, filters)
        bits = random_bits(keys[run], step, index)
        for other in range(others):
            for particle in range(count):
                pick = (np.int64(_draw(bits, other * count + particle)) * len(offsets)) >> 32
                x = min(max(centre[run, index, other, 0] + offsets[pick, 0], 0), width - 1)
                y = min(max(centre[run, index, other, 1] + offsets[pick, 1], 0), height - 1)
                particles[run, index, other, particle] = x << 16 | y


@loop
def _predict(
    cloud: Array, moved: Array, offset: Array, own: Array, width: int, height: int, move: bool, bits: int
) -> None:
    own_x, own_y, right, top, rows = int32(own[0]), int32(own[1]), int32(width - 1), int32(height - 1), int32(height)
    for index in range(len(cloud)):
        way = uint32(uint32(uint32(_draw(bits, index) >> uint32(8)) * uint32(5)) >> uint32(24)) if move else uint32(4)
        x = int32(int32(cloud[index] >> int32(16)) + int32(way == uint32(1)) - int32(way == uint32(3)))
        y = int32(int32(cloud[index] & int32(0xFFFF)) + int32(way == uint32(0)) - int32(way == uint32(2)))
        x, y = min(max(x, int32(0)), right), min(max(y, int32(0)), top)
        moved[index] = int32(x << int32(16)) | y
        across = int32(max(x, own_x) - min(x, own_x))
        offset[index] = int32(across * rows) + int32(max(y, own_y) - min(y, own_y))


@loop
def _hear(offset: Array, gains: Array, predicted: Array) -> None:
    """Four particles at a time, so that no sum waits for another."""
    count = np.uint64(len(predicted))
    for particle in range(np.uint64(0), count - count % np.uint64(4), np.uint64(4)):
        one = two = three = four = np.float32(0)
        for at in range(particle, np.uint64(len(offset)), count):
            one, two = one + gains[offset[at]], two + gains[offset[at + np.uint64(1)]]
            three, four = three + gains[offset[at + np.uint64(2)]], four + gains[offset[at + np.uint64(3)]]
        predicted[particle], predicted[particle + np.uint64(1)] = one, two
        predicted[particle + np.uint64(2)], predicted[particle + np.uint64(3)] = three, four
    for particle in range(count - count % np.uint64(4), count):
        one = np.float32(0)
        for at in range(particle, np.uint64(len(offset)), count):
            one += gains[offset[at]]
        predicted[particle] = one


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
        first = np.uint64(other) * count
        own, source = cloud[first : first + count], moved[first : first + count]
        packed, sum_y = 0, 0
        for particle in range(count):
            own[particle] = point = source[parent[particle]]
            packed, sum_y = packed + point, sum_y + (point & 0xFFFF)
        sum_x = (packed - sum_y) >> 16
        mean[other, 0], mean[other, 1] = int((2 * sum_x + size) / (2 * size)), int((2 * sum_y + size) / (2 * size))
        spread -= sum_x * sum_x + sum_y * sum_y
    squares = 0
    for index in range(len(cloud)):
        x, y = int32(cloud[index] >> int32(16)), int32(cloud[index] & int32(0xFFFF))
        squares += uint32(x * x + y * y)
    return spread + size * squares


@dealt(0, 1, 2, 3, 10, work=lambda particles, *_: 3 * particles.size)
@kernel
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
    runs, filters, others, count = particles.shape
    mean = np.empty((runs, filters, others, 2), np.int64)
    variance, listener = np.empty((runs, filters), np.int64), own.reshape(runs, filters, 2)
    clouds = particles.reshape(runs * filters, others * count)
    gains = gain_mw.ravel()
    measured = arss_mw.reshape(runs, filters).view(np.int32)
    width, height = gain_mw.shape
    moved, offset = np.empty(others * count, np.int32), np.empty(others * count, np.uint32)
    predicted, scratch = np.empty(count, np.float32), np.empty(count, np.int32)
    running, parent = np.empty(count, np.int64), np.empty(count + 1, np.uint32)
    predicted_bits = predicted.view(np.uint32)
    for run in range(runs):
        for index in range(filters):
            bits, cloud = random_bits(keys[run], step, index), clouds[run * filters + index]
            _predict(cloud, moved, offset, listener[run, index], width, height, move, bits)
            _hear(offset, gains, predicted)
            level, sharp = levels[measured[run, index] >> 16], np.float32(precision) / squared_residuals[run, index]
            residuals = _weigh(predicted_bits, level, sharp, levels, weights, scratch, running)
            _choose_parents(running, bits, scratch, parent)
            variance[run, index] = _resample(cloud, moved, parent, mean[run, index])
            if running_spread:
                mean_residual = np.float32(residuals) / np.float32(count)
                squared_residuals[run, index] += mean_residual * mean_residual
    return mean.reshape((*arss_mw.shape, others, 2)), variance.reshape(arss_mw.shape)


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
