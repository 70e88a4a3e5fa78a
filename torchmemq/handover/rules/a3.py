"""The standard handover rule, event A3, with the margin, time to trigger and filter that cost least on the training logs."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from pydantic import Field
from torch import Tensor

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.search import Point
from torchmemq.handover.drives import Drives
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.learning.load_tuning import tuned_once
from torchmemq.handover.policies.base import MARGINS_DB, TRIGGER_STEPS, A3Policy
from torchmemq.handover.rules.base import TensorRule
from torchmemq.handover.signs import FILTER_WEIGHTS, Signs
from torchmemq.runs.interfaces import Grid


class FilteredSettings(Named):
    """What is left at ``None`` is tuned."""

    trigger_steps: int | None = Field(None, ge=1)
    filter_weight: float | None = Field(None, gt=0, le=1)


class A3Settings(FilteredSettings):
    margin_db: float | None = Field(None, ge=0)


class Trials(NamedTuple):
    """Every setting of the grid, with ``totals[setting]``: its summed cost without handovers, and its handovers."""

    policies: list[A3Policy]
    totals: Tensor

    def best(self, handover_cost: float) -> A3Policy:
        return self.policies[int((self.totals[:, 0] + handover_cost * self.totals[:, 1]).argmin())]


def axis(given: Any, grid: tuple[Any, ...]) -> tuple[Any, ...]:
    return grid if given is None else (given,)


def grid_under_load(
    fixed: FilteredSettings, margins: Sequence[float], weights: Sequence[float], leaders: bool | None
) -> Grid:
    return {
        "margin": margins,
        "load_weight": weights,
        "trigger": axis(fixed.trigger_steps, TRIGGER_STEPS),
        "filter": axis(fixed.filter_weight, (1.0, *FILTER_WEIGHTS)),
        "leaders": axis(leaders, (True, False)),
    }


def a3_at(point: Point) -> A3Policy:
    return A3Policy(point["margin"], point["trigger"], point["filter"])


def trials(signs: Signs, cost: Tensor, fixed: A3Settings) -> Trials:
    points = list(itertools.product(axis(fixed.margin_db, MARGINS_DB), axis(fixed.trigger_steps, TRIGGER_STEPS)))
    margins = torch.tensor([float(margin) for margin, _ in points])
    triggers = torch.tensor([steps for _, steps in points])
    policies, totals = [], []
    for weight in axis(fixed.filter_weight, (1.0, *FILTER_WEIGHTS)):
        score = A3Policy(filter_weight=weight).terms(signs).score
        totals.append(SCANS.totals(signs.user, signs.before, score, cost, margins, triggers))
        policies += [A3Policy(*point, weight) for point in points]
    return Trials(policies, torch.cat(totals))


def tuned_a3(drives: Drives, fixed: A3Settings | None = None) -> A3Policy:
    """The trials are made once: for the rule itself, for those that build on it, and for any handover cost."""
    fixed = (fixed or A3Settings(name="")).model_copy(update={"name": "a3"})
    if drives.shared:
        grid = grid_under_load(fixed, axis(fixed.margin_db, MARGINS_DB), (0.0,), leaders=False)
        return cast(A3Policy, tuned_once(drives, fixed, grid, a3_at).alone)
    tuning = drives.for_tuning()
    return drives.remembered(fixed, lambda: trials(tuning.signs, tuning.cost, fixed)).best(drives.handover_cost)


class A3(TensorRule):
    Settings = A3Settings

    def policy_for(self, drives: Drives) -> A3Policy:
        return tuned_a3(drives, self.settings)

    def measures(self) -> dict[str, float]:
        return {f"a3_{name}": getattr(self.policy, name) for name in ("margin_db", "trigger_steps", "filter_weight")}


RULE = A3
