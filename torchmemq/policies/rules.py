"""Policies that follow a rule and have no values."""

import torch
from torch import Tensor

from torchmemq.batch import Generator
from torchmemq.envs.base import Observation
from torchmemq.envs.wireless.scene import Scene
from torchmemq.kernels import tables
from torchmemq.policies.base import Policy


class RandomPolicy(Policy):
    """A valid action drawn uniformly, afresh at each call."""

    kind = "random"

    def __init__(self, action_mask: Tensor, generator: Generator, calls: int = 0) -> None:
        self._mask, self._generator, self._calls = action_mask, generator, calls

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        self._calls += 1
        return tables.explore(self._mask, observation.state, observation.state, 1.0, self._generator.keys, self._calls)

    def export(self, run: int) -> dict[str, Tensor]:
        return {"action_mask": self._mask[run]}


class NearestPolicy(Policy):
    """The nearest station that covers the TX."""

    kind = "nearest"

    def __init__(self, scene: Scene) -> None:
        self._choice = scene.distance_m.masked_fill(~scene.valid, torch.inf).argmin(-1)
        self._states_per_cell = scene.states_per_cell

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        cell = observation.state // self._states_per_cell
        return self._choice.gather(1, cell.flatten(1)).view_as(cell)
