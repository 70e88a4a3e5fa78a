"""A handover rule is fitted on training drives, and then decides."""

import functools
import inspect
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import pydantic
import torch
from torch import Tensor

from torchmemq.core.settings.base import Named, parse
from torchmemq.core.settings.config import Config
from torchmemq.handover.drives import Drives
from torchmemq.handover.policies.base import EachRun, HandoverPolicy
from torchmemq.handover.policies.stepwise import StepByStep, users_code
from torchmemq.runs.interfaces import Algorithm, Need, Training


@functools.cache
def _settings_of_constructor(kind: type) -> type[Named]:
    fields: dict[str, Any] = {
        name: (Any, ... if parameter.default is parameter.empty else parameter.default)
        for name, parameter in inspect.signature(kind).parameters.items()
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL) and name != "name"
    }
    return pydantic.create_model(f"{kind.__name__}Settings", __base__=Named, **fields) if fields else Named


class _ConstructorsArguments:
    """The ``Settings`` of a rule that declares none, so that a YAML file can give the arguments of a plain ``__init__``."""

    def __get__(self, rule: Any, kind: type) -> type[Named]:
        return _settings_of_constructor(kind) if rule is None else Named


class HandoverRule(Algorithm):
    """A rule that chooses a user's cell. Write ``decide``, and ``fit`` if it learns. Each fold gets a rule of its own."""

    Settings: ClassVar[Any] = _ConstructorsArguments()
    needs: ClassVar[tuple[Need, ...]] = (Need.LOGS,)

    def __init__(self, **settings: Any) -> None:
        self.settings: Any = parse(self.Settings, {"name": type(self).__name__} | settings, "algo")

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        return ()

    def fit(self, drives: Drives) -> None:
        """Learn from the training drives. The held-out ones are not among them."""

    @abstractmethod
    def decide(self, rsrp_dbm: Mapping[Any, float], position: Any = None, serving: Any = None, user: Any = None) -> Any:
        """The cell to be on in this step, as a key of ``rsrp_dbm``. It is called once for each step, in order.

        Args:
            rsrp_dbm: the step's candidates, the strongest first.
            position: latitude and longitude, or x and y in metres, as in the logs. ``None`` if there is no fix.
            serving: the cell of the last step, which need not be a candidate any more. ``None`` at a path's start.
            user: the same in all steps of a path, and another in each path.
        """

    def measures(self) -> dict[str, float]:
        """Numbers of the fit that should stand beside the measures, such as a tuned margin."""
        return {}

    def as_policy(self, name: str) -> HandoverPolicy:
        """What is scored and stored. ``name`` is for messages."""
        return StepByStep(name, self.decide)

    @classmethod
    def configured(cls, config: Config) -> Self:
        return cls(**{setting: value for setting, value in config.algo if setting != "name"})

    @classmethod
    def begin(cls, config: Config, env: Any) -> "Folds":
        with users_code(cls, config.algo.name, "its constructor"):
            rules = [cls.configured(config) for _ in env.splits]
        return Folds(config.algo.name, rules, [split.training for split in env.splits])


class Folds(Training):
    """A rule for each run of a batch, fitted on that run's training drives."""

    def __init__(self, name: str, rules: list[Any], training: list[Drives]) -> None:
        self.name, self.rules, self.training = name, rules, training
        self.fit()

    def fit(self) -> None:
        for rule, drives in zip(self.rules, self.training, strict=True):
            # An experiment runs without gradients, and a user's rule may train a network.
            with users_code(type(rule), self.name, "fit"), torch.enable_grad():
                rule.fit(drives)
        self._policy = EachRun([rule.as_policy(self.name) for rule in self.rules])

    def policy(self) -> EachRun:
        return self._policy

    def measures(self) -> dict[str, Tensor]:
        found = [type(rule).measures(rule) for rule in self.rules]
        return {name: torch.tensor([each[name] for each in found], dtype=torch.float64) for name in found[0]}
