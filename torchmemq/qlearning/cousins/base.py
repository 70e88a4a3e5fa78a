"""A cousin is a model of the real environment: for a state and an action, it gives a cost and where they lead.

States and actions are numbered from 0, and the next state −1 is the end of an episode. A cost is a reward, negated.
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.draws import GOLDEN, high_bits, mix
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.parts import check_indices, check_probabilities, check_tensor
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.envs.view import EnvironmentView

FOLDS, PAIRS_AT_ONCE = 4, 2**13


class Samples(NamedTuple):
    """The real samples. Each tensor has a row for each distinct transition."""

    state: Tensor
    action: Tensor
    next_state: Tensor
    count: Tensor  # type: ignore[assignment]
    """How often it was seen."""
    cost: Tensor
    """The mean cost of its state and action."""
    cost_variance: Tensor
    """Of single costs around that mean. It is 0 in the paper's ensemble, which does not keep it."""
    states: int
    actions: int

    def pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """Numbers the distinct pairs: each row's pair, a row of each pair, and each pair's count."""
        distinct, pair = (self.state * self.actions + self.action).unique(return_inverse=True)
        row = torch.zeros_like(distinct).scatter_reduce(0, pair, torch.arange(len(pair), device=pair.device), "amax")
        return pair, row, torch.zeros_like(distinct).index_add(0, pair, self.count)

    def cpu(self) -> "Samples":
        return Samples._make(part.cpu() if isinstance(part, Tensor) else part for part in self)

    def where(self, kept: Tensor) -> "Samples":
        return Samples._make(part[kept] if isinstance(part, Tensor) else part for part in self)


class Prediction(NamedTuple):
    """A prediction for n pairs: ``cost[n]``, and ``next_state[n, k]`` with ``probability[n, k]``. A next state may come twice."""

    cost: Tensor
    next_state: Tensor
    probability: Tensor


class HeldOut(NamedTuple):
    """A cousin's cross-validated prediction for each row of the samples. It is NaN where the cousin has none."""

    probability: Tensor
    cost: Tensor


class Cousin(Stateful, ABC):
    """A cousin is copied for each buffer of each run. Name in ``saved`` whatever one ``fit`` leaves to the next."""

    knows_unseen: ClassVar[bool] = True
    """Whether it is asked about pairs that were never seen."""
    knows_costs, knows_moves = True, True
    """Which halves of its predictions mean anything."""

    def for_problem(self, env: EnvironmentView, run: int) -> "Cousin | None":
        """Return the cousin's copy for one buffer, or ``None`` if it does not apply to this problem."""
        return copy.deepcopy(self)

    def fit(self, samples: Samples) -> None:
        """Learn from all the samples so far. It is called before ``predict``, and again as they grow."""
        return None

    def knows(self, state: Tensor, action: Tensor) -> Tensor:
        """Flag the pairs that the cousin can be asked about."""
        return torch.ones_like(state, dtype=torch.bool)

    @abstractmethod
    def predict(self, state: Tensor, action: Tensor) -> Prediction: ...

    def costs(self, state: Tensor, action: Tensor, states: int) -> Tensor:
        """Return the costs of ``predict`` alone. A cousin that can give them sooner overrides this."""
        return checked_prediction(self, state, action, states).cost

    def held_out(self, samples: Samples) -> HeldOut:
        """Called after ``fit``. By default a copy is fitted without each fold of the pairs, and asked about that fold."""
        found = HeldOut(torch.full_like(samples.cost, torch.nan), torch.full_like(samples.cost, torch.nan))
        if not self.knows_unseen:
            return found
        fold = fold_of(samples, FOLDS if self.learns else 1)
        for tested in (fold == n for n in fold.unique().tolist()):
            cousin = copy.deepcopy(self) if self.learns else self
            if self.learns and tested.all():
                break
            with torch.enable_grad():
                cousin.fit(samples.where(~tested))
            asked = tested & cousin.knows(samples.state, samples.action)
            for rows in asked.nonzero()[:, 0].split(PAIRS_AT_ONCE) if asked.any() else ():
                told = checked_prediction(cousin, samples.state[rows], samples.action[rows], samples.states)
                found.probability[rows] = (told.probability * (told.next_state == samples.next_state[rows, None])).sum(
                    -1
                )
                found.cost[rows] = told.cost
        return found

    @property
    def learns(self) -> bool:
        return type(self).fit is not Cousin.fit

    @property
    def name(self) -> str:
        return type(self).__name__


def fold_of(samples: Samples, folds: int) -> Tensor:
    """Assign each row a fold. All samples of a pair are in one, so that a cousin is tested on pairs that it never saw."""
    return high_bits(mix((samples.state * samples.actions + samples.action + 1) * GOLDEN)) % folds


def ragged(lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Return each element's row and its place in it, for rows of these lengths laid end to end."""
    row = torch.repeat_interleave(lengths)
    return row, torch.arange(len(row), device=row.device) - (lengths.cumsum(0) - lengths).index_select(0, row)


def padded(cost: Tensor, pair: Tensor, next_state: Tensor, probability: Tensor) -> Prediction:
    """Make a prediction from flat lists that are sorted by ``pair``."""
    lengths = pair.bincount(minlength=len(cost))
    shape = len(cost), int(lengths.max())
    place = torch.add(ragged(lengths)[1], pair, alpha=shape[1])
    return Prediction(
        cost,
        next_state.new_zeros(math.prod(shape)).index_copy_(0, place, next_state).view(shape),
        probability.new_zeros(math.prod(shape)).index_copy_(0, place, probability).view(shape),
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
