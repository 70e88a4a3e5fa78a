"""Ours: afterstate values over place, heading and cell, with coarse cousins."""

import math
from typing import Any, ClassVar, Self

import torch
from pydantic import Field

from torchmemq.core.compute.resources import find_device
from torchmemq.core.settings.base import Named, parse
from torchmemq.core.settings.config import Config, CousinSettings, LearningSettings
from torchmemq.handover.drives import Drives
from torchmemq.handover.learning.curve import Curve
from torchmemq.handover.learning.load import fit_load
from torchmemq.handover.learning.values import Fitting, fit_values
from torchmemq.handover.policies.base import A3Policy, HandoverPolicy
from torchmemq.handover.policies.load import LoadPolicy, LoadValuePolicy
from torchmemq.handover.policies.values import ValuePolicy, area_of
from torchmemq.handover.problems.logs import RecordedLogs
from torchmemq.handover.rules.a3 import tuned_a3
from torchmemq.handover.rules.base import TensorRule
from torchmemq.runs.interfaces import Grid, Tuned


class HandoverMemqSettings(Named):
    trace: float = Field(0.7, ge=0, le=1)
    sweeps: int = Field(15, ge=1, le=1000)
    anchor: float = Field(0.2, ge=0)
    cell_pairs: bool = True
    tune_shrink: bool = True
    load_weight: float = Field(0.65, ge=0)
    margin_share: float = Field(0.9, ge=0)
    leaders: bool = True


class HandoverMemq(TensorRule):
    Settings = HandoverMemqSettings
    learns = True
    tuned: ClassVar[Tuned] = {
        "cellular": {"trace": 0.95, "sweeps": 5, "anchor": 0.3, "tune_shrink": False},
        "load": {"trace": 0.6, "sweeps": 12},
    }

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return {
            "cousins.shrink": (100, 10, 30, 300, 1000),
            "algo.trace": (0.7, 0.5, 0.9, 0.97),
            "learning.gamma": (0.99, 0.95, 0.999),
        }

    def __init__(
        self, *, gamma: float | None = None, cousins: Any = None, device: str = "cpu", **settings: Any
    ) -> None:
        """``gamma`` and the ``cousins`` settings are by default those of ``env=logs``."""
        super().__init__(**settings)
        defaults = RecordedLogs.defaults
        self.gamma = parse(LearningSettings, {"gamma": defaults["gamma"] if gamma is None else gamma}).gamma or 0.0
        self.cousins = parse(CousinSettings, defaults["cousins"] | dict(cousins or {}), "cousins")
        self.device, self._cousin_weight, self._shrink = find_device(device), 0.0, self.cousins.shrink

    @classmethod
    def configured(cls, config: Config) -> Self:
        return cls(gamma=config.discount, cousins=config.cousins, device=config.device, **dict(config.algo))

    @classmethod
    def begin(cls, config: Config, env: Any) -> Curve:
        return Curve(config, [cls.configured(config) for _ in env.splits], env)

    def fit(self, drives: Drives, count: float = math.inf) -> None:
        """The tables learn from the first ``count`` drives, and A3 is tuned on all. With none, it follows the strongest cell."""
        self._keep(self.policy_for(drives, count) if count else A3Policy(), drives)

    def policy_for(self, drives: Drives, count: float = math.inf) -> HandoverPolicy:
        given = self.settings.model_dump(exclude_unset=True)
        settings = self.settings.model_copy(update={**self.tuned["load"], **given} if drives.shared else {})
        is_used = drives.rank < count
        used = drives if is_used.all() else drives.part(is_used)
        handover_cost, noise_dbm = drives.handover_cost, drives.pricing.noise_dbm

        load = fit_load(used, used.cost, handover_cost, noise_dbm, self.device) if drives.shared else None
        cost = used.cost + load.priced if load else used.cost
        fitting = Fitting(self.gamma, settings.trace, settings.sweeps, settings.cell_pairs, ahead_only=drives.shared)
        held = (drives.validation[is_used] & settings.tune_shrink).to(self.device)
        fitted = fit_values(used.signs, cost, handover_cost, self.cousins, fitting, held)
        self._cousin_weight, self._shrink = fitted.cousin_weight, fitted.shrink

        grids_m = sorted(self.cousins.grids_m, reverse=True)
        visited = torch.cat([area_of(used.signs, grids_m), area_of(used.signs, [])]).unique()
        policy = ValuePolicy(fitted.tables, grids_m, visited, handover_cost, tuned_a3(drives), settings.anchor)
        if not load:
            return policy
        usual_price = load.usual._replace(values=load.usual.values * (1 - settings.load_weight))
        alone = LoadValuePolicy(policy, [*load.link, usual_price], noise_dbm, settings.margin_share * handover_cost)
        return LoadPolicy(alone, load.price * settings.load_weight, settings.leaders)

    def measures(self) -> dict[str, float]:
        return {"shrink": self._shrink} | ({"cousin_weight": self._cousin_weight} if self.cousins.count else {})


RULE = HandoverMemq
