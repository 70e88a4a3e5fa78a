"""Searches a grid of settings, one setting at a time."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

WORTHWHILE = 0.01
"""Measures within this share of each other are a tie, which the earlier values of the grid win."""
TOGETHER = ("learning.gamma", "learning.rate")
"""These change as a pair, since a small rate and a small discount can stand in for each other."""
Point = dict[str, Any]


class Found(NamedTuple):
    point: Point
    value: float
    tried: int


def search(
    grid: Mapping[str, Sequence[Any]],
    measure: Callable[[Point], float],
    together: Sequence[str] = TOGETHER,
    worthwhile: float = WORTHWHILE,
) -> Found:
    """From the first value of each setting, to a point that no change of one setting improves."""
    known: dict[tuple[Any, ...], float] = {}

    def value(point: Point) -> float:
        if (key := tuple(point.values())) not in known:
            known[key] = measure(point)
        return known[key]

    pair = [name for name in together if name in grid]
    point, moved = {name: values[0] for name, values in grid.items()}, True
    while moved:
        moved = False
        for names in [pair, *([name] for name in grid if name not in pair)]:
            others = [point | dict(zip(names, own, strict=True)) for own in product(*(grid[name] for name in names))]
            least = min(map(value, others))
            best = next(other for other in (point, *others) if value(other) <= least + worthwhile * abs(least))
            point, moved = best, moved or best is not point
    return Found(point, value(point), len(known))
