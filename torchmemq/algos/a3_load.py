"""A3 with offsets that follow the load: a cell loses ``load_weight`` dB for each e-fold of its users."""

from pydantic import Field

from torchmemq.algos.a3 import MARGINS_DB, A3Settings, a3_at, axis, grid_under_load
from torchmemq.algos.base import LoadRule
from torchmemq.envs.logs.problem import Split
from torchmemq.policies.load import LoadPolicy
from torchmemq.policies.load_tuning import tuned_on

WEIGHTS_DB = (3.0, 0.0, 1.0, 2.0, 2.5, 3.5, 4.0, 6.0, 9.0)


class A3LoadSettings(A3Settings):
    load_weight: float | None = Field(None, ge=0)
    leaders: bool | None = None


def tuned_a3_load(split: Split, handover_cost: float, fixed: A3LoadSettings | None = None) -> LoadPolicy:
    fixed = fixed or A3LoadSettings(name="a3_load")
    grid = grid_under_load(fixed, axis(fixed.margin_db, MARGINS_DB), axis(fixed.load_weight, WEIGHTS_DB), fixed.leaders)
    return tuned_on(split, handover_cost, fixed, grid, a3_at)


class A3Load(LoadRule):
    Settings = A3LoadSettings

    def rule(self, split: Split) -> LoadPolicy:
        return tuned_a3_load(split, self.problem.settings.handover_cost, self.settings)


LEARNER = A3Load
