"""The simplest rule that knows what ``handover_memq`` knows: tuned A3, with offsets from one map of what lay ahead.

A cell's offset is how much further below the strongest it fell in the next steps, on average, when training drives were in
this square with this heading. The square, the look-ahead, the offset's weight and the margin are tuned on a third of
the training drives, with the map made from the rest. Where users share the cells, it also has the offsets of ``a3_load``.
"""

import functools
import itertools

import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseFit, CoarseTable
from torchmemq.core.settings.search import Point
from torchmemq.handover.drives import Drives
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.kernels.layout import NOWHERE
from torchmemq.handover.learning.load_tuning import tuned_under_load
from torchmemq.handover.policies.base import A3Policy, HandoverPolicy
from torchmemq.handover.policies.load import LoadPolicy
from torchmemq.handover.policies.values import MapPolicy, bins, map_key
from torchmemq.handover.rules.a3 import MARGINS_DB, FilteredSettings, a3_at, grid_under_load, tuned_a3
from torchmemq.handover.rules.a3_load import WEIGHTS_DB
from torchmemq.handover.rules.base import TensorRule
from torchmemq.handover.signs import Signs
from torchmemq.runs.interfaces import Grid

SIDES_M, HORIZON_STEPS, WEIGHTS = (5.0, 10.0, 20.0, 40.0, 80.0, 160.0), (8, 24, 72), (0.5, 1.0, 1.5)
MARGIN_FACTORS = (0.7, 1.0, 1.3, 1.7)
SHRINK, DEEPEST_DB = 30.0, 15.0


def _fall_db(signs: Signs, horizon: int) -> Tensor:
    gap = (signs.rsrp_dbm[:, :1] - signs.rsrp_dbm).clamp(max=DEEPEST_DB)
    return SCANS.mean_ahead(signs.user, signs.before, gap, DEEPEST_DB, 1 - 1 / horizon) - gap


def _maps(signs: Signs, used: Tensor, side_m: float, falls: list[Tensor]) -> list[CoarseTable]:
    """For each look-ahead. What a cell's present gap alone foretells is taken out first."""
    keys = bins(signs.rsrp_dbm[:, :1] - signs.rsrp_dbm, 4, 0, 100)[used], map_key(signs, side_m)[used]
    fit, maps = CoarseFit(keys, [1.0, SHRINK], torch.ones(len(keys[0])), NOWHERE), []
    for fall in falls:
        fit.fit(fall[used], passes=2)
        maps.append(CoarseTable(fit.tables[1].keys, fit.tables[1].values.clone()))
    return maps


def _under_load(drives: Drives) -> LoadPolicy:
    signs, held = drives.signs, drives.validation
    real, falls = signs.cell >= 0, {steps: _fall_db(signs, steps) for steps in (2, 4, *HORIZON_STEPS)}

    @functools.cache
    def table(side_m: float, horizon: int, whole: bool) -> CoarseTable:
        return _maps(signs, real & (~held | held.all() | whole)[:, None], side_m, [falls[horizon]])[0]

    def make(point: Point, whole: bool = False) -> MapPolicy:
        keys, values = table(point["side_m"], point["horizon"], whole)
        return MapPolicy(CoarseTable(keys, values * point["weight"]), point["side_m"], a3_at(point))

    grid: Grid = {
        "side_m": SIDES_M[2:] + SIDES_M[:2],
        "horizon": tuple(falls),
        "weight": (1.0, 0.25, 0.5, 0.75, 1.5, 2.0, 3.0),
    }
    grid |= grid_under_load(FilteredSettings(name="a3_map"), MARGINS_DB, WEIGHTS_DB, None)
    trial = drives.part(held)
    return tuned_under_load(trial, trial.cost, drives.handover_cost, grid, make, functools.partial(make, whole=True))


def _alone(drives: Drives) -> MapPolicy:
    signs, held, a3 = drives.signs, drives.validation, tuned_a3(drives)
    real, falls = signs.cell >= 0, [_fall_db(signs, steps) for steps in HORIZON_STEPS]
    trial = drives.part(held)
    margins = torch.tensor(MARGIN_FACTORS) * a3.margin_db
    triggers = torch.full((len(margins),), a3.trigger_steps)
    plain_score, tried = a3.score(trial.signs), {}
    for side_m in SIDES_M:
        maps = _maps(signs, real & (~held | held.all())[:, None], side_m, falls)
        for (horizon, table), weight in itertools.product(enumerate(maps), WEIGHTS):
            score = plain_score - weight * table.read(map_key(trial.signs, side_m))
            totals = SCANS.totals(trial.signs.user, trial.signs.before, score, trial.cost, margins, triggers)
            for margin, (step_costs, handovers) in zip(margins.tolist(), totals.tolist(), strict=True):
                tried[side_m, horizon, weight, margin] = step_costs + drives.handover_cost * handovers
    side_m, horizon, weight, margin = min(tried, key=tried.__getitem__)
    keys, values = _maps(signs, real, side_m, [falls[horizon]])[0]
    return MapPolicy(CoarseTable(keys, values * weight), side_m, A3Policy(margin, a3.trigger_steps, a3.filter_weight))


class A3Map(TensorRule):
    def policy_for(self, drives: Drives) -> HandoverPolicy:
        return _under_load(drives) if drives.shared else _alone(drives)


RULE = A3Map
