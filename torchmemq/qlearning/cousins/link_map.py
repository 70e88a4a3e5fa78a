"""Fits a value of links over a map, as a term for the interference, and bumps for its station.

The bumps are Gaussians of three widths, on grids over the area that the station covers. Each width gets the shrinkage
that the data ask for, as in ``ridge.py``. So a sample speaks for the points around it, and for far ones while it is alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

BUMPS_ALONG_A_SIDE = (2, 4, 8)
BUMPS_BY_WIDTH = [(count + 2) ** 2 for count in BUMPS_ALONG_A_SIDE]
ROUNDS = 4
ALIKE_SAMPLES = 10
"""A TX hears the same neighbours for many steps, so this many samples count as one."""


class MapFit(NamedTuple):
    of_link: Tensor
    """``[cell·actions + action]``."""
    of_level: Tensor
    held_out: Tensor
    """Each row's target, as the other links predict it."""


def _axes(place: Tensor) -> list[Tensor]:
    """Return, for each width, the bumps along x and along y: ``[link, 2, bump]``. Places lie in the unit square."""
    return [
        (-0.5 * (place[..., None] * count - (torch.arange(count + 2, device=place.device) - 0.5)).square()).exp()
        for count in BUMPS_ALONG_A_SIDE
    ]


def _bumps(place: Tensor) -> Tensor:
    return torch.cat([(axes[:, 0, :, None] * axes[:, 1, None]).flatten(1) for axes in _axes(place)], dim=1).double()


class _Station:
    """One station's ridge regression on its bumps. It is solved by its links, which are often the fewer.

    With Z the weighted bumps and Λ their prior variances over the noise, the terms are Λ·Zᵀ·(I + Z·Λ·Zᵀ)⁻¹·target.
    """

    def __init__(self, bumps: Tensor, sides: Tensor) -> None:
        """Take weighted bumps and sides, with a row for each link.

        More links than bumps are reduced to as many rows, by Z = Q·R.
        """
        self._basis = None
        if len(bumps) > bumps.shape[1]:
            gram = bumps.T @ bumps
            gram.diagonal().add_(1e-13 * gram.trace())
            reduced = torch.linalg.cholesky(gram, upper=True)
            self._basis = torch.linalg.solve_triangular(reduced, bumps, upper=True, left=False)
            bumps, sides = reduced, self._basis.T @ sides
        self._bumps, self._sides = bumps, sides
        self._overlaps = torch.stack(
            [of_width @ of_width.T for of_width in bumps.split(BUMPS_BY_WIDTH, dim=1)]
        ).flatten(1)

    def explained(self, prior: Tensor) -> Tensor:
        """Solve it under each width's ``prior``. Returns what the bumps explain of the sides' products."""
        system = (prior @ self._overlaps).view(len(self._bumps), -1)
        system.diagonal().add_(1)
        self._inverse = torch.cholesky_inverse(torch.linalg.cholesky(system)).T
        self._left = self._inverse @ self._sides
        return self._sides.T @ (self._sides - self._left)

    def terms(self, factors: Tensor) -> Tensor:
        """Return the terms divided by their priors, for the target that is the sides times these ``factors``."""
        return self._left @ factors @ self._bumps

    def freedom(self) -> Tensor:
        """Return the degrees of freedom that each width takes, divided by its prior."""
        return self._overlaps @ self._inverse.flatten()

    def leverage(self) -> Tensor:
        if self._basis is None:
            return 1 - self._inverse.diagonal()
        return ((self._basis - self._basis @ self._inverse) * self._basis).sum(-1)


class LinkMap:
    """The links of one run. A link is a cell and an action, and joins ``station[cell, action]``.

    It is fitted in float64 on the CPU, and answers on the device that it is asked on.
    """

    def __init__(self, points_m: Tensor, station: Tensor, valid: Tensor) -> None:
        station, valid = station.cpu(), valid.cpu()
        self._station = station.flatten() + 1
        self._stations = int(self._station.max()) + 1
        at_m = points_m.float().repeat_interleave(station.shape[1], dim=0)
        index = self._station[valid.flatten(), None].expand(-1, 2)
        covered_m = at_m[valid.flatten()]
        low, high = (
            at_m.new_zeros(self._stations, 2).scatter_reduce(0, index, covered_m, end, include_self=False)
            for end in ("amin", "amax")
        )
        side_m = (high - low).amax(-1, keepdim=True).clamp(min=1e-6)
        self._covered = [(valid.flatten() & (self._station == n)).nonzero()[:, 0] for n in range(self._stations)]
        self._place = ((at_m - low[self._station]) / side_m[self._station]).clamp(-1, 2)

    def fit(self, link: Tensor, level: Tensor, levels: int, target: Tensor, count: Tensor) -> MapFit:
        """Fit the map to rows that are each the mean of ``count`` samples at one link and one level of interference."""
        fit = self._fit(link.cpu(), level.cpu(), levels, target.cpu().double(), count.cpu().double())
        return MapFit._make(part.to(link.device) for part in fit)

    def _fit(self, link: Tensor, level: Tensor, levels: int, target: Tensor, count: Tensor) -> MapFit:
        ranked, of_row = (self._station[link] * len(self._station) + link).unique(return_inverse=True)
        links = ranked % len(self._station)
        stations, lengths = (ranked // len(self._station)).unique(return_counts=True)
        weight, bumps = of_row.bincount(count), _bumps(self._place[links])
        mean = (target * count).sum() / count.sum()
        by_level = (of_row * levels + level).bincount(count, len(links) * levels)
        target = target - mean
        # The last column is the target's, and those before it the levels'.
        sides = torch.cat([by_level.view(-1, levels), of_row.bincount(count * target)[:, None]], dim=1)
        root, members = weight.sqrt()[:, None], lengths.tolist()
        regressions = list(map(_Station, (bumps * root).split(members), (sides / root).split(members)))
        of_levels = torch.cat(
            [(level.bincount(count, levels) + 1e-6).diag(), level.bincount(count * target, levels)[:, None]], 1
        )
        group = torch.repeat_interleave(torch.tensor(BUMPS_BY_WIDTH))

        variance = (count * target.square()).sum() / count.sum() + 1e-12
        spread, noise = variance.expand(len(BUMPS_ALONG_A_SIDE)), ALIKE_SAMPLES * variance / 4
        for _ in range(ROUNDS):
            # Stations share only the levels, so each one's bumps are eliminated alone.
            prior = spread / noise
            system = of_levels - torch.stack([station.explained(prior) for station in regressions]).sum(0)[:-1]
            of_level = torch.linalg.solve(system[:, :-1], system[:, -1])
            factors = torch.cat([-of_level, of_level.new_ones(1)])
            terms = torch.stack([station.terms(factors) for station in regressions]) * prior[group]
            fitted = torch.cat(list(map(torch.mv, bumps.split(members), terms)))
            left = target - of_level[level] - fitted[of_row]
            freedom = torch.stack([station.freedom() for station in regressions]).sum(0) * prior
            noise = ALIKE_SAMPLES * ((count * left.square()).sum() / count.sum() + 1e-6 * variance)
            spread = group.bincount(terms.square().sum(0)) / freedom.clamp(min=1e-9)
            spread = spread.clamp(1e-9 * noise, 1e9 * noise / count.sum())
        of_level = of_level + mean

        leverage = torch.cat([station.leverage() for station in regressions]).clamp(0, 0.999)
        held_out = fitted - (of_row.bincount(count * left) / weight) * leverage / (1 - leverage)
        everywhere = self._of_links(terms.new_zeros(self._stations, len(group)).index_copy(0, stations, terms).float())
        return MapFit(everywhere, _filled(of_level, level).float(), (held_out[of_row] + of_level[level]).float())

    def _of_links(self, terms: Tensor) -> Tensor:
        total = torch.zeros_like(self._place[:, 0])
        for some, of_station in zip(self._covered, terms, strict=True):
            widths = of_station.split(BUMPS_BY_WIDTH)
            for axes, of_width in zip(_axes(self._place[some]), widths, strict=True):
                total[some] += ((axes[:, 0] @ of_width.view(axes.shape[-1], -1)) * axes[:, 1]).sum(-1)
        return total


def _filled(terms: Tensor, level: Tensor) -> Tensor:
    """Give each level that no row has the term of the next one that has."""
    seen, every = level.unique(), torch.arange(len(terms), device=level.device)
    return terms[seen[torch.searchsorted(seen, every).clamp(max=len(seen) - 1)]]
