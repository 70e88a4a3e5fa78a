"""Tunes a rule for users who share the cells, by what they pay when all of them follow it."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmemq.envs.logs.costs import prices, sharing_cost
from torchmemq.envs.logs.drives import Drives
from torchmemq.envs.logs.problem import Split, total_cost
from torchmemq.policies.handover import CausalPolicy, Terms
from torchmemq.policies.load import LoadPolicy, share
from torchmemq.settings.search import Point, search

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


def tuned_on(
    split: Split,
    handover_cost: float,
    rule: Hashable,
    grid: Mapping[str, Sequence[Any]],
    make: Callable[[Point], CausalPolicy],
) -> LoadPolicy:
    """``tuned_under_load`` on a split's tuning drives, once for each ``rule`` and handover cost."""
    if (key := (rule, handover_cost)) not in split.memo:
        split.memo[key] = tuned_under_load(*split.tuning, handover_cost, grid, make)
    return split.memo[key]
