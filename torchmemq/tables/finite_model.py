"""A finite MDP, known in full and stored sparsely. Environments sample from it and oracles solve it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torchmemq.compute.batch import Batch
from torchmemq.settings.errors import InputError

ROW_SUM_TOLERANCE = 1e-5
LARGEST_COST = 1e15
"""Squares of discounted sums must stay finite in float32."""


@dataclass(frozen=True, eq=False)
class FiniteModel:
    """Row ``state·actions + action`` has the entries ``first[row]:first[row + 1]``. All in float64 on the CPU."""

    first: Tensor
    next_state: Tensor
    probability: Tensor
    cost: Tensor
    mask: Tensor
    start: Tensor
    rewards: bool
    """Whether the user stated rewards, which ``cost`` holds negated."""

    @classmethod
    def build(
        cls,
        state: ArrayLike,
        action: ArrayLike,
        next_state: ArrayLike,
        probability: ArrayLike,
        cost: NDArray[Any],
        *,
        rewards: bool = False,
        start: NDArray[Any] | None = None,
        mask: NDArray[Any] | None = None,
    ) -> "FiniteModel":
        """From flat lists of transitions, and ``cost[state, action]``. Repeated transitions add up.

        Raises:
            InputError: naming the first state and action that is no probability distribution.
        """
        from scipy.sparse import csr_array

        states, actions = cost.shape
        mask = np.ones(cost.shape, bool) if mask is None else mask != 0
        row = np.asarray(state, np.int64) * actions + np.asarray(action, np.int64)
        chance = np.asarray(probability, float)
        if not mask.any(-1).all():
            raise InputError(f"mask forbids every action in state {mask.any(-1).argmin()}. Allow one.")
        if (chance < 0).any():
            at = divmod(row[chance.argmin()], actions)
            raise InputError(f"P has {chance.min():g} for state {at[0]} and action {at[1]}. Give probabilities.")
        if np.abs(cost).max() > LARGEST_COST:
            raise InputError(
                f"state {np.abs(cost).argmax() // actions} has a payoff beyond ±{LARGEST_COST:g}. Scale it down."
            )
        sums = np.bincount(row, chance, states * actions)
        if (wrong := (np.abs(sums - 1) > ROW_SUM_TOLERANCE) & mask.ravel()).any():
            at = divmod(wrong.argmax(), actions)
            raise InputError(
                f"the row of P for state {at[0]} and action {at[1]} sums to {sums[wrong][0]:.7g}. It must sum to 1."
            )
        start = np.full(states, 1 / states) if start is None else start.astype(float)
        if start.min() < 0 or abs(start.sum() - 1) > ROW_SUM_TOLERANCE:
            raise InputError(f"start sums to {start.sum():.7g}, and its least is {start.min():g}. Give probabilities.")
        kept = (chance > 0) & mask.ravel()[row]
        places = row[kept], np.asarray(next_state, np.int64)[kept]
        matrix = csr_array((chance[kept] / sums[row[kept]], places), shape=(states * actions, states))
        return cls(
            first=torch.tensor(matrix.indptr, dtype=torch.long),
            next_state=torch.tensor(matrix.indices, dtype=torch.long),
            probability=torch.tensor(matrix.data),
            cost=torch.tensor(cost, dtype=torch.float64).contiguous(),
            mask=torch.tensor(mask).contiguous(),
            start=torch.tensor(start / start.sum()),
            rewards=rewards,
        )


def random_graph(states: int, actions: int, successors: int, seed: int) -> FiniteModel:
    """Each state and action has a cost uniform in [0, 1), and random chances of ``successors`` states drawn at random."""
    generator = Batch(seed).generator("graph")
    next_state = generator.integers(states, 0, states, actions, successors).numpy()
    weight = -np.log1p(-generator.uniform(1, states, actions, successors)[0].double().numpy()) + 1e-9
    state, action, _ = np.indices(weight.shape)
    chance = weight / weight.sum(-1, keepdims=True)
    cost = generator.uniform(2, states, actions)[0].double().numpy()
    return FiniteModel.build(state.ravel(), action.ravel(), next_state.ravel(), chance.ravel(), cost)
