"""Finds a simulator's parameters θ from real samples, by the method of simulated moments.

The simulator has been read at several values of θ, its *members*. The statistic of a real sample is the θ that it
suggests: the mean of θ over the members, weighted by how likely each finds it (Fearnhead and Prangle, 2012). A member's
*discrepancy* is the real samples' statistic less what that member expects of it. A cubic through the discrepancies
gives one for any θ, and the estimate is where that is 0, within its noise.

A likelihood would not do. A sampled member gives many real transitions the probability 0. All of this is done on the
CPU, with each parameter scaled to lie between 0 and 1.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.cousins.base import Samples
from torchmemq.qlearning.tables.sparse_model import SparseModel

CANDIDATES, ZOOMS = 4096, 4
"""The posterior is summed over so many values of θ, in a box that closes in on it so often."""
LEVEL = 0.95
"""Of the intervals."""


class Calibration(NamedTuple):
    estimates: Tensor
    """``[parameter, 3]``: the posterior mean, and the two ends of the interval."""
    shares: Tensor
    """``[member]``: the mixture that stands for the simulator at the estimate."""


def _spread_evenly(points: int, parameters: int) -> Tensor:
    """Return Sobol points ``[point, parameter]`` that reach both ends of each range."""
    drawn = torch.quasirandom.SobolEngine(parameters).draw(points, dtype=torch.float64)
    return drawn / drawn.amax(0)


def design(parameters: int) -> Tensor:
    """Return the members' values ``[member, parameter]``. They are about twice as many as a cubic has terms."""
    return _spread_evenly(4 * 2**parameters, parameters)


def before_any_sample(members: Tensor) -> Calibration:
    estimates = members.new_tensor([0.5, 0, 1]).repeat(members.shape[1], 1)
    return Calibration(estimates, members.new_full((len(members),), 1 / len(members)))


class _Predictions(NamedTuple):
    """What the members say of the pairs that were seen. A *move* is one of these with a possible next state."""

    is_known: Tensor
    """``[pair, member]``."""
    cost: Tensor
    """``[pair, member]``."""
    probability: Tensor
    """``[move, member]``."""
    pair_of_move: Tensor
    move_of_sample: Tensor


def _predictions(stacked: SparseModel, members: int, samples: Samples) -> _Predictions:
    pair_of_sample, row, _ = samples.pairs()
    seen, outcomes = samples.state[row] * samples.actions + samples.action[row], samples.states + 1
    model = stacked.rows((seen[:, None] + torch.arange(members) * samples.states * samples.actions).flatten())
    listed = model.row_of_each_move()
    of_members = listed // members * outcomes + model.next_state + 1
    moves, move = torch.cat([of_members, pair_of_sample * outcomes + samples.next_state + 1]).unique(
        return_inverse=True
    )
    probability = torch.zeros(len(moves), members, dtype=torch.float64)
    probability.index_put_((move[: len(listed)], listed % members), model.probability.double(), accumulate=True)
    by_pair = model.known.view(-1, members), model.cost.double().view(-1, members)
    return _Predictions(*by_pair, probability, moves // outcomes, move[len(listed) :])


def _discrepancy(member: int, members: Tensor, told: _Predictions, samples: Samples) -> tuple[Tensor, Tensor]:
    """Return a member's discrepancy ``[parameter]``, and its covariance.

    The statistic is made of the other members alone, so that it shares no noise with the one that it tests.
    """
    (pair, row, visits), is_other = samples.pairs(), torch.arange(len(members)) != member
    others = (told.is_known & is_other).double()
    others = others / others.sum(-1, keepdim=True).clamp(min=1)
    centre, is_usable = others @ members, (told.is_known[:, member] & others.any(-1))[:, None]

    likelihood = told.probability * is_other
    total = likelihood.sum(-1, keepdim=True)
    suggested = (likelihood @ members - total * centre[told.pair_of_move]) / total.clamp(min=1e-12)
    expected = torch.zeros_like(centre).index_add_(0, told.pair_of_move, told.probability[:, member, None] * suggested)
    of_moves = (suggested[told.move_of_sample] - expected[pair]) * is_usable[pair]

    # A cost suggests θ by a linear regression over the members.
    cost, variance, visits = samples.cost[row].double(), samples.cost_variance[row].double(), visits.double()
    mean_cost = (others * told.cost).sum(-1)
    deviation = told.cost - mean_cost[:, None]
    noise = (visits * is_usable[:, 0]) @ (variance + (cost - mean_cost).square()) / visits.sum()
    spread = (others * deviation.square()).sum(-1, keepdim=True)
    slope = (others * deviation) @ members / (spread + noise).clamp(min=1e-30) * is_usable
    miss = cost - told.cost[:, member]

    weighted = of_moves * samples.count[:, None]
    moves_by_pair = torch.zeros_like(centre).index_add_(0, pair, weighted)
    costs_by_pair = slope * (visits * miss)[:, None]
    within_costs = (slope * (visits * (variance + miss.square()))[:, None]).T @ slope
    between = moves_by_pair.T @ (slope * miss[:, None])
    return (moves_by_pair + costs_by_pair).sum(0), weighted.T @ of_moves + within_costs + between + between.T


def _cubic_terms(theta: Tensor) -> Tensor:
    factors = [torch.ones_like(theta[:, 0]), *(theta - 0.5).T]
    return torch.stack([a * b * c for a, b, c in itertools.combinations_with_replacement(factors, 3)], dim=-1)


def _shares_at(members: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Weigh the members by a Gaussian kernel, which is moved until their mean is the given one."""
    spacing, centre = len(members) ** (-1 / members.shape[1]), mean
    for _ in range(len(members)):
        shares = (-((members - centre).square() / (variance + spacing**2 / 2)).sum(-1) / 2).softmax(0)
        centre = centre + mean - shares @ members
    # A member of less than a tenth of an even share would only lengthen the rows.
    shares = shares * (shares > 0.1 / len(members))
    return shares / shares.sum()


def _interval(values: Tensor, posterior: Tensor) -> Tensor:
    ordered, order = values.sort()
    levels = values.new_tensor([1 - LEVEL, 1 + LEVEL]) / 2
    return ordered[torch.searchsorted(posterior[order].cumsum(0), levels).clamp(max=len(values) - 1)]


def calibrated(stacked: SparseModel, members: Tensor, samples: Samples) -> Calibration:
    """Find the parameters, under a uniform prior. ``stacked`` holds the members' models end to end."""
    told, parameters = _predictions(stacked, len(members), samples), members.shape[1]
    by_member = [_discrepancy(member, members, told, samples) for member in range(len(members))]
    discrepancy, covariance = (torch.stack(column) for column in zip(*by_member, strict=True))
    terms = _cubic_terms(members)
    cubic = torch.linalg.pinv(terms) @ discrepancy
    residual = discrepancy - terms @ cubic
    of_the_cubic = residual.T @ residual / (len(members) - terms.shape[1])

    shares, unit_box = before_any_sample(members).shares, _spread_evenly(CANDIDATES, parameters)
    low, high = members.amin(0), members.amax(0)
    for _ in range(ZOOMS):
        theta = low + (high - low) * unit_box
        variances, axes = torch.linalg.eigh(torch.einsum("m,mij->ij", shares, covariance) + of_the_cubic)
        precision = 1 / variances.abs().clamp(min=1e-9 * float(variances.abs().max()) + 1e-12)
        posterior = (-(_cubic_terms(theta) @ cubic @ axes).square() @ precision / 2).softmax(0)
        mean = posterior @ theta
        variance = posterior @ (theta - mean).square()
        shares = _shares_at(members, mean, variance)
        reach = 4 * variance.sqrt() + 2 * (high - low) * CANDIDATES ** (-1 / parameters)
        low, high = (mean - reach).clamp(min=0), (mean + reach).clamp(max=1)
    intervals = torch.stack([_interval(values, posterior) for values in theta.T])
    return Calibration(torch.cat([mean[:, None], intervals], dim=1), shares)
