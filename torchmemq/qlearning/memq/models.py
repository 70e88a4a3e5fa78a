"""A cousin is a model of the real environment: for a state and an action, it gives a cost and where they lead.

States and actions are numbered from 0, and the next state −1 is the end of an episode. A cost is a reward, negated.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.parts import check_indices, check_probabilities, check_tensor, made
from torchmemq.core.storage.stateful import Stateful

MAX_ORDER = 64


class Samples(NamedTuple):
    """The real samples. Each tensor has a row for each distinct transition."""

    state: Tensor
    action: Tensor
    next_state: Tensor
    count: Tensor  # type: ignore[assignment]
    """How often it was seen."""
    cost: Tensor
    """The mean cost of its state and action."""
    states: int
    actions: int


class Prediction(NamedTuple):
    """For n pairs: ``cost[n]``, and ``next_state[n, k]`` with ``probability[n, k]``. A next state may come twice."""

    cost: Tensor
    next_state: Tensor
    probability: Tensor


class Cousin(Stateful, ABC):
    """Each buffer of each run gets its own copy. Name in ``saved`` whatever one ``fit`` leaves to the next."""

    knows_unseen: ClassVar[bool] = True
    """Whether it is asked about pairs that were never seen."""

    def fit(self, samples: Samples) -> None:
        """Learn from all the samples so far. It is called before ``predict``, and again as they grow."""
        return None

    @abstractmethod
    def predict(self, state: Tensor, action: Tensor) -> Prediction: ...

    @property
    def name(self) -> str:
        return type(self).__name__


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
            row, moves = self._row[(first[path] + way).clamp(max=len(self._row) - 1)], ways[path] > 0
            landed = torch.where(moves, samples.next_state[row], state[path])
            place, merged = (asked[path] * (samples.states + 1) + landed + 1).unique(return_inverse=True)
            mass = mass.new_zeros(len(place)).index_add(0, merged, mass[path] * torch.where(moves, self._share[row], 1))
            asked, state = place // (samples.states + 1), place % (samples.states + 1) - 1
        return padded(cost, asked, state, mass)

    @property
    def name(self) -> str:
        return f"order {self.order}"


def ragged(lengths: Tensor) -> tuple[Tensor, Tensor]:
    """For rows of these lengths laid end to end: each element's row, and its place in it."""
    row = torch.repeat_interleave(lengths)
    return row, torch.arange(len(row), device=row.device) - (lengths.cumsum(0) - lengths)[row]


def padded(cost: Tensor, pair: Tensor, next_state: Tensor, probability: Tensor) -> Prediction:
    """From flat lists that are sorted by ``pair``."""
    lengths = pair.bincount(minlength=len(cost))
    at, shape = ragged(lengths), (len(cost), int(lengths.max()))
    return Prediction(
        cost,
        next_state.new_zeros(shape).index_put(at, next_state),
        probability.new_zeros(shape).index_put(at, probability),
    )


def checked_prediction(cousin: Cousin, state: Tensor, action: Tensor, states: int) -> Prediction:
    part, given = f"The cousin {cousin.name}", cousin.predict(state, action)
    if not isinstance(given, tuple) or len(given) != len(Prediction._fields):
        raise InputError(f"{part}: predict returned a {type(given).__name__}. Return a Prediction.")
    cost, next_state, probability = given
    outcomes = getattr(next_state, "shape", ())[1:2] or (1,)
    return Prediction(
        check_tensor(part, "cost", cost, state.shape).to(state.device, torch.float32),
        check_indices(part, "next_state", next_state, (len(state), *outcomes), states, least=-1).to(state.device),
        check_probabilities(part, "probabilities", probability, (len(state), *outcomes)).to(state.device),
    )


def named_cousin(model: str | Mapping[str, Any]) -> Cousin:
    """From an element of ``cousins.models``."""
    arguments = {"name": model} if isinstance(model, str) else dict(model)
    return made("cousins.models", arguments.pop("name"), Cousin, **arguments)
