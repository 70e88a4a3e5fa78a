"""Cuts each dimension of a ``Box`` into bins."""

import bisect
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from torchmemq.core.settings.errors import InputError

DEFAULT_BINS, MOST_BINS = 10, 2**16
OPEN = 1e30
"""A bound of this size or more is none."""
Bins = int | Sequence[int | Sequence[float]] | None
"""A count for all dimensions; or for each, a count or the rising values at which it is cut."""
Edges = tuple[float, ...]
"""One dimension's lower bound, cuts and upper bound."""


class Range(NamedTuple):
    low: float
    high: float
    is_whole: bool


def edges_of(ranges: Sequence[Range], bins: Bins, what: str) -> list[Edges]:
    each: Any = [DEFAULT_BINS if bins is None else bins] * len(ranges) if not np.iterable(bins) else bins
    if ranges and len(each) != len(ranges):
        raise InputError(f"{what} has {len(ranges)} real dimensions, and bins={bins}. Give one count, or one for each.")
    return [_edges(span, asked, what) for span, asked in zip(ranges, each, strict=False)]


def _edges(span: Range, asked: Any, what: str) -> Edges:
    low = max(span.low - span.is_whole / 2, -OPEN)
    high = min(span.high + span.is_whole / 2, OPEN)
    if np.iterable(asked) and not isinstance(asked, str):
        edges = (low, *map(float, asked), high)
        if not (np.diff(edges) > 0).all():
            raise InputError(f"{what}: bins has the cuts {list(asked)}. They must rise, between {low:g} and {high:g}.")
        return edges
    if not isinstance(asked, int | np.integer) or not 1 <= asked <= MOST_BINS:
        raise InputError(f"{what}: bins has {asked!r}. Give a whole number from 1 to {MOST_BINS:,}, or a list of cuts.")
    if max(-low, high) < OPEN:
        count = min(asked, round(high - low)) if span.is_whole else asked if high > low else 1
        return tuple(np.linspace(low, high, count + 1).tolist())
    # Without a bound there is no scale, so these are the quantiles of a standard normal, or of its one side.
    shares = np.arange(1, asked) / asked
    if min(-low, high) == OPEN:
        return (low, *map(NormalDist().inv_cdf, shares), high)
    steps = [NormalDist().inv_cdf((1 + share) / 2) for share in shares]
    return (low, *([low + step for step in steps] if high == OPEN else [high - step for step in reversed(steps)]), high)


def about_open_ends(parts: Sequence[Edges], setting: str) -> str:
    """Return a warning if any part was cut without a scale."""
    if not (unbounded := [n for n, edges in enumerate(parts) if edges and max(-edges[0], edges[-1]) == OPEN]):
        return ""
    return (
        f"The dimensions {unbounded} have no bound, so they are cut as for a standard normal variable. "
        f"If their scale differs, list their cuts in {setting}."
    )


def bounds(edges: Edges) -> tuple[float, float]:
    """Return a part's lowest and highest value, with room for the rounding of float32."""
    return edges[0] - 1e-6 * abs(edges[0]), edges[-1] + 1e-6 * abs(edges[-1])


def bin_of(value: float, edges: Edges, element: Any) -> int:
    low, high = bounds(edges)
    if not low <= value <= high:
        raise InputError(f"{element} is outside its space: give a number from {edges[0]:g} to {edges[-1]:g}.")
    return bisect.bisect_right(edges, value, 1, len(edges) - 1) - 1


def centre(index: int, edges: Edges) -> float:
    """Return a bin's centre. For a bin with an open end, that is the value 1 beyond its other end."""
    low, high = edges[index : index + 2]
    if low == -OPEN and high == OPEN:
        return 0.0
    return high - 1 if low == -OPEN else low + 1 if high == OPEN else (low + high) / 2
