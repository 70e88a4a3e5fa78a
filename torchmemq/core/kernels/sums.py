"""Sums in a fixed order, and the weights of an ensemble that follow from them."""

from typing import Literal

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import primitive


@primitive
def sum_in_order(terms: Tensor) -> Tensor:
    """The sum over a short last dimension, from left to right, so that every backend rounds alike."""
    total = torch.zeros_like(terms[..., 0])
    for term in terms.unbind(-1):
        total = total + term
    return total


@primitive
def mean_squares(tables: Tensor, seen: Tensor) -> Tensor:
    """The mean of (table − first table)² over the pairs that are ``seen``; see ``distance_weights``."""
    squares = ((tables - tables[..., :1]).square() * seen).cumsum(1)[:, -1:]
    return squares / seen.sum(1, keepdim=True).clamp(min=1)


def distance_weights(tables: Tensor, seen: Tensor, tau: float) -> Tensor:
    """wₙ ∝ 1 / (τ + RMS(Q⁽ⁿ⁾ − Q⁽¹⁾)).

    Args:
        tables: ``[run, pair, agent, environment]``, the real environment first.
        seen: ``[run, pair, agent, 1]``, false for padding.

    Returns:
        ``[run, 1, agent, environment]``.
    """
    closeness = tau / (tau + mean_squares(tables, seen).sqrt())
    return closeness / sum_in_order(closeness)[..., None]


def counts_by(group: Tensor, count: Tensor, groups: int) -> Tensor:
    """The sum of the whole numbers ``count`` in each group. ``bincount`` would give float64, which some devices lack."""
    return count.new_zeros(groups).index_add_(0, group, count)


def sums_by(group: Tensor, values: Tensor, groups: int = 0) -> Tensor:
    """Sum the real ``values`` of each group, for at least so many groups.

    On CUDA, ``bincount`` with weights raises an error in torch's deterministic mode.
    """
    if values.is_cpu:
        return group.bincount(values, groups)
    groups = max(groups, int(group.max()) + 1 if len(group) else 0)
    return values.new_zeros(groups).index_add_(0, group, values)


def row_of_each(group: Tensor, groups: int, which: Literal["first", "last"]) -> Tensor:
    """Return the first or the last row of each group. Rows are counted in int32, as Apple's GPUs compare no larger ones."""
    rows = torch.arange(len(group), dtype=torch.int32, device=group.device)
    reduction = "amin" if which == "first" else "amax"
    return rows.new_zeros(groups).scatter_reduce(0, group, rows, reduction, include_self=False).long()
