"""95% intervals of a mean or a ratio over runs, or over drives."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

RESAMPLES = 2000
MOST_UNITS = 1000
"""More units are resampled in this many groups."""
_FEW_UNITS = 256


def _ends(value: float, draws: NDArray[Any], count: int) -> NDArray[Any]:
    widening = stdtrit(count - 1, 0.975) / ndtri(0.975) * np.sqrt(count / (count - 1))
    return value + (np.quantile(draws, [0.025, 0.975]) - value) * widening


def resampled(totals: NDArray[Any], statistic: Callable[[NDArray[Any]], NDArray[Any]]) -> dict[str, Any]:
    """The ``mean`` and ``ci95`` of a function of sums over units, such as a ratio. ``None`` where it has no value.

    ``totals`` is ``[unit, …]``, and ``statistic`` takes their sums as ``[draw, …]``.
    """
    count, flat = len(totals), totals.reshape(len(totals), -1).astype(float)
    if count > MOST_UNITS:
        flat = np.stack([flat[first::MOST_UNITS].sum(0) for first in range(MOST_UNITS)])
    times_drawn = np.random.default_rng(0).multinomial(len(flat), np.full(len(flat), 1 / len(flat)), RESAMPLES)
    times_drawn[0] = 1
    with np.errstate(all="ignore"):
        blocks = np.array_split(times_drawn, 1 + RESAMPLES * flat.shape[1] // 2**20)
        values = np.concatenate(
            [statistic((block.astype(float) @ flat).reshape(-1, *totals.shape[1:])) for block in blocks]
        )
    value, draws = float(values[0]), values[np.isfinite(values)]
    if not np.isfinite(value) or count < 2:
        return {"mean": round(value, 10) if np.isfinite(value) else None, "ci95": None}
    low, high = _ends(value, draws, count).tolist()
    return {"mean": round(value, 10), "ci95": [round(min(low, value), 10), round(max(high, value), 10)]}


def _resamples(count: int) -> Iterator[NDArray[Any]]:
    """How often each unit is drawn, in blocks ``[draw, unit]``."""
    generator, blocks = np.random.default_rng(0), -(-RESAMPLES * count // 2**22)
    for _ in range(blocks):
        drawn = generator.choice(count, (RESAMPLES // blocks, count))
        place = drawn + count * np.arange(len(drawn))[:, None]
        yield np.bincount(place.ravel(), minlength=drawn.size).reshape(drawn.shape).astype(float)


@functools.lru_cache(8)
def _few_resamples(count: int) -> list[NDArray[Any]]:
    """A report has hundreds of intervals over the same units."""
    return list(_resamples(count))


def mean_and_interval(
    values: Sequence[float], most: float = np.inf, weights: Sequence[float] | None = None
) -> tuple[float, tuple[float, float] | None]:
    """The mean and its percentile bootstrap interval, or ``None`` for a single run.

    A plain bootstrap is too narrow for a few runs, so it is widened by the ratio of Student's interval to the normal
    one. The interval of values that are all of one sign does not cross 0, and none goes past ``most``.
    """
    sample, count = np.asarray(values, dtype=float), len(values)
    weight = np.ones(count) if weights is None else np.asarray(weights, dtype=float)
    mean = float(np.average(sample, weights=weight))
    if count < 2:
        return mean, None
    if sample.min() == sample.max():
        return mean, (mean, mean)
    totals = np.stack([sample * weight, weight], axis=1)
    blocks = _few_resamples(count) if count <= _FEW_UNITS else _resamples(count)
    weighted, weights_drawn = np.concatenate([times_drawn @ totals for times_drawn in blocks]).T
    means = weighted / weights_drawn
    ends = _ends(mean, means, count)
    low, high = ends.clip(0 if sample.min() >= 0 else -np.inf, 0 if sample.max() <= 0 else most)
    return mean, (min(float(low), mean), max(float(high), mean))
