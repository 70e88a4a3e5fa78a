"""A model of all pairs as sparse tensors on the device, and planning on a blend of such models."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.cousins.base import PAIRS_AT_ONCE, Cousin, Samples, checked_prediction, ragged

TOLERANCE, ROUNDING = 1e-3, 1e-6
"""Planning stops once the values are within this share of their spread, or as near as float32 can tell."""
SWEEPS_PER_POLICY, LEAST_ROUNDS = 16, 200
"""A reward may move back by only one state in a round, so that many are allowed at any discount."""


class Model(NamedTuple):
    """Rows are pairs, numbered ``state·actions + action``."""

    moves: Tensor | None
    """Sparse ``[pair, state]``. A row lacks the chance of termination."""
    cost: Tensor
    known: Tensor
    """``[pair]``. The other rows are 0."""


def _matrix(lengths: Tensor, next_state: Tensor, chance: Tensor, states: int) -> Tensor:
    first = torch.nn.functional.pad(lengths.cumsum(0), (1, 0)).int()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(first, next_state.int(), chance, (len(lengths), states), check_invariants=False)


def counted(samples: Samples) -> tuple[Model, Tensor]:
    """The model of the samples alone, and each pair's count."""
    pair = samples.state * samples.actions + samples.action
    pairs = samples.states * samples.actions
    visits = pair.bincount(samples.count, minlength=pairs).float()
    row = (samples.next_state >= 0).nonzero()[:, 0]
    row = row[pair[row].argsort(stable=True)]
    chance = samples.count[row] / visits[pair[row]]
    moves = _matrix(pair[row].bincount(minlength=pairs), samples.next_state[row], chance, samples.states)
    return Model(moves, torch.zeros_like(visits).index_put((pair,), samples.cost), visits > 0), visits


def predicted(cousin: Cousin, asked: Tensor, *, with_moves: bool) -> Model:
    """The cousin's model of the pairs ``asked[state, action]`` that it knows."""
    states, actions = asked.shape
    pair = asked.flatten().nonzero()[:, 0]
    pair = pair[cousin.knows(pair // actions, pair % actions)]
    cost = torch.zeros(asked.numel(), device=pair.device)
    lengths = pair.new_zeros(asked.numel())
    next_states, chances = [pair.new_zeros(0).int()], [cost[:0]]
    for some in pair.split(PAIRS_AT_ONCE) if len(pair) else ():
        if not with_moves:
            cost[some] = cousin.costs(some // actions, some % actions, states)
            continue
        cost[some], next_state, chance = checked_prediction(cousin, some // actions, some % actions, states)
        is_move = (next_state >= 0) & (chance > 0)
        move = is_move.flatten().nonzero()[:, 0]
        lengths[some] = is_move.sum(-1)
        next_states.append(next_state.take(move).int())
        chances.append(chance.take(move))
    moves = _matrix(lengths, torch.cat(next_states), torch.cat(chances), states) if with_moves else None
    return Model(moves, cost, torch.zeros_like(cost, dtype=torch.bool).index_fill(0, pair, True))


class Blended(NamedTuple):
    cost: Tensor
    """``[state, action]``, infinite where masked."""
    moves: list[tuple[Tensor, Tensor]]
    """Sparse matrices, each with its share ``[pair]``."""
    unknown: Tensor
    """``[pair]``: the share that leads to any state."""


def blended(models: Sequence[Model], shares: Sequence[Tensor], mean_cost: Tensor, valid: Tensor) -> Blended:
    """Each share is ``[pair, 2]``: of the moves, and of the cost. The rest goes to the cousin that knows nothing."""
    unknown = (1 - torch.stack(list(shares)).sum(0)).clamp(min=0)
    cost, moves = unknown[:, 1] * mean_cost, []
    for model, share in zip(models, shares, strict=True):
        cost = cost + share[:, 1] * model.cost
        moves += [] if model.moves is None else [(model.moves, share[:, 0].contiguous())]
    return Blended(cost.view_as(valid).masked_fill(~valid, torch.inf), moves, unknown[:, 0].contiguous())


def _under(model: Blended, pair: Tensor) -> Blended:
    """The model of one policy, which takes ``pair[state]``."""
    moves = []
    for matrix, share in model.moves:
        begins = matrix.crow_indices().take(pair).long()
        lengths = matrix.crow_indices().take(pair + 1) - begins
        row, way = ragged(lengths)
        entry = begins.take(row) + way
        moves.append(
            (
                _matrix(lengths, matrix.col_indices().take(entry), matrix.values().take(entry), len(pair)),
                share.take(pair),
            )
        )
    return Blended(model.cost.take(pair), moves, model.unknown.take(pair))


def backed_up(model: Blended, value: Tensor, gamma: float) -> Tensor:
    ahead = model.unknown * value.mean()
    for matrix, share in model.moves:
        ahead = ahead.addcmul(share, matrix @ value)
    return torch.add(model.cost, ahead.view_as(model.cost), alpha=gamma)


def most_rounds(gamma: float) -> int:
    return math.ceil(math.log(TOLERANCE**3) / math.log(gamma) / SWEEPS_PER_POLICY) + LEAST_ROUNDS if gamma else 0


def allowed_error(value: Tensor, gamma: float) -> Tensor:
    return (value.max() - value.min()) * TOLERANCE * (1 - gamma) + value.abs().max() * ROUNDING


def planned(model: Blended, gamma: float, guess: Tensor, most: Tensor | None = None) -> Tensor:
    """Q as ``[state, action]``, by modified policy iteration from a ``guess`` of it, with ``most`` as its upper limit."""
    valid, (states, actions) = model.cost.isfinite(), guess.shape
    value = guess.masked_fill(~valid, torch.inf).amin(-1)
    first_pair = torch.arange(states, device=guess.device) * actions
    ceiling = torch.full_like(value, torch.inf) if most is None else most.amin(-1)
    # If nothing terminates, a shift of all values changes no choice, and MacQueen's bounds give it at once.
    goes_on = backed_up(model._replace(cost=torch.zeros_like(guess)), torch.ones_like(value), 1.0)
    never_ends = most is None and bool(goes_on[valid].min() > 1 - 1e-4)
    for _ in range(most_rounds(gamma)):
        least, action = backed_up(model, value, gamma).min(-1)
        before, value = value, least.minimum(ceiling)
        low, high = (value - before).aminmax()
        shift = (low + high) / 2 * never_ends
        value = value + shift * gamma / (1 - gamma)
        if torch.maximum(high - shift, shift - low) <= allowed_error(value, gamma):
            break
        policy = _under(model, first_pair + action)
        for _ in range(SWEEPS_PER_POLICY):
            value = backed_up(policy, value, gamma).minimum(ceiling)
    q = backed_up(model, value, gamma)
    q = q if most is None else q.minimum(most)
    # A mask may widen, so a masked entry is its state's worst, and not infinite.
    return q.where(valid, q.masked_fill(~valid, -torch.inf).amax(-1, keepdim=True))
