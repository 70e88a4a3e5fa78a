"""A rule that knows the formula: a user takes the cell on which the cost of all is least now, if it wins by a margin."""

from pydantic import Field

from torchmemq.algos.a3 import FilteredSettings, a3_at, axis, grid_under_load
from torchmemq.algos.base import LoadRule
from torchmemq.envs.logs.problem import Split
from torchmemq.policies.load import LoadPolicy, RatePolicy
from torchmemq.policies.load_tuning import tuned_on

MARGINS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.5, 2.0, 3.0)
WEIGHTS = (1.0, 0.25, 0.5, 0.625, 0.75, 0.875, 1.25, 1.5)


class BestResponseSettings(FilteredSettings):
    margin: float | None = Field(None, ge=0)
    load_weight: float | None = Field(None, ge=0)
    leaders: bool | None = None


def tuned_best_response(split: Split, handover_cost: float, fixed: BestResponseSettings | None = None) -> LoadPolicy:
    fixed = fixed or BestResponseSettings(name="best_response")
    grid = grid_under_load(fixed, axis(fixed.margin, MARGINS), axis(fixed.load_weight, WEIGHTS), fixed.leaders)
    return tuned_on(split, handover_cost, fixed, grid, lambda point: RatePolicy(a3_at(point), split.noise_dbm))


class BestResponse(LoadRule):
    Settings = BestResponseSettings

    def rule(self, split: Split) -> LoadPolicy:
        return tuned_best_response(split, self.problem.settings.handover_cost, self.settings)


LEARNER = BestResponse
