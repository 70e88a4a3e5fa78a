"""Cuts each dimension of a ``Box`` into bins."""

import bisect
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from torchmemq.core.settings.errors import InputError

DEFAULT_BINS, MOST_BINS = 10, 2**16
MAX_ELEMENTS, MOST_EXACT = 2**24, 2**20
"""The limit of a space's size, and the size up to which each whole number of a ``Box`` is told apart by default."""
OPEN = 1e30
"""A bound of this size or more is none."""
INTEGER_LIMITS = (-(2**63), -(2**31), 2**31 - 1, 2**32 - 1, 2**63 - 1, 2**64 - 1)
"""An integer ``Box`` that was made with an infinite bound has one of these in its place."""
Bins = int | Sequence[int | Sequence[float]] | None
"""A count for all dimensions; or for each, a count or the rising values at which it is cut."""
Edges = tuple[float, ...]
"""One dimension's lower bound, cuts and upper bound."""


class Whole(NamedTuple):
    """A part that takes ``size`` whole numbers, from ``start`` on."""

    size: int
    start: int


class Range(NamedTuple):
    """A dimension of a ``Box``."""

    low: float
    high: float
    is_whole: bool

    @property
    def whole_numbers(self) -> float:
        """Count the whole numbers within the bounds. Unless both bounds are whole, that is taken to be infinite."""
        are_whole = max(-self.low, self.high) < OPEN and self.low % 1 == 0 == self.high % 1
        return int(self.high) - int(self.low) + 1 if are_whole else math.inf

    def opened(self) -> "Range":
        """Return the range without the bounds that are only the limits of its integer type."""
        if not self.is_whole or self.whole_numbers <= MAX_ELEMENTS:
            return self
        low, high = (math.copysign(math.inf, bound) if bound in INTEGER_LIMITS else bound for bound in self[:2])
        return Range(low, high, is_whole=True)


def cut(parts: Sequence[Whole | Range], bins: Bins, what: str, exact_integers: bool) -> list[Whole | Edges]:
    """Cut each ``Range`` into bins. With ``exact_integers``, one that gets a bin for each whole number becomes ``Whole``."""
    ranges = [part.opened() if exact_integers else part for part in parts if isinstance(part, Range)]
    if bins is None:
        bins = _default_bins(ranges, math.prod(part.size for part in parts if isinstance(part, Whole)), exact_integers)
    each: Any = bins if np.iterable(bins) else [bins] * len(ranges)
    if ranges and len(each) != len(ranges):
        raise InputError(f"{what} has {len(ranges)} real dimensions, and bins={bins}. Give one count, or one for each.")

    def of_range(span: Range, asked: Any) -> Whole | Edges:
        if exact_integers and span.is_whole and isinstance(asked, int | np.integer) and asked >= span.whole_numbers:
            return Whole(int(span.whole_numbers), int(span.low))
        return _edges(span, asked, what)

    of_ranges = iter([of_range(span, asked) for span, asked in zip(ranges, each, strict=False)])
    return [part if isinstance(part, Whole) else next(of_ranges) for part in parts]


def _default_bins(ranges: Sequence[Range], other_elements: int, exact_integers: bool) -> list[Any]:
    """Tell all integers apart if they are few enough, and else take ten bins for each dimension.

    Where even those are too many, real dimensions with a few whole numbers get a bin for each. Grid worlds have such.
    """

    def elements(counts: Sequence[float]) -> float:
        return other_elements * math.prod(counts)

    exact = [span.whole_numbers if span.is_whole and span.whole_numbers < math.inf else DEFAULT_BINS for span in ranges]
    if exact_integers and elements(exact) <= MOST_EXACT:
        return exact
    if elements([min(DEFAULT_BINS, count) for count in exact]) <= MAX_ELEMENTS:
        return [DEFAULT_BINS] * len(ranges)
    return [
        np.arange(span.low + 0.5, span.high).tolist()
        if not span.is_whole and 1 < span.whole_numbers < DEFAULT_BINS
        else DEFAULT_BINS
        for span in ranges
    ]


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
    if span.is_whole:
        first = low + 1 if low > -OPEN else high - asked + 1 if high < OPEN else 1.5 - (asked + 1) // 2
        return (low, *(first + step for step in range(asked - 1)), high)
    # Without a bound there is no scale, so these are the quantiles of a standard normal, or of its one side.
    shares = np.arange(1, asked) / asked
    if min(-low, high) == OPEN:
        return (low, *map(NormalDist().inv_cdf, shares), high)
    steps = [NormalDist().inv_cdf((1 + share) / 2) for share in shares]
    return (low, *([low + step for step in steps] if high == OPEN else [high - step for step in reversed(steps)]), high)


def about_cuts(parts: Sequence[Whole | Range], edges: Sequence[Edges], bins: Bins, setting: str) -> str:
    """Return a warning of the cuts that the user may not expect, which is empty if there are none."""
    if np.iterable(bins):
        return ""
    dimensions: dict[str, list[int]] = {}
    for number, (part, of_part) in enumerate(zip(parts, edges, strict=True)):
        if isinstance(part, Range) and of_part and (remark := _about_one(part, of_part, bins)):
            dimensions.setdefault(remark, []).append(number)
    remarks = [f"The dimensions {numbers} {remark}." for remark, numbers in dimensions.items()]
    return " ".join([*remarks, f"For other cuts, list them in {setting}."]) if remarks else ""


def _about_one(span: Range, edges: Edges, bins: Bins) -> str:
    count = len(edges) - 1
    if max(-edges[0], edges[-1]) == OPEN:
        if span.is_whole:
            return f"have no bound, so only {count} whole numbers are told apart, and the rest join the nearest"
        return "have no bound, so they are cut as for a standard normal variable"
    if bins is None and span.is_whole and count < span.whole_numbers:
        return f"have too many whole numbers to tell apart, and get {count} bins"
    if bins is None and not span.is_whole and 1 < count < DEFAULT_BINS:
        return f"get a bin for each whole number, since {DEFAULT_BINS} bins each would be too many"
    return ""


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
