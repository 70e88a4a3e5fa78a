"""The cousins that the settings ask for."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchmemq.core.settings.config import CousinSettings
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.parts import made
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.cousins.family import Family
from torchmemq.qlearning.cousins.smooth import CostCousin, SmoothCousin
from torchmemq.qlearning.cousins.structure import StructureCousin
from torchmemq.qlearning.cousins.twin import Twin
from torchmemq.qlearning.envs.sensing import Places
from torchmemq.qlearning.envs.simulators import Ranged
from torchmemq.qlearning.envs.view import EnvironmentView


class CostTwin(CostCousin):
    """A simulator of a network, as its ``cost[run, state, action]``."""

    def __init__(self, cost: Tensor, name: str) -> None:
        self._cost, self._name = cost, name

    @property
    def name(self) -> str:
        return self._name

    def for_problem(self, env: EnvironmentView, run: int) -> "CostTwin":
        return CostTwin(self._cost[run, None], self._name)

    def costs(self, state: Tensor, action: Tensor, states: int) -> Tensor:
        return self._cost[0, state, action]


def _model(model: str | Mapping[str, Any], settings: CousinSettings) -> Cousin:
    arguments = {"name": model} if isinstance(model, str) else dict(model)
    if (name := arguments.pop("name")) == "structure":
        return StructureCousin(settings.parts)
    return SmoothCousin() if name == "smooth" else made("cousins.models", name, Cousin, **arguments)


def _twin(source: Any, settings: CousinSettings, env: EnvironmentView, name: str) -> Cousin:
    if not isinstance(source, Ranged):
        return CostTwin(source, name) if isinstance(source, Tensor) else Twin(source, settings.twin_samples, name)
    if isinstance(env, Places):
        raise InputError("cousins.twins: a network's twin takes no range. List a twin for each value.")
    if taken := source.ranges.keys() & {"samples", "name"}:
        raise InputError(f"cousins.twins: a range cannot be called {min(taken)}. Rename that parameter.")
    return Family(source.make, samples=settings.twin_samples, name=name, **source.ranges)


def named_cousins(settings: CousinSettings, env: EnvironmentView) -> list[Cousin]:
    """Make the cousins of ``cousins.models`` and ``cousins.twins``."""
    twins = [_twin(source, settings, env, f"twin {n}") for n, source in enumerate(env.simulators(), 1)]
    return [*(_model(model, settings) for model in settings.models), *twins]
