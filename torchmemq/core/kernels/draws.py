"""Counter-based random numbers: SplitMix64 (Steele, Lea and Flood, 2014) at position ``step·2³² + index``."""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import primitive

GOLDEN = 0x9E3779B97F4A7C15 - 2**64
FIRST_MULTIPLIER = 0xBF58476D1CE4E5B9 - 2**64
SECOND_MULTIPLIER = 0x94D049BB133111EB - 2**64


def _shift(bits: Tensor, by: int) -> Tensor:
    return (bits >> by) & ((1 << (64 - by)) - 1)


def mix(bits: Tensor) -> Tensor:
    """Scramble 64-bit words, one to one."""
    bits = (bits ^ _shift(bits, 30)) * FIRST_MULTIPLIER
    bits = (bits ^ _shift(bits, 27)) * SECOND_MULTIPLIER
    return bits ^ _shift(bits, 31)


def random_bits(keys: Tensor, step: int | Tensor, count: int) -> Tensor:
    """64 random bits for each of ``count`` places: ``[run, count]``, or ``[step, run, count]`` for ``[step, 1, 1]``."""
    return mix(keys[:, None] + (torch.arange(count, device=keys.device) + (step << 32)) * GOLDEN)


def high_bits(bits: Tensor) -> Tensor:
    """The 24 bits that a uniform draw is made of."""
    return _shift(bits, 40)


def low_bits(bits: Tensor) -> Tensor:
    """24 more, independent of ``high_bits``."""
    return bits & 0xFFFFFF


@primitive
def uniform(keys: Tensor, first_step: int, steps: int, count: int) -> Tensor:
    """Uniform in [0, 1): ``[step, run, count]``."""
    step = torch.arange(first_step, first_step + steps, device=keys.device)[:, None, None]
    return high_bits(random_bits(keys, step, count)).float() * 2.0**-24
