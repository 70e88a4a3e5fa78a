"""Lets each pair doubt the cousins by its own samples.

One strength for all pairs cannot notice the few on which the cousins are wrong. So a pair's prior is a mixture: with a
small probability the cousins are wrong about it, and are then worth only one sample. A pair's *doubt* is the posterior
probability of that. The share of such pairs is fitted to the samples too. All of this is done on the CPU.
"""

import torch
from torch import Tensor

from torchmemq.qlearning.cousins.base import ROUNDS, Samples
from torchmemq.qlearning.memq.evidence import MixturePrior, cost_guesses, cost_noise, likelihoods

WEAK_STRENGTH = 1.0
"""What the cousins are worth, in samples, for a pair on which they are wrong. It is the unit information prior."""


def _posterior(log_odds: Tensor) -> Tensor:
    """Return each pair's doubt, from the log-likelihood ratio of wrong to right. At least one pair is expected to be wrong."""
    least_share = share = torch.tensor(1 / (len(log_odds) + 2), dtype=torch.float64)
    for _ in range(ROUNDS):
        doubt = (log_odds + share.logit(eps=1e-9)).sigmoid()
        share = doubt.mean().maximum(least_share)
    return doubt.float()


def _dirichlet_multinomial(samples: Samples, mean: Tensor, strength: Tensor | float) -> Tensor:
    """Return the log-likelihood of each pair's next states, where the prior has the ``mean`` of each row."""
    pair, _, visits = samples.pairs()
    total = torch.as_tensor(strength).double().expand(len(visits))
    pseudo_counts = total[pair] * mean
    of_rows = (samples.count + pseudo_counts).lgamma() - pseudo_counts.lgamma()
    return pair.bincount(of_rows) + total.lgamma() - (visits + total).lgamma()


def doubt_of_moves(samples: Samples, held_out: list[Tensor], prior: MixturePrior) -> Tensor:
    """Return the doubt of each pair of ``samples.pairs()``. A pair that the cousins are wrong about may lead anywhere."""
    likelihood = likelihoods(samples, held_out).double()
    predicted = (prior.weights.double() @ likelihood).clamp(min=1e-300)
    if_right = _dirichlet_multinomial(samples, predicted, prior.strength)
    if_wrong = _dirichlet_multinomial(samples, (predicted + likelihood[-1]) / 2, WEAK_STRENGTH)
    return _posterior(if_wrong - if_right)


def doubt_of_costs(samples: Samples, held_out: list[Tensor], prior: MixturePrior) -> Tensor:
    """Return the doubt of each pair of ``samples.pairs()``. A wrong prediction may be off by the range of all the costs.

    A pair's noise is estimated from its samples and one of the pooled noise. Student's t then has heavy tails for a pair
    with few samples, so that one rare cost is not taken for a rule.
    """
    _, row, visits = samples.pairs()
    cost, visits = samples.cost[row].double(), visits.double()
    predicted = cost_guesses(samples, held_out)[row] @ prior.weights.double()
    lowest, highest = torch.cat([cost, predicted]).aminmax()
    rounding = (1e-6 * max(-lowest, highest)) ** 2 + 1e-60
    noise = (samples.cost_variance[row] * visits + cost_noise(samples)) / visits
    of_the_mean = noise * (1 / visits + 1 / prior.strength) + rounding

    def log_likelihood(variance: Tensor) -> Tensor:
        return torch.distributions.StudentT(visits, predicted, variance.sqrt(), validate_args=False).log_prob(cost)

    return _posterior(log_likelihood(of_the_mean + (highest - lowest) ** 2) - log_likelihood(of_the_mean))
