"""Numba kernels for ``kernels.sums``."""

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, filling, in_place


@in_place
def _sum_rows(rows: Array, out: Array) -> None:
    for row in range(len(rows)):
        total = rows.dtype.type(0)
        for column in range(rows.shape[1]):
            total += rows[row, column]
        out[row] = total


def sum_in_order(terms: Array) -> Array:
    """Reshaped here, so that one kernel serves every number of dimensions."""
    out = np.empty(terms.shape[:-1], terms.dtype)
    _sum_rows(np.ascontiguousarray(terms).reshape(out.size, terms.shape[-1]), out.reshape(-1))
    return out


@filling(lambda tables, seen: (np.zeros((len(tables), 1, *tables.shape[2:]), tables.dtype),))
def mean_squares(tables: Array, seen: Array, out: Array) -> None:
    runs, pairs, agents, count = tables.shape
    real = tables.dtype.type
    for job in range(runs * agents):
        run, agent = divmod(job, agents)
        own, counted = tables[run, :, agent], seen[run, :, agent % seen.shape[2], 0]
        for n in range(1, count):
            total, size = 0.0, 0
            for pair in range(pairs):
                difference = own[pair, n] - own[pair, 0]
                total, size = total + difference * difference * counted[pair], size + counted[pair]
            out[run, 0, agent, n] = real(total) / real(max(size, 1))
