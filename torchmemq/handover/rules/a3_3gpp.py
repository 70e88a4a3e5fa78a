"""One A3 setting in the values that a base station accepts: that which costs least on the training drives."""

import itertools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch

from torchmemq.core.settings.base import Named
from torchmemq.handover.drives import Drives
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.policies.standard import StandardPolicy
from torchmemq.handover.rules.base import TensorRule
from torchmemq.handover.standard import (
    ALLOWED,
    USUAL_FILTER,
    USUAL_HYSTERESIS_DB,
    A3Setting,
    A3Values,
    filter_weight,
    trigger_steps,
)
from torchmemq.runs.interfaces import Need

BLUR_DB, USUAL_MARGIN_DB = 1.0, 16.0
"""Costs are averaged over margins this near, since one by one they are rough. Larger margins are tried only if need be."""
TIE = 0.002
"""Among filters whose costs differ by less than this share, the one nearest to the usual is taken."""
ABOUT_AS_GOOD = 0.02
"""Settings whose costs lie within this share of the least tie. Of those, the longest time to trigger is the cautious one."""


class AboutAsGood(NamedTuple):
    """The range of the settings that tie. Not every combination within it does."""

    least_margin_db: float
    most_margin_db: float
    least_filter: float
    most_filter: float

    def __str__(self) -> str:
        return "margins of {:g} to {:g} dB and filter coefficients of {:g} to {:g} are about as good".format(*self)


class StandardSettings(A3Values, Named):
    """What is left at ``None`` is tuned."""


def _parts_by_margin(allowed: dict[str, Sequence[float]]) -> dict[float, tuple[float, float]]:
    """Only the sum of the offset and the hysteresis decides. A negative one is taken only if there is no other."""
    parts = itertools.product(allowed["a3_offset_db"], allowed["hysteresis_db"])
    usual_last = sorted(parts, key=lambda own: -abs(own[1] - USUAL_HYSTERESIS_DB))
    by_margin = {sum(own): own for own in usual_last}
    return {margin: by_margin[margin] for margin in sorted(by_margin) if margin >= min(0, max(by_margin))}


def _costs(drives: Drives, coefficient: float, points: list[tuple[float, float]]) -> list[float]:
    """``points`` are margins with times to trigger."""
    signs, step_s = drives.signs, drives.step_s
    margins = torch.tensor([float(margin) for margin, _ in points])
    triggers = torch.tensor([trigger_steps(time_ms, step_s) for _, time_ms in points])
    score = signs.filtered_dbm(filter_weight(coefficient, step_s))
    totals = SCANS.totals(signs.user, signs.before, score, drives.cost, margins, triggers)
    return (totals[:, 0] + drives.handover_cost * totals[:, 1]).tolist()


def _tuned(drives: Drives, fixed: A3Values) -> tuple[A3Setting, AboutAsGood]:
    from scipy.ndimage import gaussian_filter1d

    allowed = ALLOWED | {name: [value] for name, value in fixed.given().items()}
    parts = _parts_by_margin(allowed)
    longest_ms = {trigger_steps(time_ms, drives.step_s): time_ms for time_ms in allowed["time_to_trigger_ms"]}
    times_ms = list(longest_ms.values())

    coefficients = sorted(allowed["filter_coefficient"], key=lambda coefficient: abs(coefficient - USUAL_FILTER))

    def best(margins: list[float]) -> tuple[A3Setting, AboutAsGood]:
        points = list(itertools.product(margins, times_ms))
        costs = np.array([_costs(drives, coefficient, points) for coefficient in coefficients])
        costs = gaussian_filter1d(costs.reshape(len(costs), len(margins), -1), 2 * BLUR_DB, axis=1, mode="nearest")
        ties = costs <= costs.min() + ABOUT_AS_GOOD * abs(costs.min())
        tied_filters, tied_margins = np.array(coefficients)[ties.any((1, 2))], np.array(margins)[ties.any((0, 2))]
        ends = tied_margins.min(), tied_margins.max(), tied_filters.min(), tied_filters.max()
        time_place = np.flatnonzero(ties.any((0, 1)))[-1]
        costs = costs[..., time_place]
        filter_place = int((costs.min(1) <= costs.min() + TIE * abs(costs.min())).argmax())
        margin = margins[costs[filter_place].argmin()]
        setting = A3Setting(*parts[margin], int(times_ms[time_place]), int(coefficients[filter_place]))
        return setting, AboutAsGood._make(map(float, ends))

    found = best([margin for margin in parts if margin <= USUAL_MARGIN_DB] or list(parts))
    return found if found[0].margin_db < USUAL_MARGIN_DB - 2 * BLUR_DB else best(list(parts))


def tuning_of(drives: Drives, fixed: A3Values | None = None) -> tuple[A3Setting, AboutAsGood]:
    values = A3Values(**fixed.given()) if fixed else A3Values()
    return drives.remembered((values, drives.handover_cost), lambda: _tuned(drives.for_tuning(), values))


def tuned_setting(drives: Drives, fixed: A3Values | None = None) -> A3Setting:
    return tuning_of(drives, fixed)[0]


class A3Standard(TensorRule):
    Settings = StandardSettings
    needs: ClassVar[tuple[Need, ...]] = (Need.LOGS, Need.ALONE)

    def policy_for(self, drives: Drives) -> StandardPolicy:
        setting, self._as_good = tuning_of(drives, self.settings)
        return StandardPolicy(setting, drives.step_s)

    def measures(self) -> dict[str, float]:
        return self.policy.setting._asdict() | self._as_good._asdict()


RULE = A3Standard
