"""Where the stations are, and which of them a TX can choose at each point."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch, Generator
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.wireless.grid import Grid
from torchmemq.qlearning.envs.wireless.settings import WirelessSettings

MAX_DRAWN_STATIONS = 4_000_000
_DISTANCES_AT_ONCE = 2**22
_EDGE_M = 1e-9
"""A point on a station's circle is covered, whatever the rounding."""


class Coverage(NamedTuple):
    """The stations that cover each cell. Each field is ``[run, cell, action]``."""

    station: Tensor
    """The station that an action joins."""
    distance_m: Tensor
    valid: Tensor


def distances_m(points_m: Tensor, stations: Tensor) -> Tensor:
    """Return the distances ``[..., point, station]`` to ``stations[..., station, (x, y, radius)]``."""
    return torch.hypot(
        points_m[:, 0, None] - stations[..., None, :, 0], points_m[:, 1, None] - stations[..., None, :, 1]
    )


def covered(points_m: Tensor, stations: Tensor) -> Tensor:
    """Return ``[..., point]``: whether any station reaches each point."""
    return (distances_m(points_m, stations) <= stations[..., None, :, 2] + _EDGE_M).any(-1)


def coverage(grid: Grid, stations: Tensor, candidates: int | None) -> Coverage:
    """Action b joins station b; or, with fewer ``candidates`` than stations, the b-th nearest that covers the point.

    Where no station covers, the only valid action is 0, and its station is −1.
    """
    parts = []
    for points in grid.points_m().split(max(1, _DISTANCES_AT_ONCE // stations[..., 0].numel())):
        distance = distances_m(points, stations)
        valid = distance <= stations[:, None, :, 2] + _EDGE_M
        station = torch.arange(stations.shape[1]).expand_as(valid)
        if candidates is not None and candidates < stations.shape[1]:
            station = distance.masked_fill(~valid, torch.inf).argsort(stable=True)[..., :candidates]
        parts.append((station, distance.gather(-1, station).clamp(min=1.0), valid.gather(-1, station)))
    station, distance, valid = (torch.cat(pieces, dim=1) for pieces in zip(*parts, strict=True))
    outage = ~valid.any(-1)
    station[..., 0][outage], valid[..., 0][outage] = -1, True
    return Coverage(station, distance, valid)


def place_stations(settings: WirelessSettings, grid: Grid, batch: Batch) -> Tensor:
    """Place stations that cover every grid point, as ``[run, station, (x, y, radius)]`` in metres and float64."""
    points = grid.points_m()
    if settings.stations is None:
        keys = batch.generator("layout", every_phase=True).keys.cpu()
        return torch.stack([_draw(settings, grid, points, Generator(key)) for key in keys.split(1)])
    stations = torch.tensor(settings.stations, dtype=torch.float64)
    bare = points[~covered(points, stations)]
    if len(bare):
        raise InputError(
            f"env.stations: no station covers {len(bare)} of the {grid.cells} grid points, the first at "
            f"({bare[0, 0]:g}, {bare[0, 1]:g}) m. Widen a radius or add a station."
        )
    return stations.expand(batch.runs, -1, -1)


def _draw(settings: WirelessSettings, grid: Grid, points: Tensor, generator: Generator) -> Tensor:
    low, high = settings.radius_range_m
    bulk = max(16, 4096 // settings.nb)
    corners = points[[0, grid.height - 1, -grid.height, -1]]
    sparse = points[torch.linspace(0, grid.cells - 1, min(grid.cells, 64)).long()]
    for attempt in range(MAX_DRAWN_STATIONS // (bulk * settings.nb)):
        cell = generator.integers(grid.cells, 2 * attempt, bulk, settings.nb)[0]
        radius = low + (high - low) * generator.uniform(2 * attempt + 1, bulk, settings.nb, 1)[0].double()
        layouts = torch.cat([points[cell], radius], dim=-1)[(cell.sort().values.diff() > 0).all(-1)]
        # Nearly all layouts fail at a corner or one of a few points, which is far cheaper to see than the whole grid.
        for probes in (corners, sparse):
            layouts = layouts[covered(probes, layouts).all(-1)]
        for layout in layouts:
            if covered(points, layout).all():
                return layout
    raise InputError(
        f"env.nb={settings.nb}: no drawn layout with radii of {low:.3g} to {high:.3g} m covered the "
        f"{settings.size_m:g} m square from distinct points. Change env.nb or env.radius_m, or give env.stations."
    )
