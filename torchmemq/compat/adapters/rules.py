"""Handover rules as kinds of the Q-learning ``Learner``, which are handed a whole ``Split``."""

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmemq.compat.adapters import policies as _policies
from torchmemq.core.settings.config import Config
from torchmemq.handover.learning import load_tuning as _tuning
from torchmemq.handover.policies.base import HandoverPolicy
from torchmemq.handover.rules import a3 as _a3
from torchmemq.handover.rules import a3_load as _a3_load
from torchmemq.handover.rules import a3_map as _a3_map
from torchmemq.handover.rules import best_response as _best_response
from torchmemq.handover.rules import handover_memq as _handover_memq
from torchmemq.qlearning.algos.base import FixedRule, Learner
from torchmemq.qlearning.envs.base import Observation, Transition
from torchmemq.runs.interfaces import Grid, Need


def tuned_a3(split: Any, handover_cost: float, fixed: _a3.A3Settings | None = None) -> Any:
    return _a3.tuned_a3(split.training.at_handover_cost(handover_cost), fixed)


def tuned_a3_load(split: Any, handover_cost: float, fixed: _a3_load.A3LoadSettings | None = None) -> Any:
    return _a3_load.A3Load(**dict(fixed or {})).policy_for(split.training.at_handover_cost(handover_cost))


def tuned_best_response(
    split: Any, handover_cost: float, fixed: _best_response.BestResponseSettings | None = None
) -> Any:
    return _best_response.BestResponse(**dict(fixed or {})).policy_for(split.training.at_handover_cost(handover_cost))


def tuned_on(
    split: Any, handover_cost: float, rule: Hashable, grid: Mapping[str, Sequence[Any]], make: Callable[..., Any]
) -> Any:
    return _tuning.tuned_once(split.training.at_handover_cost(handover_cost), rule, grid, make)


class LogRule(FixedRule):
    from_logs = True

    def __init__(self, config: Config, env: Any) -> None:
        super().__init__(config, env)
        self.problem = env
        self._policy = _policies.EachRun([self.rule(split) for split in env.splits])

    @abstractmethod
    def rule(self, split: Any) -> HandoverPolicy: ...

    def policy(self) -> Any:
        return self._policy


class LoadRule(LogRule):
    needs: ClassVar[tuple[Need, ...]] = (Need.LOGS, Need.LOAD)


class A3(LogRule):
    Settings = _a3.A3Settings

    def rule(self, split: Any) -> HandoverPolicy:
        return tuned_a3(split, self.problem.settings.handover_cost, self.settings)

    def measures(self) -> dict[str, Tensor]:
        chosen = torch.stack([self.policy().export(run)["a3"] for run in range(self.batch.runs)])
        return dict(zip(("a3_margin_db", "a3_trigger_steps", "a3_filter_weight"), chosen.T, strict=True))


class A3Load(LoadRule):
    Settings = _a3_load.A3LoadSettings

    def rule(self, split: Any) -> HandoverPolicy:
        return tuned_a3_load(split, self.problem.settings.handover_cost, self.settings)


class BestResponse(LoadRule):
    Settings = _best_response.BestResponseSettings

    def rule(self, split: Any) -> HandoverPolicy:
        return tuned_best_response(split, self.problem.settings.handover_cost, self.settings)


class A3Map(LogRule):
    def rule(self, split: Any) -> HandoverPolicy:
        return _a3_map.A3Map().policy_for(split.training.at_handover_cost(self.problem.settings.handover_cost))


class Logged(LogRule):
    needs = (Need.LOGS, Need.SERVING)

    def rule(self, split: Any) -> HandoverPolicy:
        return _policies.LoggedPolicy()


class Strongest(LogRule):
    def rule(self, split: Any) -> HandoverPolicy:
        return _policies.A3Policy()


class _ThroughFitted:
    """What the learning curve fits: the learner's ``fitted``, which a subclass may have overridden."""

    def __init__(self, learner: "HandoverMemq", split: Any) -> None:
        self._learner, self._split = learner, split
        self._policy: Any = None
        self._found: dict[str, float] = {}
        cousins = learner.config.cousins
        of_grids = {"shrink": cousins.shrink} | ({"cousin_weight": 0.0} if cousins.count else {})
        self._unfitted = {"fell_back": 1.0} if cousins.passes else of_grids

    def fit(self, drives: Any, count: int) -> None:
        unfitted = _policies.A3Policy(), self._unfitted
        self._policy, self._found = (
            self._learner.fitted(self._split, drives.handover_cost, count) if count else unfitted
        )

    def as_policy(self, name: str) -> HandoverPolicy:
        return self._policy

    def measures(self) -> dict[str, float]:
        return {name: self._found.get(name, 0.0) for name in self._unfitted}


class HandoverMemq(Learner):
    Settings = _handover_memq.HandoverMemqSettings
    saved = ("_millionths",)
    from_logs = True
    tuned = _handover_memq.HandoverMemq.tuned

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return _handover_memq.HandoverMemq.grid(shared)

    def __init__(self, config: Config, env: Any) -> None:
        super().__init__(config, env)
        self.problem, self._millionths = env, 0
        self._curve = _handover_memq.Curve(config, [_ThroughFitted(self, split) for split in env.splits], env)

    def train_fused(self, env: Any, start: int, stop: int) -> bool:
        self._curve.loop(env, start, stop)
        self._millionths = int(self._curve.state_dict()["_millionths"])
        return True

    def loaded(self) -> None:
        self._curve.load_state_dict(self.state_dict())

    def fitted(
        self, split: Any, handover_cost: float, drives: float = math.inf
    ) -> tuple[HandoverPolicy, dict[str, float]]:
        config, known = self.config, _handover_memq.HandoverMemqSettings.model_fields
        settings = {name: value for name, value in self.settings if name in known}
        rule = _handover_memq.HandoverMemq(
            gamma=config.discount, cousins=config.cousins, device=str(self.batch.device), **settings
        )
        rule.fit(split.training.at_handover_cost(handover_cost), drives)
        return rule.policy, {"cousin_weight": 0.0, "shrink": config.cousins.shrink} | rule.measures()

    def real_samples_at(self, step: int) -> int:
        return self._curve.real_samples_at(step)

    def act(self, observation: Observation, step: int) -> Tensor:
        return self.policy().act(observation)

    def update(self, transition: Transition, step: int) -> None:
        self.train_fused(self.problem, step, step + 1)

    def policy(self) -> Any:
        return _policies.EachRun(self._curve.policy().policies)

    def measures(self) -> dict[str, Tensor]:
        return self._curve.measures()
