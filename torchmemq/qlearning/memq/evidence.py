"""Weighs cousins by cross-validation on the real samples. With N the counts,

    P(s′ | s, a) = (N(s, a, s′) + κ·Σₖ wₖ·Pₖ(s′ | s, a)) / (N(s, a) + κ)

and costs alike, with weights and a strength κ of their own. The last cousin knows nothing: it leads to any state, at the
mean cost. It also answers for a cousin wherever that has nothing to say. The weights are found on the CPU.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.cousins.base import Samples

STRENGTHS = 4.0 ** torch.arange(-4, 11, dtype=torch.float32, device="cpu")
"""The last is finite, so that the counts win in the end."""
ROUNDS, STANDARD_ERRORS, LEAST_REPEATS = 30, 1.0, 3
PRICE = 3.0
"""In nats: what a cousin must add to the others' log-likelihood to get any weight."""
FIXED_SHARE = 0.6
"""Of the weight that twins would have without the learned cousins, they keep at least this much.

A learned cousin has its own noise in each action, which hides the small gaps between actions. The likelihood does not see that.
"""


class MixturePrior(NamedTuple):
    weights: Tensor
    """``[cousin + 1]``."""
    strength: Tensor
    """κ: how many samples of a pair the cousins are worth."""


def _mixture(likelihood: Tensor, count: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
    """Fit the weights of each set ``allowed[set, cousin]`` by expectation-maximisation. Return them and their log-likelihood."""
    weights, share = allowed / allowed.sum(-1, keepdim=True), count / count.sum()
    for _ in range(ROUNDS):
        weights = weights * ((share / (weights @ likelihood)) @ likelihood.T) + 1e-12 * allowed
    return weights, (weights @ likelihood).log().double() @ count.double()


def _weights(likelihood: Tensor, count: Tensor, allowed: Tensor) -> Tensor:
    """Weigh the ``allowed`` cousins, by backward elimination: drop a model that adds under ``PRICE`` nats."""
    each = torch.arange(len(likelihood), device=count.device)
    while True:
        present = allowed[:-1].nonzero()
        sets = torch.cat([allowed[None], allowed * (present != each)])
        weights, fits = _mixture(likelihood, count, sets)
        if not len(present) or fits[0] - fits[1:].max() > PRICE:
            return weights[0]
        allowed = sets[1 + fits[1:].argmax()]


def transition_prior(samples: Samples, held_out: list[Tensor], is_fixed: list[bool]) -> MixturePrior:
    """Fit the prior to each cousin's held-out probability of each transition. One that ``is_fixed`` was not learned from them."""
    count, ignorant = samples.count.float(), 1 / (samples.states + 1)
    likelihood = torch.stack([*held_out, torch.full_like(count, ignorant)]).nan_to_num(ignorant)
    weights = _weights(likelihood, count, torch.ones_like(likelihood[:, 0]))
    if any(is_fixed) and not all(is_fixed):
        given = count.new_tensor([*is_fixed, False])
        of_given = _weights(likelihood, count, count.new_tensor([*is_fixed, True])) * given * FIXED_SHARE
        weights = weights * (1 - of_given.sum()) + of_given
    pair, _, visits = samples.pairs()
    strengths = STRENGTHS.to(count)[:, None]
    left_one_out = (count - 1 + strengths * (weights @ likelihood)) / (visits[pair] - 1 + strengths)
    return _checked_prior(weights, strongest(-left_one_out.log(), count), visits)


def _checked_prior(weights: Tensor, strength: Tensor, visits: Tensor) -> MixturePrior:
    """Limit a strength that is untested, as no pairs were seen again: knowing nothing must not outweigh a sample."""
    is_untested = (visits > 1).sum() < LEAST_REPEATS and weights[-1] > 0.5
    return MixturePrior(weights, strength.clamp(max=1) if is_untested else strength)


def certain_prior(samples: Samples) -> MixturePrior:
    """Return the prior that is one cousin, which is known to be right."""
    return MixturePrior(samples.cost.new_tensor([1.0, 0.0]), STRENGTHS[-1].to(samples.cost))


def _is_clearly_worse(extra_loss: Tensor, weight: Tensor) -> Tensor:
    """Say whether the sum of ``extra_loss[..., row]`` is positive beyond its noise."""
    total = extra_loss @ weight
    return total > STANDARD_ERRORS * (extra_loss.square() @ weight.square()).sqrt()


def strongest(loss: Tensor, weight: Tensor) -> Tensor:
    """Return the greatest strength whose ``loss[strength, row]`` is not clearly worse than the best one's."""
    best = (loss - loss[-1]).matmul(weight).argmin()
    is_beyond = _is_clearly_worse(loss - loss[best], weight) & (torch.arange(len(loss), device=loss.device) > best)
    return STRENGTHS.to(loss.device)[(is_beyond.cumsum(0) == 0).sum() - 1]


def _least_squares_weights(guesses: Tensor, cost: Tensor, weight: Tensor) -> Tensor:
    """Return the weights of least squared error that are not negative and add up to 1."""
    from scipy.optimize import nnls

    errors = (guesses - cost[:, None]) * weight.sqrt()[:, None]
    gram = errors.T @ errors
    gram = gram / gram.diagonal().min().clamp(min=1e-12 * float(gram.max()) + 1e-300)
    # A little more on the diagonal shares the weight among cousins that are equally good.
    gram = gram + 1e-6 * torch.eye(len(gram))
    # The solution of this, scaled to add up to 1, has the least error (Lawson and Hanson, 1974).
    values, vectors = torch.linalg.eigh(gram)
    system = torch.cat([(vectors * values.clamp(min=0).sqrt()).T, torch.ones_like(gram[:1])])
    weights = torch.from_numpy(nnls(system.numpy(), [0.0] * len(gram) + [1.0], maxiter=1000)[0])
    return weights / weights.sum()


def mean_cost(samples: Samples) -> float:
    cost, count = samples.cost.cpu(), samples.count.cpu()
    return float(((cost.double() * count).sum() / count.sum()).float())


def cost_prior(samples: Samples, held_out: list[Tensor], is_fixed: list[bool]) -> MixturePrior:
    """Fit the prior to each cousin's held-out cost of each transition's pair.

    A cousin that ``is_fixed``, and not learned, may know of costs that no sample has shown yet. So these share all the
    weight, unless that is clearly worse.
    """
    _, row, visits = samples.pairs()
    cost, visits, mean = samples.cost[row].double(), visits.double(), mean_cost(samples)
    guesses = torch.stack([*(each[row] for each in held_out), torch.full((len(row),), mean)], dim=-1).double()
    guesses = guesses.nan_to_num(mean)
    weights = _least_squares_weights(guesses, cost, visits)
    if any(is_fixed):
        given = torch.tensor([*is_fixed, False], device=cost.device)
        of_given = torch.zeros_like(weights).masked_scatter(
            given, _least_squares_weights(guesses[:, given], cost, visits)
        )
        extra_loss = (guesses @ of_given - cost).square() - (guesses @ weights - cost).square()
        weights = weights if _is_clearly_worse(extra_loss, visits) else of_given

    # The mean squared error of a sample that is predicted by the others of its pair and by the cousins.
    strengths, miss = STRENGTHS.to(cost)[:, None], guesses @ weights - cost
    squares = (visits + strengths).square() * samples.cost_variance[row] + (strengths * miss).square()
    return _checked_prior(weights.float(), strongest(squares / (visits - 1 + strengths).square(), visits), visits)
