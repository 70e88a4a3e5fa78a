"""A3 with offsets that follow the load: a cell loses ``load_weight`` dB for each e-fold of its users."""

from pydantic import Field

from torchmemq.handover.drives import Drives
from torchmemq.handover.learning.load_tuning import tuned_once
from torchmemq.handover.policies.load import LoadPolicy
from torchmemq.handover.rules.a3 import MARGINS_DB, A3Settings, a3_at, axis, grid_under_load
from torchmemq.handover.rules.base import TensorRule
from torchmemq.runs.interfaces import Need

WEIGHTS_DB = (3.0, 0.0, 1.0, 2.0, 2.5, 3.5, 4.0, 6.0, 9.0)


class A3LoadSettings(A3Settings):
    load_weight: float | None = Field(None, ge=0)
    leaders: bool | None = None


class A3Load(TensorRule):
    Settings = A3LoadSettings
    needs = (Need.LOGS, Need.LOAD)

    def policy_for(self, drives: Drives) -> LoadPolicy:
        fixed = self.settings
        margins, weights = axis(fixed.margin_db, MARGINS_DB), axis(fixed.load_weight, WEIGHTS_DB)
        return tuned_once(drives, fixed, grid_under_load(fixed, margins, weights, fixed.leaders), a3_at)


RULE = A3Load
