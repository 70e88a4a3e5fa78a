"""Breaks an oracle's ties by a rule, because the last digits of equal values differ between processors."""

from torch import Tensor


def first_of_the_best(costs: Tensor, tolerance: Tensor) -> Tensor:
    """Return the first action of ``costs[..., action]`` that is within ``tolerance[...]`` of the least."""
    is_best = costs <= (costs.amin(-1) + tolerance)[..., None]
    return is_best.byte().argmax(-1)
