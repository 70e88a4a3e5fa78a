"""Twins of ``kernels.particles``. Arithmetic is cast back to 32 bits at each turn, so that the loops vectorise."""

from typing import Any

import numpy as np
from numba import int32, prange, uint32

from torchmemq.kernels.fused.draws import high_bits, random_bits
from torchmemq.kernels.fused.jit import Array, kernel, serial

FILTERS_PER_JOB = 32


@serial
def _draw(bits: int, index: int) -> Any:
    word = uint32(uint32(bits) + uint32(index) * uint32(0x61C88647))
    word = uint32(uint32(word ^ (word >> uint32(16))) * uint32(0x7FEB352D))
    word = uint32(uint32(word ^ (word >> uint32(15))) * uint32(0x2C1B3C6D))
    return uint32(word ^ (word >> uint32(16)))


@kernel
def scatter(particles: Array, centre: Array, offsets: Array, width: int, height: int, keys: Array, step: int) -> None:
    runs, filters, others, count = particles.shape
    for job in prange(runs * filters):
        run, index = divmod(np.int64(job), filters)
        bits = random_bits(keys[run], step, index)
        for other in range(others):
            for particle in range(count):
                pick = (np.int64(_draw(bits, other * count + particle)) * len(offsets)) >> 32
                x = min(max(centre[run, index, other, 0] + offsets[pick, 0], 0), width - 1)
                y = min(max(centre[run, index, other, 1] + offsets[pick, 1], 0), height - 1)
                particles[run, index, other, particle] = x << 16 | y


@serial
def _predict(
    cloud: Array, moved: Array, offset: Array, own: Array, width: int, height: int, move: bool, bits: int
) -> None:
    own_x, own_y, right, top, rows = int32(own[0]), int32(own[1]), int32(width - 1), int32(height - 1), int32(height)
    for index in range(len(cloud)):
        way = int32(uint32((_draw(bits, index) >> uint32(8)) * uint32(5)) >> uint32(24)) if move else int32(4)
        x = int32(int32(cloud[index] >> int32(16)) + int32(way == 1) - int32(way == 3))
        y = int32(int32(cloud[index] & int32(0xFFFF)) + int32(way == 0) - int32(way == 2))
        x, y = min(max(x, int32(0)), right), min(max(y, int32(0)), top)
        moved[index] = int32(x << int32(16)) | y
        across = int32(max(x, own_x) - min(x, own_x))
        offset[index] = int32(across * rows) + int32(max(y, own_y) - min(y, own_y))


@serial
def _choose_parents(running: Array, bits: int, parent: Array) -> None:
    count, total = len(running), running[-1]
    first_mark = (high_bits(bits) * total) >> 24
    for particle in range(count + 1):
        parent[particle] = 0
    # Counting the marks below each running sum avoids a merge, whose branches cannot be predicted. The quotient of
    # two whole numbers below 2⁵³ is never rounded across a whole number.
    for particle in range(count):
        parent[uint32(np.float64(running[particle] * count - first_mark + total - 1) / total)] += 1
    for particle in range(1, count):
        parent[particle] += parent[particle - 1]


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
    for job in prange((runs * filters + FILTERS_PER_JOB - 1) // FILTERS_PER_JOB):
        moved, offset = np.empty(others * count, np.int32), np.empty(others * count, np.uint32)
        predicted, squared = np.empty(count, np.float32), np.empty(count, np.int32)
        running, parent = np.empty(count, np.int64), np.empty(count + 1, np.uint32)
        predicted_bits = predicted.view(np.uint32)
        for flat in range(job * FILTERS_PER_JOB, min((job + 1) * FILTERS_PER_JOB, runs * filters)):
            run, index = divmod(flat, filters)
            bits, cloud = random_bits(keys[run], step, index), clouds[flat]
            _predict(cloud, moved, offset, listener[run, index], width, height, move, bits)
            for particle in range(count):
                predicted[particle] = 0
            for other in range(others):
                for particle in range(count):
                    predicted[particle] += gains[offset[np.uint64(other * count + particle)]]
            level, closest, residuals = levels[measured[run, index] >> 16], int32(2**31 - 1), 0
            for particle in range(count):
                residual = int32(levels[predicted_bits[particle] >> uint32(16)] - level)
                squared[particle] = residual * residual
                closest, residuals = min(closest, squared[particle]), residuals + residual
            total, sharp, last = 0, np.float32(precision) / squared_residuals[run, index], np.float32(len(weights) - 1)
            for particle in range(count):
                total += weights[uint32(min(np.float32(int32(squared[particle] - closest)) * sharp, last))]
                running[particle] = total
            _choose_parents(running, bits, parent)
            spread = 0
            for other in range(others):
                first = np.uint64(other * count)
                for particle in range(count):
                    cloud[first + np.uint64(particle)] = moved[first + parent[particle]]
                sum_x, sum_y, squares = 0, 0, 0
                for particle in range(count):
                    packed = cloud[first + np.uint64(particle)]
                    x, y = int32(packed >> int32(16)), int32(packed & int32(0xFFFF))
                    sum_x, sum_y, squares = sum_x + x, sum_y + y, squares + int32(x * x + y * y)
                mean[run, index, other, 0] = int((2 * sum_x + count) / (2 * count))
                mean[run, index, other, 1] = int((2 * sum_y + count) / (2 * count))
                spread += count * squares - sum_x * sum_x - sum_y * sum_y
            variance[run, index], mean_residual = spread, np.float32(residuals) / np.float32(count)
            if running_spread:
                squared_residuals[run, index] += mean_residual * mean_residual
    return mean.reshape((*arss_mw.shape, others, 2)), variance.reshape(arss_mw.shape)


@kernel
def most_confident(others: Array, doubt: Array, own: Array) -> tuple[Array, Array]:
    runs, streams, agents = doubt.shape
    position, is_sender = np.empty(own.shape, np.int64), np.empty(doubt.shape, np.bool_)
    for run in prange(runs):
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
