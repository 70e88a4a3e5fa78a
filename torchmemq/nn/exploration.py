"""ε-greedy choice. One observation at a time and a batch of them get the same actions."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch, to_integers
from torchmemq.core.kernels.dispatch import as_array
from torchmemq.core.storage.stateful import Stateful
from torchmemq.nn.spaces import Array
from torchmemq.qlearning.kernels.tables import nth_valid

DRAWS_AT_ONCE = 1024


class Exploration(Stateful):
    """An ε-greedy choice takes two draws: whether to explore, and which of the candidates to take."""

    saved = ("choices",)

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        self._generator = Batch(seed, device=torch.device(device)).generator("exploration")
        self.choices = 0
        self.loaded()

    def draw_apart(self, seed: int, stream: int) -> None:
        """Go on with draws of this ``stream``, which no copy with another has."""
        self._generator = Batch(seed, (stream,), device=self._generator.keys.device).generator(
            "exploration of a worker"
        )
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

    def many(self, is_greedy: Tensor, allowed: Tensor, epsilon: Tensor | float) -> Tensor:
        """Draw one of the greedy actions, or with the chance ε any allowed one. Both masks are ``[sample, …, action]``."""
        samples, *others, _ = allowed.shape
        coin, pick = self._generator.block(self.choices, samples, *others, 2)[:, 0].to(allowed.device).unbind(-1)
        self.choices += samples
        self._drawn = []
        candidates = allowed & (is_greedy | (coin < epsilon)[..., None])
        return nth_valid(candidates, to_integers(pick, candidates.sum(-1)))


class TeamExploration(Exploration):
    """A team's count of choices is stored beside its tables."""

    saved_in_owner = True

    def one_joint(self, greedy: Array, allowed: Array, epsilon: Array | float) -> Array:
        """Do what ``many`` does for one joint step of agents that are all there. The arrays are ``[agent, …]``."""
        coin, pick = as_array(self._generator.block(self.choices, 1, len(greedy), 2))[0, 0].T
        self.choices += 1
        for agent in (coin < np.float32(epsilon)).nonzero()[0].tolist():
            candidates = allowed[agent].nonzero()[0]
            greedy[agent] = candidates[int(pick[agent] * 2**24) * len(candidates) >> 24]
        return greedy
