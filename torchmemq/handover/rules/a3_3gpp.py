"""One A3 setting in the values that a base station accepts: that which costs least on the training drives."""

import itertools
from collections.abc import Sequence
from typing import ClassVar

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


def _tuned(drives: Drives, fixed: A3Values) -> A3Setting:
    from scipy.ndimage import gaussian_filter1d

    allowed = ALLOWED | {name: [value] for name, value in fixed.given().items()}
    parts = _parts_by_margin(allowed)
    times_ms = {trigger_steps(time_ms, drives.step_s): time_ms for time_ms in allowed["time_to_trigger_ms"]}.values()

    coefficients = sorted(allowed["filter_coefficient"], key=lambda coefficient: abs(coefficient - USUAL_FILTER))

    def best(margins: list[float]) -> A3Setting:
        points = list(itertools.product(margins, times_ms))
        costs = np.array([_costs(drives, coefficient, points) for coefficient in coefficients])
        costs = gaussian_filter1d(costs.reshape(len(costs), len(margins), -1), 2 * BLUR_DB, axis=1, mode="nearest")
        filter_place = int((costs.min((1, 2)) <= costs.min() + TIE * abs(costs.min())).argmax())
        margin, time_ms = points[costs[filter_place].argmin()]
        return A3Setting(*parts[margin], int(time_ms), int(coefficients[filter_place]))

    found = best([margin for margin in parts if margin <= USUAL_MARGIN_DB] or list(parts))
    return found if found.margin_db < USUAL_MARGIN_DB - 2 * BLUR_DB else best(list(parts))


def tuned_setting(drives: Drives, fixed: A3Values | None = None) -> A3Setting:
    values = A3Values(**fixed.given()) if fixed else A3Values()
    return drives.remembered((values, drives.handover_cost), lambda: _tuned(drives.for_tuning(), values))


class A3Standard(TensorRule):
    Settings = StandardSettings
    needs: ClassVar[tuple[Need, ...]] = (Need.LOGS, Need.ALONE)

    def policy_for(self, drives: Drives) -> StandardPolicy:
        return StandardPolicy(tuned_setting(drives, self.settings), drives.step_s)

    def measures(self) -> dict[str, float]:
        return dict(self.policy.setting._asdict())


RULE = A3Standard
