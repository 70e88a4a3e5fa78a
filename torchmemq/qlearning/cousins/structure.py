"""A cousin that is learned from the real samples: a factored model with relative effects.

A state has parts, such as a queue and a battery. Each part moves by a step whose chances depend on few of the others, so
one sample speaks for many states. A forest learns whether the episode ends, and then one for each part its step, given
the state, the action and the steps of the parts before it.
"""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmemq.core.coarse import digits
from torchmemq.core.kernels.sums import counts_by, sums_by
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.cousins.base import Cousin, HeldOut, Prediction, Samples, fold_of, padded
from torchmemq.qlearning.cousins.guidance import Guides, guided, mean_steps
from torchmemq.qlearning.cousins.part_costs import PartCosts, coarsened
from torchmemq.qlearning.cousins.trees import TREES, Forest
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.kernels.trees import likely_branches, with_feature

MAX_LEVELS, MAX_STEPS, MAX_OUTCOMES = 32, 16, 256
"""The values of a part that a tree tells apart, the steps that a part can take, and the next states of a pair."""
MAX_MOVES = 2**26
"""Of all pairs together, which bounds the memory."""
STEP_BONUS, SHARING_ROUNDS = 0.1, 6
"""The first is in nats. Steps carry over to new states, so they win a close call."""
SORTED_CHANCES = 2**16
"""So many levels of probability are told apart when the likeliest next states are chosen."""
NEGLIGIBLE = 1e-3
"""A next state that is less likely than this is left out."""


def _entropy(label: Tensor, action: Tensor, count: Tensor) -> Tensor:
    """Return the joint entropy of the label and the action."""
    distinct, kind = (label * (int(action.max()) + 1) + action).unique(return_inverse=True)
    share = counts_by(kind, count, len(distinct)) / count.sum()
    return -torch.xlogy(share, share).sum()


class _Part:
    """The model of how one part moves, learned from its values ``now`` and ``then``."""

    def __init__(
        self,
        size: int,
        now: Tensor,
        then: Tensor,
        action: Tensor,
        x: Tensor,
        count: Tensor,
        fold: Tensor,
        of_twins: Tensor,
        values: Tensor,
    ) -> None:
        self._size = size
        # A part that jumps, or copies the action, is better told by its new value than by its step.
        self._is_relative = bool(_entropy(then - now, action, count) < _entropy(then, action, count) + STEP_BONUS)
        distinct, stepped = (then - now * self._is_relative).unique(return_inverse=True)
        commonest = counts_by(stepped, count, len(distinct)).argsort(descending=True, stable=True)[:MAX_STEPS]
        self._outcomes = distinct[commonest].sort().values
        every_outcome = torch.arange(1 - size, size, device=now.device)
        self._nearest = torch.bucketize(2 * every_outcome, self._outcomes[1:] + self._outcomes[:-1])

        # A step that ends at a limit may have been any longer one. It is shared among them, as often as each occurs.
        fits = self.lands(now[:, None], torch.arange(len(self._outcomes), device=now.device)) == then[:, None]
        possible = fits.scatter(1, self.label(now, then)[:, None], True)
        chances = torch.ones(len(self._outcomes), device=now.device)
        for _ in range(SHARING_ROUNDS):
            shares = chances * possible * (count / (possible * chances).sum(-1))[:, None]
            chances = shares.sum(0)
        row, label = possible.nonzero(as_tuple=True)
        self.forest = Forest(x[row], label, shares[row, label], fold[row], len(self._outcomes))
        is_known = self._known_without_fold(distinct, stepped, count, fold)[fold]
        guides = Guides(self._steps(now), of_twins, values)
        self.guidance, chances = guided(self.forest.held_out(x, fold), guides, then - now, count, fold)
        self.held_out = (chances * fits * is_known).sum(-1)

    def _steps(self, now: Tensor) -> Tensor:
        """Return the step ``[row, outcome]`` that each outcome makes, within the part's limits."""
        return (self.lands(now[:, None], torch.arange(len(self._outcomes), device=now.device)) - now[:, None]).float()

    def chances(self, x: Tensor, pair: Tensor, now: Tensor, of_twins: Tensor, values: Tensor) -> Tensor:
        """Return the probabilities ``[row, outcome]``. The last three arguments are by pair, and each row has its ``pair``."""
        chances = self.forest.chances(x)
        if self.guidance is None:
            return chances
        return self.guidance.applied(chances, Guides(self._steps(now)[pair], of_twins[pair], values[pair]))

    def _known_without_fold(self, distinct: Tensor, label: Tensor, count: Tensor, fold: Tensor) -> Tensor:
        """Flag ``[fold, outcome]`` where the other folds alone would have chosen the outcome. Only these may earn credit."""
        by_fold = counts_by(fold * len(distinct) + label, count, TREES * len(distinct)).view(TREES, -1)
        elsewhere = by_fold.sum(0) - by_fold
        commonest = elsewhere.argsort(dim=1, descending=True, stable=True)[:, :MAX_STEPS]
        is_chosen = torch.zeros_like(elsewhere, dtype=torch.bool).scatter(1, commonest, True) & (elsewhere > 0)
        return is_chosen[:, torch.searchsorted(distinct, self._outcomes)]

    def lands(self, now: Tensor, label: Tensor) -> Tensor:
        outcome = self._outcomes.index_select(0, label)
        return (now + outcome).clamp(0, self._size - 1) if self._is_relative else outcome

    def label(self, now: Tensor, then: Tensor) -> Tensor:
        """Return the label of the nearest outcome."""
        return self._nearest.index_select(0, (then - now if self._is_relative else then) + (self._size - 1))


class StructureCousin(Cousin):
    """A factored model, learned from the real samples: each part of the state moves by a step that depends on few others.

    ``parts`` are the sizes of a state's parts, with the last changing fastest. By default they are its space's.

    ``parts`` are the sizes of a state's parts, the last changing fastest; by default they are its space's.
    """

    action_parts: tuple[int, ...] = ()
    """Of the leader's terms: the actions, and the contexts."""
    guides: Sequence[Cousin] = ()
    """The twins of the same buffer that know of moves. They are fitted before this cousin."""
    _moves: Sequence[_Part] = ()

    def __init__(self, parts: Sequence[int] | None = None) -> None:
        if parts is not None and not (isinstance(parts, Sequence) and all(isinstance(n, int) and n > 0 for n in parts)):
            raise InputError(f"parts={parts!r}: give the size of each part of a state, such as [16, 10, 6].")
        self.parts = None if parts is None else tuple(parts)

    @property
    def name(self) -> str:
        return "structure"

    def for_problem(self, env: EnvironmentView, run: int) -> "StructureCousin | None":
        parts = self.parts or getattr(env, "state_parts", ())
        states = env.spaces.states - (env.absent_state >= 0)
        if self.parts and math.prod(parts) not in (states, env.spaces.states):
            raise InputError(
                f"parts={list(parts)}: they make {math.prod(parts):,} states, and the problem has "
                f"{states:,}. Give sizes with that product."
            )
        cousin = copy.deepcopy(self)
        cousin.parts, cousin.action_parts = tuple(parts), getattr(env, "action_parts", ())
        return cousin if self.parts or len(parts) > 1 or cousin.action_parts else None

    def _features(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Return the parts and the action, as they are and as the trees see them."""
        values = torch.stack(digits(state * self._actions + action, self._sizes), dim=-1)
        return values, torch.stack(
            [levels[column] for levels, column in zip(self._levels, values.T, strict=True)], dim=-1
        )

    def _of_twins(self, state: Tensor, action: Tensor) -> Tensor:
        return mean_steps(self.guides, state, action, self._sizes[: len(self.parts or (1,))], self._actions)

    def fit(self, samples: Samples) -> None:
        state_sizes, self._actions = self.parts or (samples.states,), samples.actions
        self._sizes = (*state_sizes, *(self.action_parts or (samples.actions,)))
        self._levels = [coarsened(size, MAX_LEVELS, samples.state.device) for size in self._sizes]
        values, x = self._features(samples.state, samples.action)
        pair, first, visits = samples.pairs()
        self._costs = PartCosts(self._sizes, values[first], samples.cost[first], visits, samples.cost_variance[first])

        fold, goes_on = fold_of(samples, TREES), samples.next_state >= 0
        self._ending = Forest(x, goes_on.long(), samples.count, fold, 2) if not goes_on.all() else None
        probability = torch.ones_like(samples.cost)
        if self._ending:
            probability = self._ending.held_out(x, fold).gather(1, goes_on.long()[:, None])[:, 0]
        self._moves = []
        values = values[goes_on]
        x = x[goes_on]
        fold = fold[goes_on]
        count = samples.count[goes_on]
        after = digits(samples.next_state[goes_on], state_sizes)
        by_part = self._of_twins(samples.state[goes_on], samples.action[goes_on])
        for now, then, size, of_twins in zip(values.T, after, self._sizes, by_part, strict=False) if len(x) else ():
            part = _Part(size, now, then, samples.action[goes_on], x, count, fold, of_twins, values.float())
            self._moves = [*self._moves, part]
            probability[goes_on] *= part.held_out
            x = torch.cat([x, part.label(now, then)[:, None]], dim=1)
        self._held_out = HeldOut(probability, self._costs.held_out[pair])

    def measures(self) -> dict[str, float]:
        """Return how many parts the twins guide, if there are twins."""
        parts = sum(part.guidance is not None and part.guidance.uses_twins for part in self._moves)
        return {"guided_parts": parts} if self.guides else {}

    def held_out(self, samples: Samples) -> HeldOut:
        return self._held_out

    def costs(self, state: Tensor, action: Tensor, states: int) -> Tensor:
        return self._costs.of(self._features(state, action)[0])

    def predict(self, state: Tensor, action: Tensor) -> Prediction:
        values, x = self._features(state, action)
        pair, reached = torch.arange(len(state), device=state.device), torch.zeros_like(state)
        ends = self._ending.chances(x)[:, 0] if self._ending else torch.zeros(len(x), device=x.device)
        ends = ends.where(ends > NEGLIGIBLE, 0) if self._moves else torch.ones_like(ends)
        chance = torch.ones_like(ends)
        most_ways = max(4, min(MAX_OUTCOMES, MAX_MOVES // math.prod(self._sizes)))
        by_part = self._of_twins(state, action)
        for part, column, size, of_twins in zip(self._moves, values.T, self._sizes, by_part, strict=False):
            branches = chance[:, None] * part.chances(x, pair, column, of_twins, values.float())
            row, label = _likeliest(branches, pair, len(state), most_ways)
            pair, chance = pair.index_select(0, row), branches.take(row * branches.shape[1] + label)
            now = column.contiguous().index_select(0, pair)
            then = part.lands(now, label)
            reached = reached.index_select(0, row) * size + then
            if part is not self._moves[-1]:
                x = with_feature(x, row, part.label(now, then))
        chance = chance * ((1 - ends) / sums_by(pair, chance))[pair]
        cost, next_state, probability = padded(self._costs.of(values), pair, reached, chance)
        next_state = torch.nn.functional.pad(next_state, (0, 1), value=-1)
        return Prediction(cost, next_state, torch.cat([probability, ends[:, None]], dim=1))


def _likeliest(branches: Tensor, pair: Tensor, pairs: int, most_ways: int) -> tuple[Tensor, Tensor]:
    """Return the rows and labels of ``branches[row, label]`` to go on with. Each pair keeps its likeliest, and few others."""
    row, label = likely_branches(branches, pair, pairs, NEGLIGIBLE)
    ways = pair.index_select(0, row).bincount()
    if int(ways.max()) <= most_ways:
        return row, label
    # One sort of whole numbers orders the ways by their pair, and then from the likeliest down.
    of_row, unlikeliness = pair.index_select(0, row), (1 - branches[row, label]) * (SORTED_CHANCES - 1)
    keys, order = (of_row * SORTED_CHANCES + unlikeliness.long()).sort(stable=True)
    rank = torch.arange(len(row), device=row.device) - (ways.cumsum(0) - ways).index_select(0, keys // SORTED_CHANCES)
    kept = order[rank < most_ways]
    return row[kept], label[kept]
