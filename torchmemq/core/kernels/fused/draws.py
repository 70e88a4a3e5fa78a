"""Numba kernels for ``kernels.draws``."""

from typing import Any

import numpy as np

from torchmemq.core.kernels.draws import FIRST_MULTIPLIER, GOLDEN, SECOND_MULTIPLIER
from torchmemq.core.kernels.fused.jit import Array, filling, helper

# Unsigned, because the compiler may assume that signed products never overflow.
_GOLDEN, _FIRST, _SECOND = (np.uint64(word + 2**64) for word in (GOLDEN, FIRST_MULTIPLIER, SECOND_MULTIPLIER))


@helper
def mix(word: Any) -> Any:
    bits = np.uint64(word)
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return np.int64(bits ^ (bits >> np.uint64(31)))


@helper
def random_bits(key: int, step: int, index: int) -> Any:
    return mix(np.uint64(key) + np.uint64((step << 32) + index) * _GOLDEN)


@helper
def high_bits(bits: int) -> int:
    return (bits >> 40) & 0xFFFFFF


@helper
def draw(key: int, step: int, index: int) -> Any:
    return np.float32(high_bits(random_bits(key, step, index))) * np.float32(2.0**-24)


@filling(lambda keys, first_step, steps, count: (np.empty((steps, len(keys), count), np.float32),))
def uniform(keys: Array, first_step: int, steps: int, count: int, out: Array) -> None:
    for job in range(steps * len(keys)):
        step, run = divmod(job, len(keys))
        for index in range(count):
            out[step, run, index] = draw(keys[run], first_step + step, index)
