"""95% intervals of a mean over runs, or over drives."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri, stdtrit

RESAMPLES = 2000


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
    generator = np.random.default_rng(0)
    blocks = -(-RESAMPLES * count // 2**22)
    draws = (generator.choice(count, (RESAMPLES // blocks, count)) for _ in range(blocks))
    means = np.concatenate([np.average(sample[drawn], axis=1, weights=weight[drawn]) for drawn in draws])
    widening = stdtrit(count - 1, 0.975) / ndtri(0.975) * np.sqrt(count / (count - 1))
    ends = mean + (np.quantile(means, [0.025, 0.975]) - mean) * widening
    low, high = ends.clip(0 if sample.min() >= 0 else -np.inf, 0 if sample.max() <= 0 else most)
    return mean, (min(float(low), mean), max(float(high), mean))
