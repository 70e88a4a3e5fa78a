"""Tunes a rule for users who share the cells, by what they pay when all of them follow it."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.settings.search import Point, search
from torchmemq.handover.costs import prices, sharing_cost
from torchmemq.handover.drives import Drives, total_cost
from torchmemq.handover.policies.base import CausalPolicy, Terms
from torchmemq.handover.policies.load import LoadPolicy, share

LOADS = 4096
"""How many prices such a rule keeps."""
_APART = ("margin", "trigger", "load_weight", "leaders")


def tuned_under_load(
    drives: Drives,
    cost: Tensor,
    handover_cost: float,
    grid: Mapping[str, Sequence[Any]],
    make: Callable[[Point], CausalPolicy],
    finish: Callable[[Point], CausalPolicy] | None = None,
) -> LoadPolicy:
    """``grid`` has a ``margin``, a ``trigger``, a ``load_weight`` on the true prices, ``leaders``, and what sets the scores.

    ``make`` builds the rule of a point, and ``finish`` that of the best, if it differs.
    """
    price, start = prices(sharing_cost(torch.arange(LOADS))), {name: grid[name][0] for name in _APART}

    @functools.lru_cache(maxsize=2)
    def score(**rest: Any) -> Tensor:
        return make(start | rest).terms(drives.signs).score

    def measure(point: Point) -> float:
        terms = Terms.of(
            score(**{name: point[name] for name in grid if name not in _APART}), point["margin"], point["trigger"]
        )
        slot = share(drives, terms, price * point["load_weight"], point["leaders"]).slot
        return float(total_cost(drives, cost, handover_cost, slot).cumsum(0)[-1])

    best = search(grid, measure, ("margin", "load_weight"), worthwhile=0).point
    return LoadPolicy((finish or make)(best), price * best["load_weight"], best["leaders"])


def tuned_once(
    drives: Drives, rule: Hashable, grid: Mapping[str, Sequence[Any]], make: Callable[[Point], CausalPolicy]
) -> LoadPolicy:
    """On the drives for tuning, once for each ``rule`` and handover cost."""
    tuning, handover_cost = drives.for_tuning(), drives.handover_cost
    return drives.remembered(
        (rule, handover_cost), lambda: tuned_under_load(tuning, tuning.cost, handover_cost, grid, make)
    )
