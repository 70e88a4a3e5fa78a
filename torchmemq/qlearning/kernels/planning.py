"""Expected backups on a sparse model. A pair is ``state·actions + action``.

A pair has the moves ``first[pair]:first[pair + 1]``, each to a ``next_state`` with a ``chance``. With the chance
``unknown[pair]`` it leads to any state.
"""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import primitive
from torchmemq.core.kernels.sums import counts_by, row_of_each, sum_in_order

LANES = 4
"""A pair's moves are dealt to so many sums, as a processor can add to several at once. The last few go to the first."""


@primitive
def merged(share: Tensor, first: Tensor, next_state: Tensor, chance: Tensor, states: int) -> tuple[Tensor, ...]:
    """Return the moves of several models, laid end to end, as those of their sum. Each has its ``share[model, pair]``.

    A pair's next states come once each, in the order in which they first appear. Terminations are left out.
    """
    goes_on = (next_state >= 0).nonzero()[:, 0]
    row = torch.repeat_interleave(first.diff(), output_size=len(chance))[goes_on]
    next_state, chance = next_state[goes_on], chance[goes_on]
    pairs = share.shape[1]
    distinct, kind = (row % pairs * states + next_state).unique(return_inverse=True)
    total = chance.new_zeros(len(distinct)).index_add_(0, kind, share.take(row) * chance)
    appears_at = row_of_each(kind, len(distinct), "first")
    pair = distinct // states
    order = (pair * len(chance) + appears_at).argsort()
    lengths = counts_by(pair, torch.ones_like(pair), pairs)
    return torch.nn.functional.pad(lengths.cumsum(0), (1, 0)), (distinct % states)[order].int(), total[order]


def _lane_of_each_move(first: Tensor, moves: int) -> Tensor:
    """Return ``pair·LANES + lane`` for each move."""
    lengths = first.diff()
    pair = torch.repeat_interleave(lengths, output_size=moves)
    place = torch.arange(moves, device=first.device) - first[pair]
    return pair * LANES + place % LANES * (place < (lengths - lengths % LANES)[pair])


def _backups(
    value: Tensor, gamma: float, cost: Tensor, unknown: Tensor, lane: Tensor, next_state: Tensor, chance: Tensor
) -> Tensor:
    by_lane = value.new_zeros(cost.numel() * LANES).index_add_(0, lane, chance * value.index_select(0, next_state))
    # Unlike a sum, a cumulative one has an order that the Numba kernel can follow.
    mean = value.cumsum(0)[-1] / len(value)
    ahead = unknown * mean + sum_in_order(by_lane.view(-1, LANES))
    return cost + gamma * ahead.view_as(cost)


@primitive
def backups(
    value: Tensor, gamma: float, cost: Tensor, unknown: Tensor, first: Tensor, next_state: Tensor, chance: Tensor
) -> Tensor:
    """Return ``cost + γ·P·value``, as ``[state, action]``."""
    return _backups(value, gamma, cost, unknown, _lane_of_each_move(first, len(chance)), next_state, chance)


@primitive
def greedy(q: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least of each row, and the first action that has it."""
    least, action = q.min(-1)
    return least, action


@primitive
def swept(
    value: Tensor,
    action: Tensor,
    ceiling: Tensor,
    sweeps: int,
    gamma: float,
    cost: Tensor,
    unknown: Tensor,
    first: Tensor,
    next_state: Tensor,
    chance: Tensor,
) -> Tensor:
    """Return ``value`` after so many backups of each state's ``action``, each cut off at the ``ceiling``."""
    lane = _lane_of_each_move(first, len(chance))
    for _ in range(sweeps):
        q = _backups(value, gamma, cost, unknown, lane, next_state, chance)
        value = q.gather(1, action[:, None])[:, 0].minimum(ceiling)
    return value
