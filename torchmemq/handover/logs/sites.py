"""A PCI names a cell only within its district. One that is heard in two distant places is two cells."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmemq.handover.drives import Drives
from torchmemq.handover.portable import in_space

_LATER_SITE = re.compile(r" \(site \d+\)$")


def logged_name(cell: str) -> str:
    """As the logs have it."""
    return _LATER_SITE.sub("", cell)


def _site_name(name: str, site: int) -> str:
    return f"{name} (site {site + 1})" if site else name


def split_reused(drives: Drives, *, degrees: bool, apart_m: float) -> Drives:
    """Each group of places where a name is heard, with no gap wider than about ``apart_m``, becomes a cell."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    point_m = in_space(drives.position.numpy(), degrees=degrees)
    placed = np.flatnonzero(~np.isnan(point_m[:, 0]))
    if not len(placed) or np.linalg.norm(np.ptp(point_m[placed], axis=0)) < apart_m:
        return drives
    side_m = apart_m / 4
    cubes = np.floor(point_m[placed] / side_m)
    enters = np.append(True, np.diff(cubes, axis=0).any(-1))
    cubes, cube_of_visit = np.unique(cubes[enters], axis=0, return_inverse=True)
    # A step without a fix counts as where the user last was.
    cube = cube_of_visit.ravel()[(np.searchsorted(placed[enters], np.arange(len(drives)), side="right") - 1).clip(0)]
    cell = np.column_stack([drives.cell.numpy(), drives.logged.numpy()])
    is_real = cell >= 0
    units, unit = np.unique((cell * len(cubes) + cube[:, None])[is_real], return_inverse=True)
    cell_of_unit, cube_of_unit = np.divmod(units, len(cubes))
    points = np.column_stack([cubes[cube_of_unit] * side_m, cell_of_unit * 2 * apart_m])
    links = KDTree(points).query_pairs(apart_m, output_type="ndarray")
    graph = coo_array((np.ones(len(links)), links.T), shape=(len(units), len(units)))
    site_of_unit = connected_components(graph, directed=False)[1]

    names, sites_so_far = list(drives.cell_names), dict[int, int]()
    uses = np.bincount(site_of_unit[unit])
    cell_of_site = np.zeros(len(uses), int)
    cell_of_site[site_of_unit] = cell_of_unit
    for site in np.argsort(-uses, kind="stable").tolist():
        number = int(cell_of_site[site])
        sites_so_far[number] = sites_so_far.get(number, 0) + 1
        if sites_so_far[number] > 1:
            cell_of_site[site] = len(names)
            names.append(_site_name(names[number], sites_so_far[number] - 1))
    cell[is_real] = cell_of_site[site_of_unit[unit]]
    candidates, logged = torch.from_numpy(cell[:, :-1].copy()), torch.from_numpy(cell[:, -1].copy())
    return replace(drives, cell_names=names, cell=candidates, logged=logged)


def boxes_of(drives: Drives, *, degrees: bool) -> Tensor:
    """``[cell, 2, 3]``: the least and the greatest point ``in_space`` at which each was heard. Zeros if at none."""
    position = drives.position if drives.degrees is None else drives.degrees
    point_m = torch.from_numpy(in_space(position.numpy(), degrees=degrees))
    step, slot = ((drives.cell >= 0) & ~point_m[:, :1].isnan()).nonzero(as_tuple=True)
    cell, nowhere = drives.cell[step, slot, None].expand(-1, 3), torch.zeros(len(drives.cell_names), 3).double()
    corners = [nowhere.scatter_reduce(0, cell, point_m[step], end, include_self=False) for end in ("amin", "amax")]
    return torch.stack(corners, dim=1)


class KnownSites:
    """Where training heard each of its cells, so that the cells of other logs can be told from them."""

    def __init__(self, names: Sequence[str], boxes: Tensor, apart_m: float) -> None:
        self._apart_m = apart_m
        self._sites: dict[str, dict[str, NDArray[np.float64]]] = {}
        for name, box in zip(names, boxes.numpy(), strict=True):
            self._sites.setdefault(logged_name(name), {})[name] = box

    def name_at(self, name: str, box: NDArray[np.float64]) -> str:
        """Training's name for a cell that is heard in this box, or one that training does not have."""
        sites = self._sites.get(logged_name(name))
        if not sites:
            return name

        def gap_m(site: str) -> float:
            known = sites[site]
            gaps = np.maximum(known[0] - box[1], box[0] - known[1]).clip(0)
            return float(np.linalg.norm(gaps)) if known.any() and box.any() else 0.0

        nearest = min(sites, key=gap_m)
        return nearest if gap_m(nearest) <= self._apart_m else _site_name(logged_name(name), len(sites))

    def named(self, drives: Drives, *, degrees: bool) -> Drives:
        boxes = boxes_of(drives, degrees=degrees).numpy()
        names = [self.name_at(name, box) for name, box in zip(drives.cell_names, boxes, strict=True)]
        return replace(drives, cell_names=names).numbered_as([])
