"""The cousins that the settings ask for."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchmemq.core.settings.config import CousinSettings
from torchmemq.core.settings.parts import made
from torchmemq.qlearning.cousins.base import Cousin
from torchmemq.qlearning.cousins.smooth import CostCousin, SmoothCousin
from torchmemq.qlearning.cousins.structure import StructureCousin
from torchmemq.qlearning.cousins.twin import Twin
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


def named_cousins(settings: CousinSettings, env: EnvironmentView) -> list[Cousin]:
    """Make the cousins of ``cousins.models`` and ``cousins.twins``."""
    twins = [
        CostTwin(source, f"twin {n}")
        if isinstance(source, Tensor)
        else Twin(source, settings.twin_samples, f"twin {n}")
        for n, source in enumerate(env.simulators(), 1)
    ]
    return [*(_model(model, settings) for model in settings.models), *twins]
