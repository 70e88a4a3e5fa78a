"""A rule that knows the formula: a user takes the cell on which the cost of all is least now, if it wins by a margin."""

from pydantic import Field

from torchmemq.handover.drives import Drives
from torchmemq.handover.learning.load_tuning import tuned_once
from torchmemq.handover.policies.load import LoadPolicy, RatePolicy
from torchmemq.handover.rules.a3 import FilteredSettings, a3_at, axis, grid_under_load
from torchmemq.handover.rules.base import TensorRule
from torchmemq.runs.interfaces import Need

MARGINS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.5, 2.0, 3.0)
WEIGHTS = (1.0, 0.25, 0.5, 0.625, 0.75, 0.875, 1.25, 1.5)


class BestResponseSettings(FilteredSettings):
    margin: float | None = Field(None, ge=0)
    load_weight: float | None = Field(None, ge=0)
    leaders: bool | None = None


class BestResponse(TensorRule):
    Settings = BestResponseSettings
    needs = (Need.LOGS, Need.LOAD)

    def policy_for(self, drives: Drives) -> LoadPolicy:
        fixed = self.settings
        grid = grid_under_load(fixed, axis(fixed.margin, MARGINS), axis(fixed.load_weight, WEIGHTS), fixed.leaders)
        radio = drives.pricing.noise_dbm, drives.pricing.isolation
        return tuned_once(drives, fixed, grid, lambda point: RatePolicy(a3_at(point), *radio))


RULE = BestResponse
