"""A cousin is a model of the real environment: for a state and an action, it gives a cost and where they lead.

States and actions are numbered from 0, and the next state −1 is the end of an episode. A cost is a reward, negated.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.draws import GOLDEN, high_bits, mix
from torchmemq.core.kernels.sums import counts_by, row_of_each
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.parts import check_indices, check_probabilities, check_tensor
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.tables.sparse_model import SparseModel, end_to_end, offsets_of, ragged

FOLDS = 4
"""Of cross-validation. Each costs one more fit of a cousin."""
ROUNDS = 30
"""Of expectation-maximisation."""
PRICE = 3.0
"""In nats: what a model must add to the others' held-out log-likelihood to be used. That is odds of 20 to 1."""
PAIRS_AT_ONCE = 2**13
"""A cousin is asked about no more in one call, which bounds its memory. This changes no result."""


class Samples(NamedTuple):
    """The real samples so far. Each tensor has a row for each distinct transition."""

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
        row = row_of_each(pair, len(distinct), "last")
        return pair, row, torch.zeros_like(distinct).index_add(0, pair, self.count)

    def visits(self) -> Tensor:
        """Return the count of every pair, as ``[state, action]``."""
        pair = self.state * self.actions + self.action
        return counts_by(pair, self.count, self.states * self.actions).view(self.states, self.actions)

    def cpu(self) -> "Samples":
        return self.to(torch.device("cpu"))

    def to(self, device: torch.device) -> "Samples":
        return Samples._make(part.to(device) if isinstance(part, Tensor) else part for part in self)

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
    """A cousin is a model of the environment: for a state and an action, it predicts the cost and the next state.

    Write ``predict``, and ``fit`` if it learns. It is copied for each buffer of each run. Name in ``saved`` whatever one
    ``fit`` leaves to the next.
    """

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
    def predict(self, state: Tensor, action: Tensor) -> Prediction:
        """Predict the costs and the next states of n pairs, seen or not. The next state −1 ends the episode."""

    def costs(self, state: Tensor, action: Tensor, states: int) -> Tensor:
        """Return the costs of ``predict`` alone. A cousin that can give them sooner overrides this."""
        return checked_prediction(self, state, action, states).cost

    def sparse_prediction(self, state: Tensor, action: Tensor, sizes: tuple[int, int]) -> SparseModel:
        """Return ``predict``'s answer with a row for each pair. A cousin whose rows differ much in length overrides this."""
        cost, next_state, probability = checked_prediction(self, state, action, sizes[0])
        is_move = probability > 0
        move = is_move.flatten().nonzero()[:, 0]
        return SparseModel(offsets_of(is_move.sum(-1)), next_state.take(move), probability.take(move), cost, sizes)

    def held_out(self, samples: Samples) -> HeldOut:
        """Predict each sample without having been fitted to its pair. This is called after ``fit``.

        Unless a cousin overrides it, the learner keeps one more copy of the cousin for each fold of the pairs, and never
        shows that copy its fold. So a cousin may go on from its last fit.
        """
        return cross_validated([copy.deepcopy(self) for _ in range(FOLDS)] if self.learns else [self], samples)

    def measures(self) -> dict[str, float]:
        """Return anything that the cousin has found out. A run reports each under the cousin's name."""
        return {}

    @property
    def learns(self) -> bool:
        return type(self).fit is not Cousin.fit

    @property
    def is_twin(self) -> bool:
        """Say whether the cousin knows the problem before the first real sample."""
        return not self.learns

    @property
    def name(self) -> str:
        return type(self).__name__


class SparseCousin(Cousin):
    """A cousin that holds sparse rows. They are padded only if ``predict`` is asked for."""

    @abstractmethod
    def sparse_prediction(self, state: Tensor, action: Tensor, sizes: tuple[int, int]) -> SparseModel: ...

    def predict(self, state: Tensor, action: Tensor) -> Prediction:
        rows = self.sparse_prediction(state, action, (0, 0))
        return padded(rows.cost, rows.row_of_each_move(), rows.next_state, rows.probability)

    def costs(self, state: Tensor, action: Tensor, states: int) -> Tensor:
        return self.sparse_prediction(state, action, (states, 0)).cost


def fit_to(cousin: Cousin, samples: Samples) -> None:
    """Fit a cousin to a copy of the samples, which it may change."""
    with torch.enable_grad():
        cousin.fit(Samples._make(part.clone() if isinstance(part, Tensor) else part for part in samples))


def cross_validated(copies: Sequence[Cousin], samples: Samples) -> HeldOut:
    """Fit each copy to all the pairs but its fold, and ask it about that. A cousin that does not learn needs one copy."""
    found = HeldOut(torch.full_like(samples.cost, torch.nan), torch.full_like(samples.cost, torch.nan))
    (pair, row, _), fold = samples.pairs(), fold_of(samples, len(copies))
    for number, cousin in enumerate(copies):
        is_tested = fold == number
        if not cousin.knows_unseen or not is_tested.any() or (cousin.learns and is_tested.all()):
            continue
        fit_to(cousin, samples.where(~is_tested))
        is_asked = is_tested[row] & cousin.knows(samples.state[row], samples.action[row])
        told = rows_of(cousin, samples.state[row[is_asked]], samples.action[row[is_asked]], samples[-2:])
        answered, place = is_asked[pair], (is_asked.cumsum(0) - 1)[pair]
        found.probability[answered] = told.lookup().probability_of(place[answered], samples.next_state[answered])
        found.cost[answered] = told.cost[place[answered]]
    return found


def rows_of(cousin: Cousin, state: Tensor, action: Tensor, sizes: Any, *, with_moves: bool = True) -> SparseModel:
    """Return a cousin's model of pairs that it knows, with a row for each. Without moves, each pair terminates."""
    if not len(state):
        return SparseModel(offsets_of(state), state, state.float(), state.float(), sizes)
    pieces = zip(state.split(PAIRS_AT_ONCE), action.split(PAIRS_AT_ONCE), strict=True)
    if with_moves:
        return end_to_end([cousin.sparse_prediction(*piece, sizes) for piece in pieces])
    cost = torch.cat([cousin.costs(*piece, sizes[0]) for piece in pieces])
    return SparseModel(
        offsets_of(torch.ones_like(state)), torch.full_like(state, -1), torch.ones_like(cost), cost, sizes
    )


def fold_of(samples: Samples, folds: int) -> Tensor:
    """Assign each row a fold. All samples of a pair are in one, so that a cousin is tested on pairs that it never saw."""
    return high_bits(mix((samples.state * samples.actions + samples.action + 1) * GOLDEN)) % folds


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
