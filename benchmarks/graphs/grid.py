"""``env=grid`` as a PettingZoo parallel environment."""

from typing import Any

import numpy as np
import torch

from benchmarks.graphs.problems import Array, OnGraph
from torchmemq import Batch, Observation
from torchmemq.qlearning.envs.grid import AccessGrid, GridSettings
from torchmemq.qlearning.evaluation.grid import Matching


class Grid(OnGraph):
    """``env=grid``, whose chances follow ``layout``."""

    parts, actions = (2, 2), 5

    def __init__(self, side: int, layout: int) -> None:
        super().__init__(side * side)
        self._settings = GridSettings(name="grid", rows=side, columns=side, layout_seed=layout, neighbours=True)
        self.reset()
        self.point, self.adjacent = self._grid.point.numpy(), np.asarray(self._grid.may_disturb)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[int, Any], dict[int, Any]]:
        started = super().reset(seed)
        self._grid = AccessGrid(self._settings, Batch(int(self._random.integers(2**31))))
        self._grid.state.zero_()
        return started

    def _moved(self, action: Array) -> tuple[Array, Array]:
        step = self._grid.advance(torch.from_numpy(action)[None, None])
        return self._grid.state_features(step.next.state)[0, 0].numpy(), -step.cost[0, 0].numpy()

    def rule(self) -> Array:
        return Matching(self._grid).act(Observation(self._grid.state, torch.ones(1, 1)))[0, 0].numpy()
