"""The steps of the particle filter.

Particles are ``[run, filter, other TX, particle]``, each a grid position packed as ``x·2¹⁶ + y``. Levels are whole
numbers of 1/64 dB and weights whole numbers too, both from tables, so that every backend resamples alike.
"""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import primitive
from torchmemq.core.kernels.draws import high_bits, random_bits
from torchmemq.core.kernels.sums import sum_in_order

LEVELS_PER_DB = 64
WEIGHT_STEPS = 32
"""Entries of the weight table for each unit of log-likelihood."""
WORD = 0xFFFFFFFF


def level_table() -> Tensor:
    """Return the level of a positive float32 power, by its upper 16 bits: good to 0.02 dB."""
    middle = (torch.arange(0x7F80, dtype=torch.int32) << 16 | 0x8000).view(torch.float32)
    return (10 * LEVELS_PER_DB * middle.double().log10()).round().int()


def weight_table() -> Tensor:
    """Return the weight of a particle by how far its log-likelihood is below the best one's. The last is 0."""
    return (2**16 * (-torch.arange(12 * WEIGHT_STEPS, dtype=torch.float64) / WEIGHT_STEPS).exp()).int()


def _draws(bits: Tensor, others: int, count: int) -> Tensor:
    """32 bits for each particle of each filter, from a hash that is cheap in vector registers."""
    word = (bits[..., None] + torch.arange(others * count, device=bits.device) * 0x61C88647) & WORD
    word = ((word ^ (word >> 16)) * 0x7FEB352D) & WORD
    word = ((word ^ (word >> 15)) * 0x2C1B3C6D) & WORD
    return (word ^ (word >> 16)).view(*bits.shape, others, count)


def _pack(x: Tensor, y: Tensor, width: int, height: int) -> Tensor:
    return x.clamp(0, width - 1) << 16 | y.clamp(0, height - 1)


@primitive
def scatter(
    particles: Tensor, centre: Tensor, offsets: Tensor, width: int, height: int, keys: Tensor, step: int
) -> None:
    """Put each particle at ``centre[run, filter, other, 2]`` plus one of ``offsets``, kept on the grid."""
    _, filters, others, count = particles.shape
    point = (
        centre[..., None, :] + offsets[(_draws(random_bits(keys, step, filters), others, count) * len(offsets)) >> 32]
    )
    particles.copy_(_pack(point[..., 0], point[..., 1], width, height))


@primitive
def advance(
    particles: Tensor,
    own: Tensor,
    arss_mw: Tensor,
    squared_residuals: Tensor,
    precision: float,
    running_spread: bool,
    gain_mw: Tensor,
    levels: Tensor,
    weights: Tensor,
    move: bool,
    keys: Tensor,
    step: int,
) -> tuple[Tensor, Tensor]:
    """Move the particles by the random walk, weigh them by one measurement, and resample them systematically.

    Args:
        own, arss_mw: ``[run, stream, agent, …]``, the position and the measurement of each filter's TX.
        squared_residuals: ``[run, filter]``. ``precision`` over it is the steps of the weight table for each squared
            level of residual. With ``running_spread`` it grows by the square of the particles' mean residual.
            Where it is 0, nobody needs the filter's results, and the Numba kernel passes it over.

    Returns:
        The posterior mean, rounded to the grid, ``[run, stream, agent, other, 2]``; and the posterior variance summed
        over the others, in grid steps squared, times the squared particle count.
    """
    shape, own, arss_mw = arss_mw.shape, own.flatten(1, 2), arss_mw.flatten(1)
    sharpness = torch.full_like(squared_residuals, precision) / squared_residuals.clamp(min=1e-3)
    _, filters, others, count = particles.shape
    bits = random_bits(keys, step, filters)
    x, y = particles.long() >> 16, particles.long() & 0xFFFF
    if move:
        way = ((_draws(bits, others, count) >> 8) * 5) >> 24
        x = (x + (way == 1).long() - (way == 3).long()).clamp(0, gain_mw.shape[0] - 1)
        y = (y + (way == 0).long() - (way == 2).long()).clamp(0, gain_mw.shape[1] - 1)
    heard = gain_mw[(x - own[..., 0, None, None]).abs(), (y - own[..., 1, None, None]).abs()]
    predicted = sum_in_order(heard.transpose(-1, -2))
    residual = levels[predicted.view(torch.int32) >> 16] - levels[arss_mw.view(torch.int32) >> 16][..., None]
    excess = residual * residual - (residual * residual).amin(-1, keepdim=True)
    running = weights[(excess.float() * sharpness[..., None]).clamp(max=len(weights) - 1).long()].cumsum(-1)
    total = running[..., -1:]
    marks = torch.arange(count, device=bits.device) * total + ((high_bits(bits)[..., None] * total) >> 24)
    parent = torch.searchsorted(running * count, marks, right=True)[:, :, None].expand_as(x)
    x, y = x.gather(-1, parent), y.gather(-1, parent)
    particles.copy_(x << 16 | y)
    sums = torch.stack([x.sum(-1), y.sum(-1)], dim=-1)
    variance = count * (x * x + y * y).sum((-1, -2)) - (sums * sums).sum((-1, -2))
    if running_spread:
        squared_residuals += (residual.sum(-1).float() / torch.full_like(sharpness, count)).square()
    return ((2 * sums + count) // (2 * count)).view(*shape, others, 2), variance.view(shape)


@primitive
def follow(
    particles: Tensor,
    own: Tensor,
    arss_mw: Tensor,
    squared_residuals: Tensor,
    precision: Tensor,
    running_spread: bool,
    gain_mw: Tensor,
    levels: Tensor,
    weights: Tensor,
    move: bool,
    keys: Tensor,
    step: int,
) -> tuple[Tensor, Tensor]:
    """Call ``advance`` for several steps, which ``own``, ``arss_mw`` and the results have after the run.

    There is a ``precision`` for each step, and ``move`` is that of the first.
    """
    shared = running_spread, gain_mw, levels, weights
    found = [
        advance(particles, own[:, n], arss_mw[:, n], squared_residuals, sharp, *shared, move or n > 0, keys, step + n)
        for n, sharp in enumerate(precision.tolist())
    ]
    return torch.stack([mean for mean, _ in found], dim=1), torch.stack([variance for _, variance in found], dim=1)


@primitive
def most_confident(others: Tensor, doubt: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """Return the estimate of the first TX with the least ``doubt[run, stream, agent]``.

    Returns:
        All positions ``[run, stream, agent, 2]``: the sender's ``own``, and its estimate of the ``others``. Then which
        TX the sender is, as a mask ``[run, stream, agent]``.
    """
    sender, agent = doubt.argmin(-1, keepdim=True), torch.arange(doubt.shape[-1], device=doubt.device)
    estimate = others.take_along_dim(sender[..., None, None], dim=2)[:, :, 0]
    slot = (agent - (agent >= sender).long()).clamp(min=0)
    is_sender = agent == sender
    return torch.where(is_sender[..., None], own, estimate.take_along_dim(slot[..., None], dim=2)), is_sender
