"""A cost as a sum of terms: a slope for each part, a table over each part, and a table over each two."""

import math
from itertools import combinations

import torch
from torch import Tensor

from torchmemq.qlearning.cousins.ridge import ridge

LEVELS_ALONE, LEVELS_IN_A_PAIR = 24, 8
MAX_TERMS, MAX_ROWS = 600, 10_000


def coarsened(size: int, levels: int, device: torch.device) -> Tensor:
    """Maps ``size`` values to at most so many levels. Those near the ends keep their own, since limits matter most."""
    value = torch.arange(size, device=device)
    if size <= levels:
        return value
    ends = 3
    middle = ends + (value - ends) * (levels - 2 * ends) // (size - 2 * ends)
    return torch.where(value < ends, value, torch.where(value >= size - ends, value - size + levels, middle))


class PartCosts:
    """A regression of costs on ``x[row, part]``, whose last part is the action.

    Rows are distinct pairs, with their mean ``cost``.

    It works in float64 on the CPU, and answers on the device that it is asked on.
    """

    def __init__(self, sizes: tuple[int, ...], x: Tensor, cost: Tensor, count: Tensor, variance: Tensor) -> None:
        self._sizes, parts, device = sizes, range(len(sizes)), x.device
        x, cost, count, variance = (part.cpu() for part in (x, cost, count, variance))
        self._alone, self._paired = (
            [coarsened(size, levels, x.device) for size in sizes] for levels in (LEVELS_ALONE, LEVELS_IN_A_PAIR)
        )
        self._tables = [(part,) for part in parts] + sorted(combinations(parts, 2), key=lambda two: -two[1])
        ends = torch.tensor([self._entries(table) for table in self._tables]).cumsum(0)
        self._tables = self._tables[: max(len(sizes), int((ends <= MAX_TERMS).sum()))]

        lengths = torch.tensor([1] * (1 + len(sizes)) + [self._entries(table) for table in self._tables])
        group, count = torch.repeat_interleave(lengths), count.double()
        self._first = (lengths.cumsum(0) - lengths)[1 + len(sizes) :]
        self._mean = (cost.double() * count).sum() / count.sum()
        rows = count.argsort(descending=True, stable=True)[:MAX_ROWS]
        fit = ridge(
            *self._features(x[rows]), cost[rows] - self._mean, self._precision(x, count, variance.double())[rows], group
        )
        self._terms = fit.terms
        self.held_out = self.of(x).index_put((rows,), (self._mean + fit.held_out).float()).to(device)

    def _entries(self, table: tuple[int, ...]) -> int:
        most = LEVELS_ALONE if len(table) == 1 else LEVELS_IN_A_PAIR
        return math.prod(min(self._sizes[part], most) for part in table)

    def _features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the terms that each row has, and their factors: a constant, the parts from −1 to 1, and each table's entry."""
        slopes = torch.nn.functional.pad((2 * x.double() + 1) / x.new_tensor(self._sizes) - 1, (1, 0), value=1.0)
        entries = [
            self._alone[table[0]][x[:, table[0]]]
            if len(table) == 1
            else self._paired[table[0]][x[:, table[0]]] * min(self._sizes[table[1]], LEVELS_IN_A_PAIR)
            + self._paired[table[1]][x[:, table[1]]]
            for table in self._tables
        ]
        of_slopes = torch.arange(slopes.shape[1], device=x.device).expand_as(slopes)
        term = torch.cat([of_slopes, torch.stack(entries, dim=-1) + self._first], dim=-1)
        return term, torch.nn.functional.pad(slopes, (0, len(entries)), value=1.0)

    def _precision(self, x: Tensor, count: Tensor, variance: Tensor) -> Tensor:
        """Estimate the precision of each mean cost. The noise is taken to be a product of one factor for each part."""
        squares, freedom = variance * count, count - 1
        typical = squares.sum() / freedom.sum().clamp(min=1)
        if not typical > 0:
            return torch.ones_like(count)
        noise = typical.expand_as(count)
        for level in (alone[column] for alone, column in zip(self._alone, x.T, strict=True)):
            noise = noise * ((level.bincount(squares / noise) + 1) / (level.bincount(freedom) + 1))[level]
        return 1 / (noise / count + typical / 100)

    def of(self, x: Tensor) -> Tensor:
        term, factor = self._features(x.cpu())
        return (self._mean + (self._terms.take(term) * factor).sum(-1)).float().to(x.device)
