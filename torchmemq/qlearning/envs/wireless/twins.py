"""A simulator of a network that has its stations or its radio wrong."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Generator
from torchmemq.core.settings.base import Settings, parse
from torchmemq.qlearning.envs.wireless.layout import distances_m
from torchmemq.qlearning.envs.wireless.scene import Scene, bin_edges_mw
from torchmemq.qlearning.envs.wireless.settings import NonNegative


class TwinSettings(Settings):
    """The settings that a network's twin may get wrong.

    The grid and the coverage are the real ones, as they define the spaces.
    """

    station_error_m: NonNegative = 0.0
    """The root mean square of each station's displacement."""
    power_mw: float | None = None
    sigma: float | None = None
    modulation_k: float | None = None
    threshold_db: float | None = None
    cost: str | None = None
    cost_weights: tuple[float, float, float] | None = None


def twin_costs(real: Scene, changes: Mapping[str, Any], generator: Generator) -> Tensor:
    """Return a twin's costs ``[run, state, action]``, with the interference at the middle of each ARSS bin."""
    radio = parse(TwinSettings, changes, "cousins.twins").model_dump(exclude_none=True)
    error_m, device = radio.pop("station_error_m"), real.valid.device
    settings = parse(type(real.settings), real.settings.model_dump() | radio, "cousins.twins")
    draws = generator.uniform(0, real.stations.shape[1], 2).cpu().double()
    offset_m = torch.special.ndtri(draws.clamp(min=2**-25)) * error_m / math.sqrt(2)
    stations = real.stations + torch.nn.functional.pad(offset_m, (0, 1))
    distance_m = (
        distances_m(real.grid.points_m(), stations).to(device, torch.float32).gather(-1, real.station.clamp(min=0))
    )

    edges_mw = bin_edges_mw(real.settings)[0]
    bounds_mw = torch.cat([edges_mw[:1] / 3, edges_mw, edges_mw[-1:] * 3])
    heard_mw = (bounds_mw[1:] * bounds_mw[:-1]).sqrt().to(device, torch.float32)
    # The dimensions are run, cell, ARSS bin, serving slot and action.
    link = real.station[:, :, None, None], distance_m.clamp(min=1)[:, :, None, None]
    cost = Scene(settings, real.grid, real.stations, device).link_cost(*link, heard_mw[:, None, None])
    slot = torch.arange(real.serving_slots, device=device)
    action = torch.arange(cost.shape[-1], device=device)
    return (cost + settings.handover_cost * (slot[:, None] != action)).flatten(1, 3)
