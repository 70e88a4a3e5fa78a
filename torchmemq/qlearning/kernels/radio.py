"""Moving transmitters, and summing over pairs of them. Radio terms are looked up in tables ``[|Δx|, |Δy|]``."""

import torch
from torch import Tensor

from torchmemq.core.kernels.constants import constant
from torchmemq.core.kernels.dispatch import primitive
from torchmemq.core.kernels.draws import uniform
from torchmemq.core.kernels.sums import sum_in_order

POWER_AT_ONE_METRE_MW = 0.1
FLOOR_EXPONENT, BINS = -22, 21
"""The leader's bins of ARSS. The first is for less than 2⁻²² mW, or −66 dBm, and each of the others is 3 dB wide."""
BIN_EDGES_MW = tuple(2.0 ** (FLOOR_EXPONENT + edge) for edge in range(BINS - 1))
MOVES = ((0, 1), (1, 0), (0, -1), (-1, 0), (0, 0))


def by_offset(table: Tensor, position: Tensor) -> Tensor:
    """Read a table by offsets, as ``[..., agent, agent]`` for grid positions ``[..., agent, 2]``."""
    offset = (position[..., :, None, :] - position[..., None, :, :]).abs()
    return table.take(torch.add(offset[..., 1], offset[..., 0], alpha=table.shape[1]))


def received_mw(distance_m: Tensor, exponent: float) -> Tensor:
    """Return what one TX hears of another."""
    # The paper's exponent needs no pow(), which is slow and rounds differently from one library to the next.
    loss = distance_m * distance_m * distance_m.sqrt() if exponent == 2.5 else distance_m**exponent
    return torch.full_like(loss, POWER_AT_ONE_METRE_MW) / loss


@primitive
def measure(
    position: Tensor,
    distance_m: Tensor,
    noise_m: float,
    exponent: float,
    edges_mw: Tensor,
    alert_bin: int,
    neighbours: int,
    keys: Tensor,
    first_step: int,
) -> tuple[Tensor, ...]:
    """Return what each TX measures at ``position[step, run, stream, agent, 2]``, with ranging noise.

    Returns:
        ``cell·bins + ARSS bin``; whether any TX is in ``alert_bin`` or above; the ARSS in mW; then the strongest
        ``neighbours`` TXs and their strengths in mW, strongest first.
    """
    distance = by_offset(distance_m, position)
    draws = uniform(keys, first_step, len(position), distance[0, 0].numel()).view(distance.shape)
    heard = received_mw((distance + (draws * 2 - 1) * noise_m).clamp(min=1.0), exponent)
    heard.diagonal(dim1=-2, dim2=-1).zero_()
    arss = sum_in_order(heard)
    strength, who = heard.sort(descending=True, stable=True) if neighbours else (heard, heard.long())
    level, cell = torch.bucketize(arss, edges_mw), position[..., 0] * distance_m.shape[1] + position[..., 1]
    return (
        cell * (len(edges_mw) + 1) + level,
        level.amax(-1) >= alert_bin,
        arss,
        who[..., :neighbours],
        strength[..., :neighbours],
    )


@primitive
def interference(position: Tensor, gain_mw: Tensor, channel: Tensor) -> Tensor:
    """Return the power that each TX gets from the others on its ``channel[run, batch, agent]``."""
    heard = by_offset(gain_mw, position) * (channel[..., :, None] == channel[..., None, :]) * (channel[..., None] >= 0)
    heard.diagonal(dim1=-2, dim2=-1).zero_()
    return sum_in_order(heard)


@primitive
def random_walk(position: Tensor, corner: Tensor, keys: Tensor, step: int, steps: int) -> Tensor:
    """Return ``position[run, stream, agent, 2]`` and the ``steps`` after it, between the origin and ``corner``."""
    way = ((uniform(keys, step, steps, position[0, ..., 0].numel()) * 2**24).long() * 5) >> 24
    moves = constant(MOVES, torch.long, keys.device)[way].view(steps, *position.shape)
    path, origin = [position], torch.zeros_like(corner)
    for move in moves:
        path.append((path[-1] + move).clamp(origin, corner))
    return torch.stack(path)
