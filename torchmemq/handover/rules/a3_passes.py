"""The simplest rule that knows what the passes know: A3, with their look-ahead as an offset.

Which look-ahead, its weight, and A3's own three settings are tuned on the training drives, each of which is told only
of the others. Where users share the cells, it also has the offsets of ``a3_load``.
"""

import itertools

import torch

from torchmemq.core.settings.search import Point
from torchmemq.handover.drives import Drives
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.learning.load_tuning import tuned_under_load
from torchmemq.handover.learning.passes import Lessons, lessons_of
from torchmemq.handover.policies.base import A3Policy, HandoverPolicy
from torchmemq.handover.policies.load import LoadPolicy
from torchmemq.handover.policies.passes import Offset, PassOffsetPolicy
from torchmemq.handover.portable import ALIKE, FILTER_WEIGHTS, GAP, SOON, TOLD, WEIGHINGS, Outlook
from torchmemq.handover.rules.a3 import (
    MARGINS_DB,
    TRIGGER_STEPS,
    FilteredSettings,
    a3_at,
    grid_under_load,
    tuned_a3,
)
from torchmemq.handover.rules.a3_load import WEIGHTS_DB
from torchmemq.handover.rules.base import TensorRule
from torchmemq.handover.signs import Signs
from torchmemq.runs.interfaces import Grid

WEIGHTS = (0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.4, 2.0, 3.0, 5.0)
LOOK_AHEADS = [look for look in itertools.product(WEIGHINGS, TOLD, (False, True)) if look[1:] != (GAP, True)]
FIRST_GUESS = Offset(ALIKE, SOON, False, 0.6)
ROUNDS = 2


def _best(lessons: Lessons, offsets: list[Offset], filters: list[float], triggers: list[int]) -> PassOffsetPolicy:
    """Of all these, each at every margin."""
    signs, handover_cost = lessons.drives.signs, lessons.drives.handover_cost
    points = list(itertools.product(MARGINS_DB, triggers))
    margins, steps = torch.tensor([float(own[0]) for own in points]), torch.tensor([own[1] for own in points])
    tried = []
    for offset, weight in itertools.product(offsets, filters):
        score = A3Policy(filter_weight=weight).score(signs) - offset.db(lessons.outlook)
        totals = SCANS.totals(signs.user, signs.before, score, lessons.cost, margins, steps)
        cost, point = (totals[:, 0] + handover_cost * totals[:, 1]).min(0)
        margin_db, trigger = points[point]
        tried.append((float(cost), PassOffsetPolicy(lessons.passes, offset, A3Policy(margin_db, trigger, weight))))
    return min(tried, key=lambda trial: trial[0])[1]


def _alone(drives: Drives) -> PassOffsetPolicy:
    lessons, a3 = lessons_of(drives), tuned_a3(drives)
    if not lessons.outlook.weight.any():
        return PassOffsetPolicy(lessons.passes, FIRST_GUESS._replace(weight=0.0), a3)
    best = PassOffsetPolicy(lessons.passes, FIRST_GUESS, a3)
    for _ in range(ROUNDS):
        as_it_is = [best.a3.filter_weight], [best.a3.trigger_steps]
        weight = best.offset.weight or WEIGHTS[2]
        best = _best(lessons, [Offset(*look, weight) for look in LOOK_AHEADS], *as_it_is)
        best = _best(lessons, [best.offset._replace(weight=weight) for weight in WEIGHTS], *as_it_is)
        best = _best(lessons, [best.offset], [1.0, *FILTER_WEIGHTS], list(TRIGGER_STEPS))
    return best


def _under_load(drives: Drives) -> LoadPolicy:
    lessons = lessons_of(drives)

    class InTraining(PassOffsetPolicy):
        def outlook(self, signs: Signs) -> Outlook:
            return lessons.outlook

    def make(point: Point, kind: type[PassOffsetPolicy] = InTraining) -> PassOffsetPolicy:
        return kind(lessons.passes, Offset._make((*point["look"], point["weight"])), a3_at(point))

    grid: Grid = {"look": [FIRST_GUESS[:3], *LOOK_AHEADS], "weight": (FIRST_GUESS.weight, *WEIGHTS)}
    grid |= grid_under_load(FilteredSettings(name="a3_passes"), MARGINS_DB, WEIGHTS_DB, None)
    return tuned_under_load(
        lessons.drives, lessons.cost, drives.handover_cost, grid, make, lambda point: make(point, PassOffsetPolicy)
    )


class A3Passes(TensorRule):
    def policy_for(self, drives: Drives) -> HandoverPolicy:
        return _under_load(drives) if drives.shared else _alone(drives)

    def measures(self) -> dict[str, float]:
        policy = self.policy.in_the_field()[0]
        return {"passes_weight": policy.offset.weight, "a3_margin_db": policy.a3.margin_db}


RULE = A3Passes
