"""What problems on logs share: each run has drives to learn from, and others to be scored on."""

from abc import abstractmethod
from typing import Any, ClassVar, Literal

import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchmemq.compat.attributes import ReleasedLogProblem
from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.base import Named
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.packing import text_tensor
from torchmemq.handover.splits import Frame, Source, split_of
from torchmemq.runs.interfaces import Need, Problem

BYTES_PER_CANDIDATE = 400


class HandoverSettings(Named):
    """``None`` stands for a default, which may depend on the coupling."""

    under_load: ClassVar[dict[str, Any]] = {"handover_cost": 1.0, "cost": "log_rate", "ping_pong_s": 5.0}
    coupling: Literal["none", "load"] = "none"
    load_delay: int = Field(0, ge=0, le=10_000)
    handover_cost: float = Field(30.0, ge=0)
    cost: Literal["gap", "rate", "log_rate"] = "gap"
    candidates: int = Field(6, ge=2, le=32)
    ping_pong_s: float = Field(5.0, gt=0)
    positions: bool = True
    position_noise_m: float = Field(0.0, ge=0)
    train_share: float = Field(1.0, gt=0, le=1)

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, values: Any) -> Any:
        given = {name: value for name, value in dict(values).items() if value is not None or name not in cls.under_load}
        return (cls.under_load if given.get("coupling") == "load" else {}) | given

    @model_validator(mode="after")
    def _check_coupling(self) -> "HandoverSettings":
        if self.shared and self.cost != "log_rate":
            raise InputError(f"env.cost={self.cost}: users who share the cells have the cost log_rate. Leave it out.")
        if self.load_delay and not self.shared:
            raise InputError(f"env.load_delay={self.load_delay}: no load is announced. Add env.coupling=load.")
        return self

    @property
    def shared(self) -> bool:
        return self.coupling == "load"


class LogProblem(ReleasedLogProblem, Problem):
    job = "handover"
    evaluator = "torchmemq.handover.scoring.crowds:evaluator"
    pictures = "torchmemq.handover.report:sections"
    findings = "torchmemq.handover.findings:findings"
    how_to_shrink = "Use a part of the logs, or lower env.candidates."
    settings: HandoverSettings

    def __init__(self, settings: Any, batch: Batch, frame: Frame | None = None) -> None:
        """``frame`` is a stored policy's."""
        super().__init__(settings, batch)
        self.splits = [split_of(self.source(run), settings, batch.seed, frame) for run in batch.run_ids]

    @abstractmethod
    def source(self, run: int) -> Source: ...

    @classmethod
    @abstractmethod
    def steps(cls, settings: Any) -> tuple[int, int]:
        """About how many steps a run has to learn from, and to be scored on."""

    @classmethod
    def offers(cls, need: Need, settings: Any) -> bool:
        if need is Need.SERVING:
            return "logged" in cls.yardsticks(settings)
        return need in (Need.LOGS, Need.OPTIMUM) or need is (Need.LOAD if settings.shared else Need.ALONE)

    @classmethod
    def memory(cls, config: Any, algorithm: Any) -> tuple[int, str]:
        return sum(cls.steps(config.env)) * config.env.candidates * BYTES_PER_CANDIDATE, "these logs"

    @classmethod
    def sample_budget(cls, config: Any) -> int:
        return cls.steps(config.env)[0]

    @classmethod
    def yardsticks(cls, settings: Any) -> tuple[str, ...]:
        return ("a3", *("a3_load", "best_response") * settings.shared, "a3_map", "a3_passes", "strongest", "logged")

    @classmethod
    def regime(cls, settings: Any) -> str:
        return "load" if settings.shared else str(settings.name)

    def export(self, run: int) -> dict[str, Tensor]:
        training, frame = self.splits[run].training, self.splits[run].frame
        return {
            # As in every stored policy: the agents, states and actions, and the sign.
            "spaces": torch.tensor([1, 1, self.settings.candidates]),
            "rewards": torch.tensor(False),
            "cell_names": text_tensor(frame.cell_names),
            "trained_on": text_tensor(training.drive_names),
            "step_s": torch.tensor([training.step_s], dtype=torch.float64),
            "centre_degrees": torch.tensor(frame.centre or (), dtype=torch.float64),
        }
