"""The paper's cousin, a power of the estimated PTT."""

import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.cousins.base import Cousin, Prediction, Samples, padded
from torchmemq.qlearning.tables.sparse_model import ragged

MAX_ORDER = 64


class PowerCousin(Cousin):
    """The paper's cousin: the mean costs, and ``order`` hops by the counted transitions, all with one action.

    A hop from a pair that was never seen stays put. ``EstimatedPTT.expect`` does the same for many runs at once.
    """

    knows_unseen = False

    def __init__(self, order: int = 2) -> None:
        if not isinstance(order, int) or not 2 <= order <= MAX_ORDER:
            raise InputError(
                f"order={order!r}: order 1 is the real environment. Give a whole number from 2 to {MAX_ORDER}."
            )
        self.order = order

    def fit(self, samples: Samples) -> None:
        pair = samples.state * samples.actions + samples.action
        self._samples, (self._pair, self._row) = samples, pair.sort(stable=True)
        visits = samples.count.new_zeros(samples.states * samples.actions).index_add(0, pair, samples.count)
        self._share = samples.count / visits[pair]

    def predict(self, state: Tensor, action: Tensor) -> Prediction:
        samples, asked = self._samples, torch.arange(len(state), device=state.device)
        first = torch.searchsorted(self._pair, state * samples.actions + action).clamp(max=len(self._pair) - 1)
        cost, mass = samples.cost[self._row[first]], torch.ones(len(state), device=state.device)
        for _ in range(self.order):
            pair = state * samples.actions + action[asked]
            first = torch.searchsorted(self._pair, pair)
            ways = torch.searchsorted(self._pair, pair, right=True) - first
            path, way = ragged(ways.clamp(min=1))
            row = self._row[(first[path] + way).clamp(max=len(self._row) - 1)]
            moves = ways[path] > 0
            landed = torch.where(moves, samples.next_state[row], state[path])
            place, merged = (asked[path] * (samples.states + 1) + landed + 1).unique(return_inverse=True)
            mass = mass.new_zeros(len(place)).index_add(0, merged, mass[path] * torch.where(moves, self._share[row], 1))
            asked, state = place // (samples.states + 1), place % (samples.states + 1) - 1
        return padded(cost, asked, state, mass)

    @property
    def name(self) -> str:
        return f"order {self.order}"
