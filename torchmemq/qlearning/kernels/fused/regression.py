"""Sums for regressions in float64, which are on the CPU whatever the device."""

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, filling, in_place, kernel
from torchmemq.core.kernels.threads import dealt


@dealt(0, 1, 2, 3, 4, 5, work=lambda *arguments: 20 * arguments[3].size)
@kernel
def accumulate(by_entry: Array, products: Array, entry: Array, feature: Array, cost: Array, weight: Array) -> None:
    for run in range(len(entry)):
        for sample in range(entry.shape[1]):
            sums, share, features = by_entry[run, entry[run, sample]], float(weight[run, sample]), feature[run, sample]
            sums[-2] += share * cost[run, sample]
            sums[-1] += share
            for first in features:
                if first >= 0:
                    sums[first] += share
                    products[run, first, -2] += share * cost[run, sample]
                    products[run, first, -1] += share
                    for second in features:
                        if second >= 0:
                            products[run, first, second] += share


@in_place
def add_products(gram: Array, feature: Array, value: Array, weight: Array) -> None:
    """Add Xᵀ·diag(weight)·X, where a row of X has ``value[row, k]`` at the places ``feature[row, k]``."""
    for row in range(len(feature)):
        for one in range(feature.shape[1]):
            line = gram[np.uint64(feature[row, one])]
            for other in range(feature.shape[1]):
                line[np.uint64(feature[row, other])] += value[row, one] * value[row, other] * weight[row]


@filling(lambda matrix, feature, value: (np.zeros(len(feature)),))
def quadratic_forms(matrix: Array, feature: Array, value: Array, forms: Array) -> None:
    """x·matrix·xᵀ for each such row x."""
    for row in range(len(feature)):
        for one in range(feature.shape[1]):
            line, total = matrix[np.uint64(feature[row, one])], 0.0
            for other in range(feature.shape[1]):
                total += line[np.uint64(feature[row, other])] * value[row, other]
            forms[row] += total * value[row, one]
