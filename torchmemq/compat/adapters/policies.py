"""Handover policies as kinds of the Q-learning ``Policy``."""

from typing import Any

from torch import Tensor

from torchmemq.compat.adapters import as_released
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.policies import base, load, values
from torchmemq.handover.scoring import hindsight
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.policies.base import Policy


class _NotStepped(Policy):
    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        raise InputError("A handover policy decides from measurements, not from numbered states. Use decide().")


class _ExportsByRun:
    """A user's policy overrides ``export``, and not ``tensors``."""

    def export(self: Any, run: int) -> dict[str, Tensor]:
        return self.policies[run].export(0)


HandoverPolicy = as_released(base.HandoverPolicy, _NotStepped)
CausalPolicy = as_released(base.CausalPolicy, _NotStepped)
A3Policy = as_released(base.A3Policy, _NotStepped)
LoggedPolicy = as_released(base.LoggedPolicy, _NotStepped)
EachRun = as_released(base.EachRun, _NotStepped, first=(_ExportsByRun,))
ValuePolicy = as_released(values.ValuePolicy, _NotStepped)
MapPolicy = as_released(values.MapPolicy, _NotStepped)
LoadPolicy = as_released(load.LoadPolicy, _NotStepped)
RatePolicy = as_released(load.RatePolicy, _NotStepped)
LoadValuePolicy = as_released(load.LoadValuePolicy, _NotStepped)
HindsightPolicy = as_released(hindsight.HindsightPolicy, _NotStepped)


def optimal_policy(env: Any, gamma: float) -> Any:
    settings = env.settings
    return EachRun(
        [
            HindsightPolicy(settings.cost, split.noise_dbm, settings.handover_cost, split.training.pricing.isolation)
            for split in env.splits
        ]
    )
