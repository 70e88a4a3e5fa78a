"""What a leader knows of a network, and the interference that it predicts from that."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.constants import constant
from torchmemq.qlearning.kernels import radio
from torchmemq.qlearning.kernels.tables import at_entries


class RadioPlan(NamedTuple):
    """A radio plan is all that a leader knows of a network before it learns. It holds no cost, and no station's position."""

    station: Tensor
    """``[run, cell, action]``: the station that an action joins, or −1 for none."""
    valid: Tensor
    one_channel: bool
    """Whether all stations share one channel. Otherwise each has its own."""
    gain_mw: Tensor
    """``[|Δx|, |Δy|]``: what one TX hears of another. Its shape is the grid's."""
    points_m: Tensor
    """``[cell, 2]``, in float64 on the CPU."""
    states_per_cell: int
    serving_slots: int


def bin_edges_mw(device: torch.device) -> Tensor:
    return constant(radio.BIN_EDGES_MW, torch.float32, device)


@functools.lru_cache(8)
def _positions(width: int, height: int, device: torch.device) -> Tensor:
    return torch.cartesian_prod(torch.arange(width, device=device), torch.arange(height, device=device))


def bin_on_link(plan: RadioPlan, cell: Tensor, link: Tensor) -> Tensor:
    """Return the bin of the ARSS that each TX would hear on its ``link``, which is ``cell·actions + action``."""
    position = _positions(*plan.gain_mw.shape, cell.device).index_select(0, cell.flatten()).view(*cell.shape, 2)
    channel = torch.zeros_like(cell) if plan.one_channel else at_entries(plan.station, link)
    heard_mw = radio.interference(position, plan.gain_mw, channel)
    return torch.bucketize(heard_mw, bin_edges_mw(cell.device), right=True)


def heard_bin(plan: RadioPlan, state: Tensor, action: Tensor) -> Tensor:
    """Return a network's context: the bin of the ARSS that a joint action would leave on each TX's channel."""
    cell = state.clamp(min=0) // plan.states_per_cell
    return bin_on_link(plan, cell, torch.add(action, cell, alpha=plan.valid.shape[-1]))
