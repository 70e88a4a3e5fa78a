"""Logs as kinds of the Q-learning ``Environment``."""

from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor

from torchmemq.compat.adapters import as_released
from torchmemq.core.settings.errors import InputError
from torchmemq.handover import splits
from torchmemq.handover.drives import Drives
from torchmemq.handover.problems import base, cellular, logs
from torchmemq.qlearning.envs.base import Environment, Observation, Transition

_NOT_STEPPED = "Logs are a record, which cannot be stepped. Use algo=handover_memq or algo=a3."


class _NotStepped(Environment):
    more_files: ClassVar[Any] = None

    @classmethod
    def bytes_per_run(cls: Any, settings: Any, streams: int) -> int:
        return int(sum(cls.steps(settings)) * settings.candidates * base.BYTES_PER_CANDIDATE)

    def observe(self) -> Observation:
        raise InputError(_NOT_STEPPED)

    def advance(self, action: Tensor) -> Transition:
        raise InputError(_NOT_STEPPED)


def _with_costs(drives: Drives, noise_dbm: float, **worked_out: Any) -> Drives:
    drives = replace(drives, pricing=drives.pricing._replace(noise_dbm=noise_dbm))
    vars(drives).update(worked_out)
    return drives


class _CostsApart:
    def __init__(
        self,
        training: Drives,
        test: Drives,
        training_cost: Tensor,
        test_cost: Tensor,
        frame: splits.Frame,
        noise_dbm: float,
        test_position_m: Tensor,
        rank: Tensor,
        memo: dict[Any, Any] | None = None,
    ) -> None:
        self.training = _with_costs(training, noise_dbm, cost=training_cost, rank=rank, _memo=memo or {})
        self.test = _with_costs(test, noise_dbm, cost=test_cost)
        self.frame, self.test_position_m = frame, test_position_m


Split = as_released(splits.Split, first=(_CostsApart,))
LogProblem = as_released(base.LogProblem, _NotStepped)
RecordedLogs = as_released(logs.RecordedLogs, _NotStepped)
Cellular = as_released(cellular.Cellular, _NotStepped)
