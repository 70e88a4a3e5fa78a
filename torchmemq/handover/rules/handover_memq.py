"""Ours: the cost to come on each cell, learned from earlier passes, or in tables on coarse grids."""

import math
from typing import Any, ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor

from torchmemq.core.compute.resources import find_device
from torchmemq.core.settings.base import Named, parse
from torchmemq.core.settings.config import Config, CousinSettings, LearningSettings
from torchmemq.handover.drives import Drives
from torchmemq.handover.learning.curve import Curve
from torchmemq.handover.learning.load import LoadFit, fit_load
from torchmemq.handover.learning.networks import fit_networks, fit_passes
from torchmemq.handover.learning.passes import MOST_PASSES, lessons_of
from torchmemq.handover.learning.values import Fitting, fit_values
from torchmemq.handover.policies.base import A3Policy, HandoverPolicy
from torchmemq.handover.policies.load import LoadPolicy, LoadValuePolicy
from torchmemq.handover.policies.passes import LoadPassPolicy, PassPolicy
from torchmemq.handover.policies.values import ValuePolicy, area_of
from torchmemq.handover.portable import Decision, Networks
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


_OF_THE_GRIDS = ("orders", "grids_m", "shrink", "trace", "sweeps", "anchor", "cell_pairs", "tune_shrink")


def _changed_for_grids(cousins: CousinSettings, settings: Any) -> list[str]:
    defaults = dict(HandoverMemqSettings(name="")) | RecordedLogs.defaults["cousins"]
    given = dict(settings) | dict(cousins)
    return [name for name in _OF_THE_GRIDS if given[name] != defaults[name]]


def _pass_count(cousins: CousinSettings, settings: Any, *, under_load: bool) -> int:
    """Left open, the cousins are passes. They are grids under load, and for whoever changes a setting of the grids."""
    if cousins.passes is not None:
        return cousins.passes
    return 0 if under_load or _changed_for_grids(cousins, settings) else MOST_PASSES


def method_in_words(config: Config) -> str:
    if config.cousins.passes:
        return f"It learned from the {config.cousins.passes} nearest passes."
    changed = _changed_for_grids(config.cousins, config.algo) if config.env.name == "logs" else []
    cause = f", since a setting of the grids was changed: {', '.join(changed)}" * bool(changed)
    return f"It learned on grids{cause}. For passes, set cousins.passes={MOST_PASSES}."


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
            "cousins.passes": (MOST_PASSES, 0),
            "cousins.shrink": (100, 10, 30, 300, 1000),
            "algo.trace": (0.7, 0.5, 0.9, 0.97),
            "learning.gamma": (0.99, 0.95, 0.999),
        }

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        of_grids = () if config.cousins.passes else ("grids_m", "shrink", "orders", "tau")
        return "learning.gamma", "cousins.passes", *(f"cousins.{name}" for name in of_grids)

    @classmethod
    def settled(cls, config: Config, regime: str) -> Config:
        passes = _pass_count(config.cousins, config.algo, under_load=regime == "load")
        return config.model_copy(update={"cousins": config.cousins.model_copy(update={"passes": passes})})

    def __init__(
        self, *, gamma: float | None = None, cousins: Any = None, device: str = "cpu", **settings: Any
    ) -> None:
        """``gamma`` and the ``cousins`` settings are by default those of ``env=logs``."""
        super().__init__(**settings)
        defaults = RecordedLogs.defaults
        self.gamma = parse(LearningSettings, {"gamma": defaults["gamma"] if gamma is None else gamma}).gamma or 0.0
        self.cousins = parse(CousinSettings, defaults["cousins"] | dict(cousins or {}), "cousins")
        self._passes = 0
        self.device, self._cousin_weight, self._shrink = find_device(device), 0.0, self.cousins.shrink

    @classmethod
    def configured(cls, config: Config) -> Self:
        return cls(gamma=config.discount, cousins=config.cousins, device=config.device, **dict(config.algo))

    @classmethod
    def begin(cls, config: Config, env: Any) -> Curve:
        return Curve(config, [cls.configured(config) for _ in env.splits], env)

    def fit(self, drives: Drives, count: float = math.inf) -> None:
        """It learns from the first ``count`` drives, and A3 is tuned on all. With none, it follows the strongest cell."""
        self._passes = _pass_count(self.cousins, self.settings, under_load=drives.shared)
        self._keep(self.policy_for(drives, count) if count else A3Policy(), drives)

    def policy_for(self, drives: Drives, count: float = math.inf) -> HandoverPolicy:
        given = self.settings.model_dump(exclude_unset=True)
        settings = self.settings.model_copy(update={**self.tuned["load"], **given} if drives.shared else {})
        is_used = drives.rank < count
        used = drives if is_used.all() else drives.part(is_used)
        handover_cost, noise_dbm = drives.handover_cost, drives.pricing.noise_beside_rsrp_dbm

        load = fit_load(used, used.cost, handover_cost, noise_dbm, self.device) if drives.shared else None
        if passes := _pass_count(self.cousins, self.settings, under_load=drives.shared):
            policy: Any = self._on_passes(used, passes, tuned_a3(drives), load)
        else:
            policy = self._on_grids(used, tuned_a3(drives), load, settings, drives.validation[is_used])
        if not load:
            return policy
        usual_price = load.usual._replace(values=load.usual.values * (1 - settings.load_weight))
        under_load = LoadPassPolicy if passes else LoadValuePolicy
        alone = under_load(policy, [*load.link, usual_price], noise_dbm, settings.margin_share * handover_cost)
        return LoadPolicy(alone, load.price * settings.load_weight, settings.leaders)

    def _on_passes(self, drives: Drives, passes: int, a3: A3Policy, load: LoadFit | None) -> PassPolicy:
        if not load:
            return fit_passes(lessons_of(drives, passes), a3, self.gamma, self.device)
        lessons = lessons_of(drives, passes, drives.cost + load.priced)
        fit = fit_networks(lessons, self.gamma, a3.margin_db, self.device, ahead_only=True)
        decision = Decision(a3.margin_db, a3.trigger_steps, a3.filter_weight, drives.handover_cost)
        return PassPolicy(lessons.passes, fit.networks if fit else Networks([]), decision)

    def _on_grids(self, drives: Drives, a3: A3Policy, load: LoadFit | None, settings: Any, held: Tensor) -> ValuePolicy:
        cost, signs = drives.cost + load.priced if load else drives.cost, drives.signs
        fitting = Fitting(self.gamma, settings.trace, settings.sweeps, settings.cell_pairs, ahead_only=drives.shared)
        held = (held & settings.tune_shrink).to(self.device)
        fitted = fit_values(signs, cost, drives.handover_cost, self.cousins, fitting, held)
        self._cousin_weight, self._shrink = fitted.cousin_weight, fitted.shrink
        grids_m = sorted(self.cousins.grids_m, reverse=True)
        visited = torch.cat([area_of(signs, grids_m), area_of(signs, [])]).unique()
        return ValuePolicy(fitted.tables, grids_m, visited, drives.handover_cost, a3, settings.anchor)

    def measures(self) -> dict[str, float]:
        if self._passes:
            policy = self.policy.in_the_field()[0]
            return {"fell_back": float(not (isinstance(policy, PassPolicy) and policy.networks.layers))}
        return {"shrink": self._shrink} | ({"cousin_weight": self._cousin_weight} if self.cousins.count else {})


RULE = HandoverMemq
