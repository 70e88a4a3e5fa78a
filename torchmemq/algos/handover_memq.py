"""Ours, for logs: afterstate values over place, heading and cell, with coarse cousins.

Each of the trainer's steps takes in an equal share more of the training drives, and fits the tables anew. So the learning
curve shows what more driving buys, and the tables follow from the number of drives, which is all that a checkpoint keeps.
"""

import math
from typing import ClassVar, cast

import torch
from pydantic import Field
from torch import Tensor

from torchmemq.algos.a3 import tuned_a3
from torchmemq.algos.base import Grid, Learner, Tuned
from torchmemq.envs.base import Environment, Observation, Transition
from torchmemq.envs.logs.problem import LogProblem, Split
from torchmemq.memq.load_values import fit_load
from torchmemq.memq.log_values import Fitting, fit_values
from torchmemq.policies.handover import A3Policy, EachRun, HandoverPolicy
from torchmemq.policies.handover_values import ValuePolicy, area_of
from torchmemq.policies.load import LoadPolicy, LoadValuePolicy
from torchmemq.settings.base import Named
from torchmemq.settings.config import Config

_WHOLE = 10**6


class HandoverMemqSettings(Named):
    trace: float = Field(0.7, ge=0, le=1)
    sweeps: int = Field(15, ge=1, le=1000)
    anchor: float = Field(0.2, ge=0)
    cell_pairs: bool = True
    tune_shrink: bool = True
    load_weight: float = Field(0.65, ge=0)
    margin_share: float = Field(0.9, ge=0)
    leaders: bool = True


class HandoverMemq(Learner):
    Settings = HandoverMemqSettings
    saved = ("_millionths",)
    from_logs = True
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

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self.problem, self._millionths = cast(LogProblem, env), 0
        self._fitted: dict[Split, tuple[int, HandoverPolicy, dict[str, float]]] = {}

    def train_fused(self, env: Environment, start: int, stop: int) -> bool:
        self._millionths = max(self._millionths, 1, _WHOLE * stop // self.config.trainer.steps)
        self.loaded()
        return True

    def loaded(self) -> None:
        for split in self.problem.splits:
            drives = math.ceil((int(split.rank.max()) + 1) * self._millionths / _WHOLE)
            if drives and (split not in self._fitted or self._fitted[split][0] != drives):
                self._fitted[split] = drives, *self.fitted(split, self.problem.settings.handover_cost, drives)

    def fitted(
        self, split: Split, handover_cost: float, drives: float = math.inf
    ) -> tuple[HandoverPolicy, dict[str, float]]:
        """The policy from the first so many training drives, and the measures of its fit."""
        used, own, cousins = split.rank < drives, self.settings, self.config.cousins
        training, cost = split.training if used.all() else split.training.part(used), split.training_cost[used]
        signs, grids_m, device = training.signs, sorted(cousins.grids_m, reverse=True), self.batch.device
        load = fit_load(training, cost, handover_cost, split.noise_dbm, device) if split.shared else None
        fitting = Fitting(self.config.discount, own.trace, own.sweeps, own.cell_pairs, ahead_only=split.shared)
        held = (split.validation[used] & own.tune_shrink).to(device)
        tables, weight, shrink = fit_values(
            signs, cost + load.priced if load else cost, handover_cost, cousins, fitting, held
        )
        visited = torch.cat([area_of(signs, grids_m), area_of(signs, [])]).unique()
        policy = ValuePolicy(tables, grids_m, visited, handover_cost, tuned_a3(split, handover_cost), own.anchor)
        measures = {"cousin_weight": weight, "shrink": shrink}
        if not load:
            return policy, measures
        present = [*load.link, load.usual._replace(values=load.usual.values * (1 - own.load_weight))]
        alone = LoadValuePolicy(policy, present, split.noise_dbm, own.margin_share * handover_cost)
        return LoadPolicy(alone, load.price * own.load_weight, own.leaders), measures

    def real_samples_at(self, step: int) -> int:
        settings = self.problem.settings
        return round(self.problem.steps(settings)[0] * settings.train_share * self._millionths / _WHOLE)

    def act(self, observation: Observation, step: int) -> Tensor:
        return self.policy().act(observation)

    def update(self, transition: Transition, step: int) -> None:
        self.train_fused(self.problem, step, step + 1)

    def policy(self) -> EachRun:
        """Before any drive it follows the strongest cell."""
        policies: list[HandoverPolicy] = [own for _, own, _ in self._fitted.values()]
        return EachRun(policies or [A3Policy()] * self.batch.runs)

    def measures(self) -> dict[str, Tensor]:
        cousins = self.config.cousins
        unfitted = [{"cousin_weight": 0.0, "shrink": cousins.shrink}] * self.batch.runs
        found = [own for *_, own in self._fitted.values()] or unfitted
        names = ("shrink", "cousin_weight")[: 1 + bool(cousins.count)]
        return {name: torch.tensor([own[name] for own in found], dtype=torch.float64) for name in names}


LEARNER = HandoverMemq
