"""``env=cellular``: a city simulated by HandoverLab. Run r learns on the map of seed + r, from other users than its own."""

import math
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar, Literal

from pydantic import Field, field_validator

from torchmemq.core.settings.base import flatten
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.problems.base import HandoverSettings, LogProblem
from torchmemq.handover.splits import Source

MAX_STEPS = 20_000_000


class CellularSettings(HandoverSettings):
    under_load: ClassVar[dict[str, Any]] = HandoverSettings.under_load | {"step_s": 0.5, "train_minutes": 12.0}
    name: str = "cellular"
    card: str = "urban-macro-tr37885-4ghz"
    scenario: dict[str, Any] = Field(default_factory=dict)
    train_minutes: float = Field(6.0, gt=0)
    handover_cost: float = Field(100.0, ge=0)
    cost: Literal["gap", "rate", "log_rate"] = "rate"
    step_s: float | None = Field(None, ge=0.001)
    hotspots: int = Field(0, ge=0, le=1000)
    hotspot_share: float = Field(0.5, gt=0, le=1)
    ping_pong_s: float = Field(1.0, gt=0)

    @field_validator("card")
    @classmethod
    def _absolute(cls, card: str) -> str:
        return os.path.abspath(path) if os.path.isfile(path := os.path.expanduser(card)) else card


def _plan(settings: CellularSettings) -> tuple[Any, int, int]:
    """The scenario, how often it is run for training, and the steps of all users in one such round."""
    from torchmemq.handover.logs.simulated import period_s, scenario_of

    pace = dict.fromkeys(("protocol.l1_period_s", "protocol.step_s"), settings.step_s) if settings.step_s else {}
    scenario = scenario_of(settings.card, pace | flatten(settings.scenario))
    if scenario.radio.layers:
        raise InputError(
            f"env.card={settings.card}: it has several layers of cells, and our SINR is for one carrier with one noise. "
            "Choose another card, or keep its first layer with +env.scenario.radio.layers=null."
        )
    rounds = math.ceil(60 * settings.train_minutes / scenario.run.duration_s - 1e-9)
    steps = scenario.mobility.users * math.ceil(scenario.run.duration_s / period_s(scenario))
    if (1 + rounds) * steps > MAX_STEPS:
        raise InputError(
            f"env.train_minutes={settings.train_minutes:g}: the logs would have more than {MAX_STEPS:,} steps. "
            "Lower it, or the scenario's users."
        )
    return scenario, rounds, steps


class Cellular(LogProblem):
    Settings = CellularSettings
    settings: CellularSettings
    defaults: ClassVar[dict[str, Any]] = {
        "gamma": 0.999,
        "runs": 1,
        "cousins": {"orders": [], "grids_m": [40, 25, 16, 10, 6, 4], "shrink": 30},
        "trainer": {"steps": 2},
    }

    @classmethod
    def yardsticks(cls, settings: Any) -> tuple[str, ...]:
        """At another pace than the card's, HandoverLab's A3 is not the one that its authors meant."""
        return tuple(name for name in super().yardsticks(settings) if name != "logged" or not settings.step_s)

    @classmethod
    def input_files(cls, settings: Any) -> list[Path]:
        return [
            Path(name) for name in (settings.card, _plan(settings)[0].radio.map_file) if name and os.path.isfile(name)
        ]

    @classmethod
    def cost_model(cls, settings: Any) -> str:
        return f"HandoverLab {version('handoverlab')}, with its noise and isolation"

    @classmethod
    def steps(cls, settings: Any) -> tuple[int, int]:
        _, rounds, steps = _plan(settings)
        return rounds * steps, steps

    def source(self, run: int) -> Source:
        from torchmemq.handover.logs.simulated import Recording, simulated_drives

        if self.batch.seed < 0:
            raise InputError(f"seed={self.batch.seed}: HandoverLab's seeds start at 0. Raise it.")
        settings = self.settings
        scenario, rounds, _ = _plan(settings)
        drawn = round(settings.hotspot_share * scenario.mobility.users) if settings.hotspots else 0
        recording = Recording(self.batch.seed + run, rounds, settings.candidates, settings.hotspots, drawn)
        training, test = simulated_drives(scenario, recording, shared=settings.shared)
        return Source(training, test, False, training.pricing.noise_dbm)


PROBLEM = Cellular
