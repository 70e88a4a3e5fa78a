"""Builds the mixture of the counts and the cousins as one sparse model on the device, and plans on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import counts_by
from torchmemq.qlearning.cousins.base import Samples
from torchmemq.qlearning.kernels.planning import backups, greedy, merged, swept
from torchmemq.qlearning.memq.evidence import mean_cost
from torchmemq.qlearning.tables.sparse_model import SparseModel, end_to_end, offsets_of

TOLERANCE, ROUNDING = 1e-3, 1e-6
"""Planning stops once the values are within this share of their spread, or as near as float32 can tell."""
SWEEPS_PER_POLICY, LEAST_ROUNDS = 16, 200
"""A reward may move back by only one state in a round, so that many are allowed at any discount."""


def counted(samples: Samples, place: Tensor, states: int) -> SparseModel:
    """Return the model of the samples alone, with a row for each pair of the ``states`` that have a ``place``."""
    pair, pairs = place[samples.state] * samples.actions + samples.action, states * samples.actions
    visits = counts_by(pair, samples.count, pairs).float()
    row = pair.argsort(stable=True)
    probability = samples.count[row] / visits[pair[row]]
    cost = torch.zeros_like(visits).index_put((pair,), samples.cost)
    first = offsets_of(pair.bincount(minlength=pairs))
    return SparseModel(first, samples.next_state[row], probability, cost, samples[-2:], visits=visits)


class Blended(NamedTuple):
    """The mixture of the counts and the cousins, as ``kernels.planning`` takes it."""

    cost: Tensor
    """``[state, action]``, infinite where masked."""
    unknown: Tensor
    first: Tensor
    next_state: Tensor
    chance: Tensor


def blended(
    models: Sequence[SparseModel], shares: Sequence[Tensor], samples: Samples, place: Tensor, valid: Tensor
) -> Blended:
    """Mix the models by shares ``[pair, 2]``: of the moves, and of the cost. Next states are renumbered by ``place``.

    Where no model speaks, a pair has the mean cost of the samples, ends as often as they do, and else leads to any state.
    """
    unspoken = (1 - torch.stack(list(shares)).sum(0)).clamp(min=0)
    cost = unspoken[:, 1] * mean_cost(samples)
    for model, share in zip(models, shares, strict=True):
        cost = cost + share[:, 1] * model.cost
    cost = cost.view_as(valid).masked_fill(~valid, torch.inf)

    rows, move_shares = end_to_end(models), torch.stack([share[:, 0] for share in shares])
    next_place = torch.nn.functional.pad(place, (0, 1), value=-1).int()[rows.next_state]
    goes_on = 1 - (samples.count * (samples.next_state < 0)).sum() / samples.count.sum().clamp(min=1)
    unknown = unspoken[:, 0] * goes_on
    if (is_outside := (next_place < 0) & (rows.next_state >= 0)).any():
        row = rows.row_of_each_move()[is_outside]
        unknown.index_add_(0, row % len(unknown), move_shares.take(row) * rows.probability[is_outside])
    return Blended(cost, unknown, *merged(move_shares, rows.first, next_place, rows.probability, len(valid)))


def side_by_side(models: Sequence[Blended]) -> Blended:
    """Return models of as many states as one, in which no state of one leads to another's. Their ``unknown`` is left out."""
    states, moves = len(models[0].cost), offsets_of(models[0].first.new_tensor([len(model.chance) for model in models]))
    first = torch.cat([*(model.first[:-1] + moves[n] for n, model in enumerate(models)), moves[-1:]])
    next_state = torch.cat([model.next_state + n * states for n, model in enumerate(models)])
    cost, chance = (torch.cat([getattr(model, name) for model in models]) for name in ("cost", "chance"))
    return Blended(cost, torch.zeros_like(cost).flatten(), first, next_state, chance)


def backed_up(model: Blended, value: Tensor, gamma: float) -> Tensor:
    return backups(value, gamma, *model)


def variance_of_next(model: Blended, value: Tensor) -> Tensor:
    """Return the variance ``[state, action]`` of the next state's value. The end of an episode is worth 0."""
    costless, level = model._replace(cost=torch.zeros_like(model.cost)), value.mean()
    # The values are centred, or else float32 would lose the variance in the difference of two large numbers.
    ends = 1 - backed_up(costless, torch.ones_like(value), 1.0)
    ends = ends * (ends > TOLERANCE)
    mean = backed_up(costless, value - level, 1.0) - ends * level
    return (backed_up(costless, (value - level).square(), 1.0) + ends * level.square() - mean.square()).clamp(min=0)


def most_rounds(gamma: float) -> int:
    return math.ceil(math.log(TOLERANCE**3) / math.log(gamma) / SWEEPS_PER_POLICY) + LEAST_ROUNDS if gamma else 0


def allowed_error(value: Tensor, gamma: float) -> Tensor:
    return (value.max() - value.min()) * TOLERANCE * (1 - gamma) + value.abs().max() * ROUNDING


def planned(model: Blended, gamma: float, guess: Tensor) -> Tensor:
    """Return Q as ``[state, action]``, by modified policy iteration from a ``guess`` of it. It is infinite where the cost is."""
    valid = model.cost < torch.inf
    value = greedy(guess.masked_fill(~valid, torch.inf))[0]
    no_ceiling = torch.full_like(value, torch.inf)
    # If nothing terminates, a shift of all values changes no choice, and MacQueen's bounds give it at once.
    goes_on = backed_up(model._replace(cost=torch.zeros_like(guess)), torch.ones_like(value), 1.0)
    never_ends = bool(goes_on.where(valid, 1).min() > 1 - 1e-4)
    for _ in range(most_rounds(gamma)):
        before, (value, action) = value, greedy(backed_up(model, value, gamma))
        low, high = (value - before).aminmax()
        shift = (low + high) / 2 * never_ends
        value = value + shift * gamma / (1 - gamma)
        if torch.maximum(high - shift, shift - low) <= allowed_error(value, gamma):
            break
        value = swept(value, action, no_ceiling, SWEEPS_PER_POLICY, gamma, *model)
    return backed_up(model, value, gamma)


def followed(model: Blended, action: Tensor, guess: Tensor, gamma: float) -> Tensor:
    """Return Q of the policy that takes ``action[state]``, from a ``guess`` of its values."""
    value, no_ceiling = guess, torch.full_like(guess, torch.inf)
    for _ in range(most_rounds(gamma)):
        before, value = value, swept(value, action, no_ceiling, SWEEPS_PER_POLICY, gamma, *model)
        if (value - before).abs().max() <= SWEEPS_PER_POLICY * allowed_error(value, gamma):
            break
    return backed_up(model, value, gamma)


def behind(q: Tensor, allowed: Tensor) -> Tensor:
    """Move each entry that is not ``allowed``, and looks as good as its state's best that is, to just behind that one."""
    best = q.masked_fill(~allowed, torch.inf).amin(-1, keepdim=True)
    return q.where(allowed, q.maximum(best + _gap(best, best)))


def _gap(value: Tensor, q: Tensor) -> Tensor:
    """Return a difference from each ``value`` that is small beside the spread of ``q``, and that rounding does not lose."""
    return (value.max() - q.min()) * TOLERANCE + value.abs() * 8 * ROUNDING + 1e-30


def finite(q: Tensor) -> Tensor:
    """Put each infinite entry just behind its state's worst. A mask may widen, and then it must be a value to choose by."""
    is_finite = q.isfinite()
    worst = q.masked_fill(~is_finite, -torch.inf).amax(-1, keepdim=True)
    return q.where(is_finite, worst + _gap(worst, q))
