"""The smooth cousin, for costs over a map: the logarithm of a link's cost is fitted by ``LinkMap``."""

import torch
from torch import Tensor

from torchmemq.qlearning.cousins.base import Cousin, HeldOut, Prediction, Samples
from torchmemq.qlearning.cousins.link_map import LinkMap
from torchmemq.qlearning.cousins.log_scale import LogScale
from torchmemq.qlearning.envs.sensing import Places
from torchmemq.qlearning.envs.view import EnvironmentView


class CostCousin(Cousin):
    """A cousin that predicts costs, and says nothing of where a step leads."""

    knows_moves = False

    def predict(self, state: Tensor, action: Tensor) -> Prediction:
        return Prediction(self.costs(state, action, 0), state[:, None], torch.ones(len(state), 1, device=state.device))


class SmoothCousin(CostCousin):
    """The smooth cousin serves a TX's local table on a network, where the level of interference is its ARSS bin."""

    _map: LinkMap
    _sizes: tuple[int, int, int]

    @property
    def name(self) -> str:
        return "smooth"

    def for_problem(self, env: EnvironmentView, run: int) -> "SmoothCousin | None":
        if not isinstance(env, Places):
            return None
        cousin, (station, valid) = type(self)(), env.choices
        cousin._map = LinkMap(env.points_m, station[run], valid[run])
        cousin._sizes = env.spaces.states // station.shape[1], env.serving_slots, env.spaces.actions
        return cousin

    def _keys(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Return the link, and the level. A handover has levels of its own."""
        per_cell, slots, actions = self._sizes
        changes = (action != state % slots) & (slots > 1)
        return state // per_cell * actions + action, state % per_cell // slots + changes * (per_cell // slots)

    def fit(self, samples: Samples) -> None:
        pair, row, visits = samples.pairs()
        self._scale = LogScale.of(samples.cost[row], visits)
        target = self._scale.logarithm(samples.cost[row])
        link, level = self._keys(samples.state[row], samples.action[row])
        self._fit = self._map.fit(link, level, 2 * self._sizes[0] // self._sizes[1], target, visits)
        self._range = target.min(), target.max()
        self._held_out = self._in_costs(self._fit.held_out)[pair]

    def _in_costs(self, fitted: Tensor) -> Tensor:
        """Turn fitted logarithms into costs, which are kept near the range of those that were seen."""
        low, high = self._range
        return self._scale.cost(fitted.clamp(low - 1, high + 1))

    def held_out(self, samples: Samples) -> HeldOut:
        return HeldOut(torch.full_like(self._held_out, torch.nan), self._held_out)

    def costs(self, state: Tensor, action: Tensor, states: int) -> Tensor:
        link, level = self._keys(state, action)
        return self._in_costs(self._fit.of_link[link] + self._fit.of_level[level])
