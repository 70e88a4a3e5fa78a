"""Builds the mixture of the counts and the cousins as one sparse model on the device, and plans on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import counts_by
from torchmemq.qlearning.cousins.base import PAIRS_AT_ONCE, Cousin, Samples, checked_prediction
from torchmemq.qlearning.kernels.planning import backups, greedy, merged, swept
from torchmemq.qlearning.tables.sparse_model import SparseModel, offsets_of

TOLERANCE, ROUNDING = 1e-3, 1e-6
"""Planning stops once the values are within this share of their spread, or as near as float32 can tell."""
SWEEPS_PER_POLICY, LEAST_ROUNDS = 16, 200
"""A reward may move back by only one state in a round, so that many are allowed at any discount."""


def counted(samples: Samples) -> tuple[SparseModel, Tensor]:
    """Return the model of the samples alone, and each pair's count."""
    pair = samples.state * samples.actions + samples.action
    pairs = samples.states * samples.actions
    visits = counts_by(pair, samples.count, pairs).float()
    row = pair.argsort(stable=True)
    probability = samples.count[row] / visits[pair[row]]
    cost = torch.zeros_like(visits).index_put((pair,), samples.cost)
    first = offsets_of(pair.bincount(minlength=pairs))
    return SparseModel(
        first, samples.next_state[row].int(), probability, cost, (samples.states, samples.actions)
    ), visits


def predicted(cousin: Cousin, asked: Tensor, *, with_moves: bool) -> SparseModel:
    """Return the cousin's model of the pairs ``asked[state, action]`` that it knows. Without moves, each pair terminates."""
    states, actions = asked.shape
    pair = asked.flatten().nonzero()[:, 0]
    pair = pair[cousin.knows(pair // actions, pair % actions)]
    cost = torch.zeros(asked.numel(), device=pair.device)
    lengths = pair.new_zeros(asked.numel())
    next_states, probabilities = [pair.new_zeros(0).int()], [cost[:0]]
    for some in pair.split(PAIRS_AT_ONCE) if len(pair) else ():
        if with_moves:
            cost[some], next_state, probability = checked_prediction(cousin, some // actions, some % actions, states)
        else:
            cost[some] = cousin.costs(some // actions, some % actions, states)
            next_state = some.new_full((len(some), 1), -1)
            probability = cost.new_ones(len(some), 1)
        is_move = probability > 0
        move = is_move.flatten().nonzero()[:, 0]
        lengths[some] = is_move.sum(-1)
        next_states.append(next_state.take(move).int())
        probabilities.append(probability.take(move))
    return SparseModel(offsets_of(lengths), torch.cat(next_states), torch.cat(probabilities), cost, (states, actions))


class Blended(NamedTuple):
    """The mixture of the counts and the cousins, as ``kernels.planning`` takes it."""

    cost: Tensor
    """``[state, action]``, infinite where masked."""
    unknown: Tensor
    first: Tensor
    next_state: Tensor
    chance: Tensor


def blended(models: Sequence[SparseModel], shares: Sequence[Tensor], mean_cost: float, valid: Tensor) -> Blended:
    """Mix the models by shares ``[pair, 2]``: of the moves, and of the cost. The rest goes to the cousin that knows nothing."""
    unknown = (1 - torch.stack(list(shares)).sum(0)).clamp(min=0)
    cost = unknown[:, 1] * mean_cost
    for model, share in zip(models, shares, strict=True):
        cost = cost + share[:, 1] * model.cost
    cost = cost.view_as(valid).masked_fill(~valid, torch.inf)

    first = offsets_of(torch.cat([model.first.diff() for model in models]))
    next_state = torch.cat([model.next_state for model in models])
    probability = torch.cat([model.probability for model in models])
    move_shares = torch.stack([share[:, 0] for share in shares])
    moves = merged(move_shares, first, next_state, probability, len(valid))
    return Blended(cost, unknown[:, 0].contiguous(), *moves)


def backed_up(model: Blended, value: Tensor, gamma: float) -> Tensor:
    return backups(value, gamma, *model)


def most_rounds(gamma: float) -> int:
    return math.ceil(math.log(TOLERANCE**3) / math.log(gamma) / SWEEPS_PER_POLICY) + LEAST_ROUNDS if gamma else 0


def allowed_error(value: Tensor, gamma: float) -> Tensor:
    return (value.max() - value.min()) * TOLERANCE * (1 - gamma) + value.abs().max() * ROUNDING


def planned(model: Blended, gamma: float, guess: Tensor, most: Tensor | None = None) -> Tensor:
    """Q as ``[state, action]``, by modified policy iteration from a ``guess`` of it, with ``most`` as its upper limit."""
    valid = model.cost < torch.inf
    value = greedy(guess.masked_fill(~valid, torch.inf))[0]
    ceiling = torch.full_like(value, torch.inf) if most is None else most.amin(-1)
    # If nothing terminates, a shift of all values changes no choice, and MacQueen's bounds give it at once.
    goes_on = backed_up(model._replace(cost=torch.zeros_like(guess)), torch.ones_like(value), 1.0)
    never_ends = most is None and bool(goes_on.where(valid, 1).min() > 1 - 1e-4)
    for _ in range(most_rounds(gamma)):
        least, action = greedy(backed_up(model, value, gamma))
        before, value = value, least.minimum(ceiling)
        low, high = (value - before).aminmax()
        shift = (low + high) / 2 * never_ends
        value = value + shift * gamma / (1 - gamma)
        if torch.maximum(high - shift, shift - low) <= allowed_error(value, gamma):
            break
        value = swept(value, action, ceiling, SWEEPS_PER_POLICY, gamma, *model)
    q = backed_up(model, value, gamma)
    q = q if most is None else q.minimum(most)
    # A mask may widen, so a masked entry is its state's worst, and not infinite.
    return q.where(valid, q.masked_fill(~valid, -torch.inf).amax(-1, keepdim=True))
