"""ε-greedy choice. One observation at a time and a batch of them get the same actions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch, to_integers
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.kernels.tables import nth_valid

DRAWS_AT_ONCE = 1024


class Exploration(Stateful):
    """Each choice takes two draws: whether to explore, and which of the candidates to take."""

    saved = ("choices",)

    def __init__(self, seed: int) -> None:
        self._generator, self.choices = Batch(seed).generator("exploration"), 0
        self.loaded()

    def loaded(self) -> None:
        self._drawn: list[list[float]] = []

    def one(self, costs: list[float], allowed: Sequence[int], epsilon: float) -> int:
        if not self._drawn:
            self._drawn = self._generator.block(self.choices, DRAWS_AT_ONCE, 2)[:, 0].flip(0).tolist()
        coin, pick = self._drawn.pop()
        self.choices += 1
        if coin >= epsilon:
            least = min([costs[action] for action in allowed])
            allowed = [action for action in allowed if costs[action] == least]
        return allowed[int(pick * len(allowed))]

    def many(self, costs: Tensor, allowed: Tensor, epsilon: float) -> Tensor:
        """Both are ``[sample, action]``."""
        coin, pick = self._generator.block(self.choices, len(costs), 2)[:, 0].to(costs.device).unbind(-1)
        self.choices, self._drawn = self.choices + len(costs), []
        is_least = costs == costs.masked_fill(~allowed, torch.inf).amin(-1, keepdim=True)
        candidates = allowed & (is_least | (coin < epsilon)[:, None])
        return nth_valid(candidates, to_integers(pick, candidates.sum(-1)))
