"""Pools the samples of an earlier agent with the real ones, if they agree.

Such a *record* has few samples of each pair. As a twin it would add their noise to the plan. As samples it teaches the
learned cousins too. So the cousins are weighed both ways, and the pool is kept unless it predicts the real samples
clearly worse. A pair whose real samples contradict the record is never pooled. All of this is done on the CPU.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import counts_by, row_of_each
from torchmemq.qlearning.cousins.base import PRICE, Samples
from torchmemq.qlearning.memq.doubt import doubt_of_costs, doubt_of_moves
from torchmemq.qlearning.memq.evidence import MixturePrior, cost_noise, is_clearly_worse
from torchmemq.qlearning.tables.sparse_model import SparseModel


class Fit(NamedTuple):
    """The cousins' mixed and held-out prediction for each row of the samples, and their strengths in moves and in costs."""

    samples: Samples
    probability: Tensor
    cost: Tensor
    strength: Tensor


def _moves(samples: Samples) -> Tensor:
    return (samples.state * samples.actions + samples.action) * (samples.states + 1) + samples.next_state + 1


def _contradicted(record: SparseModel, real: Samples) -> Tensor:
    """Return the pairs whose real samples doubt the record, which is worth as many samples as it has."""
    assert record.visits is not None
    shared = real.where(record.known[real.state * real.actions + real.action])
    pair = shared.state * shared.actions + shared.action
    if not len(pair):
        return pair
    distinct = pair[shared.pairs()[1]]
    visits, probability = record.visits[distinct].double(), record.lookup().probability_of(pair, shared.next_state)
    # A sampled row lacks some next states, so one sample more may lead anywhere.
    smoothed = (record.visits[pair] * probability + 1 / (real.states + 1)) / (record.visits[pair] + 1)
    prior = MixturePrior(torch.tensor([1.0, 0.0]), visits)
    doubt = doubt_of_moves(shared, [smoothed], prior).maximum(doubt_of_costs(shared, [record.cost[pair]], prior))
    return distinct[doubt > 0.5]


def _as_samples(record: SparseModel, real: Samples) -> Samples:
    """Return the record's samples that are not contradicted. It keeps no variance, so they get the real samples' noise."""
    assert record.visits is not None
    pair = record.row_of_each_move()
    visits = record.visits[pair]
    count, variance = (record.probability * visits).round().long(), cost_noise(real) * (1 - 1 / visits)
    columns = pair // real.actions, pair % real.actions, record.next_state, count, record.cost[pair], variance
    return Samples(*columns, real.states, real.actions).where(~torch.isin(pair, _contradicted(record, real)))


def pooled(real: Samples, records: list[SparseModel]) -> Samples:
    """Return the real samples and the records' together."""
    return merged([real, *(_as_samples(record, real) for record in records)])


def merged(sets: Sequence[Samples]) -> Samples:
    """Return several sets of samples as one, sorted by transition."""
    joined = Samples._make(
        torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0] for parts in zip(*sets, strict=True)
    )
    (pair, _, visits), cost = joined.pairs(), joined.cost.double()
    mean = pair.bincount(cost * joined.count) / visits
    variance = pair.bincount((joined.cost_variance + (cost - mean[pair]).square()) * joined.count) / visits
    distinct, move = _moves(joined).unique(return_inverse=True)
    row = row_of_each(move, len(distinct), "last")
    totals = counts_by(move, joined.count, len(distinct)), mean[pair[row]].float(), variance[pair[row]].float()
    return Samples(joined.state[row], joined.action[row], joined.next_state[row], *totals, *joined[-2:])


def _losses(fit: Fit, real: Samples) -> Tensor:
    """Return ``[2, row]``: the log loss and the squared error of each real sample, as all the other samples predict it."""
    moves, order = _moves(fit.samples).sort()
    row, (pair, _, visits) = order[torch.searchsorted(moves, _moves(real))], fit.samples.pairs()
    visits, (of_moves, of_costs) = visits[pair[row]].double(), fit.strength.double()
    probability = (fit.samples.count[row] - 1 + of_moves * fit.probability[row]) / (visits - 1 + of_moves)
    miss = (visits + of_costs) * real.cost - visits * fit.samples.cost[row] - of_costs * fit.cost[row]
    squares = (visits + of_costs).square() * real.cost_variance + miss.square()
    return torch.stack([-probability.log(), squares / (visits - 1 + of_costs).square()])


def agrees(with_records: Fit, without: Fit) -> bool:
    """Say whether the pool predicts the real samples about as well, in both their moves and their costs."""
    real, count = without.samples, without.samples.count.double()
    losses = _losses(without, real)
    # A squared error over twice its variance is in nats. No variance counts as less than that of the mean cost.
    variance = (losses[1] @ count + real.cost.double().var(correction=0)) / count.sum() + 1e-30
    extra = (_losses(with_records, real) - losses) / torch.stack([torch.ones_like(variance), 2 * variance])[:, None]
    return not (is_clearly_worse(extra, count) & (extra @ count > PRICE)).any()
