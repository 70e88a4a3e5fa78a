"""A finite MDP, known in full and stored sparsely. Environments sample from it and oracles solve it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.settings.errors import InputError

ROW_SUM_TOLERANCE = 1e-5
LARGEST_COST = 1e15
"""Squares of discounted sums must stay finite in float32."""


def _numbers(name: str, given: Any, shape: tuple[int, ...] | None = None) -> NDArray[np.float64]:
    try:
        array = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of real numbers. Give one.") from None
    if shape not in (None, array.shape):
        raise InputError(f"{name} has the shape {list(array.shape)}. It must be {list(shape or ())}.")
    return array


def _finite(name: str, array: NDArray[np.float64]) -> NDArray[np.float64]:
    if not (finite := np.isfinite(array)).all():
        at = np.unravel_index(finite.argmin(), array.shape)
        raise InputError(f"{name}{list(map(int, at))} is not finite. Give a number; use mask to forbid an action.")
    return array


def _indices(name: str, given: Any, count: int, like: NDArray[Any]) -> NDArray[np.int64]:
    array = _finite(name, _numbers(name, given, like.shape))
    if (wrong := (array < 0) | (array >= count) | (array != array.round())).any():
        at = int(wrong.argmax())
        raise InputError(f"{name}[{at}] is {array[at]:g}. By the shape of the payoffs, give 0 to {count - 1}.")
    return array.astype(np.int64)


@dataclass(frozen=True, eq=False)
class FiniteModel:
    """A finite MDP with sparse transitions, in float64 on the CPU. Make one with ``build``.

    The row ``state·actions + action`` has the entries ``first[row]:first[row + 1]``.
    """

    first: Tensor
    next_state: Tensor
    probability: Tensor
    cost: Tensor
    mask: Tensor
    start: Tensor
    rewards: bool
    """Whether the user stated rewards, which ``cost`` holds negated."""

    @cached_property
    def least_cost(self) -> float:
        """Return the size of the smallest cost that is not 0, or 1 if there is none."""
        size = self.cost[self.mask & (self.cost != 0)].abs()
        return float(size.min()) if len(size) else 1.0

    @classmethod
    @with_usual_defaults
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
        """Build a model from flat lists of transitions, and ``cost[state, action]``. Repeated transitions add up.

        What ``mask`` forbids is never read, and may be infinite.

        Raises:
            InputError: naming the first state and action that is no probability distribution.
        """
        from scipy.sparse import csr_array

        cost = _numbers("cost", cost)
        if cost.ndim != 2 or not cost.size:
            raise InputError(f"cost has the shape {list(cost.shape)}. It must be [state, action].")
        (states, actions), chance = cost.shape, _numbers("probability", probability, (np.size(probability),))
        mask = np.ones(cost.shape, bool) if mask is None else _finite("mask", _numbers("mask", mask, cost.shape)) != 0
        row = _indices("state", state, states, chance) * actions + _indices("action", action, actions, chance)
        reached = _indices("next_state", next_state, states, chance)
        chance = np.where(mask.ravel()[row], chance, 0)
        cost = _finite("the payoff", np.where(mask, cost, 0))
        if not mask.any(-1).all():
            raise InputError(f"mask forbids every action in state {mask.any(-1).argmin()}. Allow one.")
        if (odd := ~((chance >= 0) & np.isfinite(chance))).any():
            at = divmod(row[odd.argmax()], actions)
            raise InputError(f"P has {chance[odd][0]:g} for state {at[0]} and action {at[1]}. Give probabilities.")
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
        start = np.full(states, 1 / states) if start is None else _finite("start", _numbers("start", start, (states,)))
        if start.min() < 0 or abs(start.sum() - 1) > ROW_SUM_TOLERANCE:
            raise InputError(f"start sums to {start.sum():.7g}, and its least is {start.min():g}. Give probabilities.")
        kept = chance > 0
        places = row[kept], reached[kept]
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
    """Draw an MDP. Each pair has a cost uniform in [0, 1), and random chances of ``successors`` states drawn at random."""
    generator = Batch(seed).generator("graph")
    next_state = generator.integers(states, 0, states, actions, successors).numpy()
    weight = -np.log1p(-generator.uniform(1, states, actions, successors)[0].double().numpy()) + 1e-9
    state, action, _ = np.indices(weight.shape)
    chance = weight / weight.sum(-1, keepdims=True)
    cost = generator.uniform(2, states, actions)[0].double().numpy()
    return FiniteModel.build(state.ravel(), action.ravel(), next_state.ravel(), chance.ravel(), cost)
