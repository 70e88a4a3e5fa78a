"""Weighs cousins by cross-validation on the real samples. With N the counts, the next state is predicted by

    P(s′ | s, a) = (N(s, a, s′) + κ·Σₖ wₖ·Pₖ(s′ | s, a)) / (N(s, a) + κ)

which is the posterior mean under a Dirichlet prior. Costs have weights and a strength κ of their own. The last cousin
knows nothing: it leads to any state, at the mean cost. Its weight is what the others fail to explain. It also answers
for a cousin wherever that has nothing to say. The weights are found on the CPU.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.cousins.base import PRICE, ROUNDS, Samples

STRENGTHS = 4.0 ** torch.arange(-4, 11, dtype=torch.float32, device="cpu")
"""The last is finite, so that the counts win in the end."""
STANDARD_ERRORS = 1.0
"""The one-standard-error rule of cross-validation: the simpler model is kept unless it is worse by so many."""
TWINS_STANDARD_ERRORS = 2.0
"""A twin's costs are given up only at the usual level of significance, as few samples make a poor model in their place."""
LEAST_REPEATS = 3
"""So many pairs must have been seen twice before a strength counts as tested."""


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


def _weights(likelihood: Tensor, count: Tensor, is_fixed: list[bool]) -> Tensor:
    """Weigh the cousins by backward elimination: drop a model that adds under ``PRICE`` nats.

    The price guards against choosing by chance. A twin that is left alone was not chosen, and so pays none.
    """
    each, allowed = torch.arange(len(likelihood), device=count.device), torch.ones_like(likelihood[:, 0])
    while True:
        present = allowed[:-1].nonzero()
        sets = torch.cat([allowed[None], allowed * (present != each)])
        weights, fits = _mixture(likelihood, count, sets)
        is_lone_twin = len(present) == 1 and is_fixed[int(present)]
        if not len(present) or is_lone_twin or fits[0] - fits[1:].max() > PRICE:
            return weights[0]
        allowed = sets[1 + fits[1:].argmax()]


def likelihoods(samples: Samples, held_out: list[Tensor]) -> Tensor:
    """Return each cousin's probability of each transition as ``[cousin + 1, row]``. The last cousin knows nothing."""
    ignorant = 1 / (samples.states + 1)
    return torch.stack([*held_out, torch.full_like(samples.cost, ignorant)]).nan_to_num(ignorant)


def transition_prior(samples: Samples, held_out: list[Tensor], is_fixed: list[bool]) -> MixturePrior:
    """Fit the prior to each cousin's held-out probability of each transition. One that ``is_fixed`` was not learned."""
    count, likelihood = samples.count.float(), likelihoods(samples, held_out)
    weights = _weights(likelihood, count, is_fixed)
    pair, _, visits = samples.pairs()
    strengths = STRENGTHS.to(count)[:, None]
    left_one_out = (count - 1 + strengths * (weights @ likelihood)) / (visits[pair] - 1 + strengths)
    return _checked_prior(weights, strongest(-left_one_out.log(), count), visits)


def concentration(samples: Samples) -> float:
    """Return the α for which a pair with n samples shows a new next state with the probability α / (n + α).

    This is the Chinese restaurant process. It is fitted to the number of such events so far, and one more.
    """
    visits, candidates = samples.pairs()[2].cpu().double(), 2.0 ** torch.arange(-10, 11, 0.5, dtype=torch.float64)
    sizes, pairs_of_size = visits.unique(return_counts=True)
    expected = (candidates[:, None] + sizes).digamma() - (candidates[:, None] + 1).digamma()
    events = len(samples.state) - len(visits) + 1
    return float(candidates[(candidates * (expected @ pairs_of_size.double()) - events).abs().argmin()])


def actions_do_not_matter(samples: Samples, by_other_actions: Tensor) -> bool:
    """Say whether the samples of a state's other actions predict a pair as well as that pair's further samples do.

    Pooling is all or nothing. Pooling a little would shrink what an action does to the future but not what it costs now,
    and make the plan short-sighted.
    """
    is_tested = (samples.pairs()[2] > 1).sum() >= LEAST_REPEATS
    prior = transition_prior(samples, [by_other_actions], [False])
    return bool(is_tested and prior.weights[0] > 0.5 and prior.strength == STRENGTHS[-1])


def _checked_prior(weights: Tensor, strength: Tensor, visits: Tensor) -> MixturePrior:
    """Limit a strength that is untested, as no pairs were seen again: knowing nothing must not outweigh a sample."""
    is_untested = (visits > 1).sum() < LEAST_REPEATS and weights[-1] > 0.5
    return MixturePrior(weights, strength.clamp(max=1) if is_untested else strength)


def is_clearly_worse(extra_loss: Tensor, weight: Tensor, *, is_of_twins: bool = False) -> Tensor:
    """Say whether the sum of ``extra_loss[..., row]`` is positive beyond its noise."""
    total = extra_loss @ weight
    errors = TWINS_STANDARD_ERRORS if is_of_twins else STANDARD_ERRORS
    return total > errors * (extra_loss.square() @ weight.square()).sqrt()


def strongest(loss: Tensor, weight: Tensor) -> Tensor:
    """Return the greatest strength whose ``loss[strength, row]`` is not clearly worse than the best one's."""
    best = (loss - loss[-1]).matmul(weight).argmin()
    is_beyond = is_clearly_worse(loss - loss[best], weight) & (torch.arange(len(loss), device=loss.device) > best)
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
    return float(((cost.double() * count).sum() / count.sum().clamp(min=1)).float())


def cost_guesses(samples: Samples, held_out: list[Tensor]) -> Tensor:
    """Return each cousin's cost of each transition's pair as ``[row, cousin + 1]``. The last cousin says the mean."""
    mean = mean_cost(samples)
    return torch.stack([*held_out, torch.full_like(samples.cost, mean)], dim=-1).double().nan_to_num(mean)


def cost_noise(samples: Samples) -> float:
    """Return the variance of a cost around its pair's mean, pooled over the pairs."""
    _, row, visits = samples.pairs()
    return float((samples.cost_variance[row].cpu().double() * visits.cpu()).sum() / max(1, int((visits - 1).sum())))


def cost_prior(samples: Samples, held_out: list[Tensor], is_fixed: list[bool]) -> MixturePrior:
    """Fit the prior to each cousin's held-out cost of each transition's pair.

    A cousin that ``is_fixed``, and not learned, may know of costs that no sample has shown yet. So these share all the
    weight, unless that is clearly worse. Failing that, the cousin that knows nothing has all of it, or else none.
    """
    _, row, visits = samples.pairs()
    cost, visits, guesses = samples.cost[row].double(), visits.double(), cost_guesses(samples, held_out)[row]
    weights = _least_squares_weights(guesses, cost, visits)
    # Where all costs are equal, the mean is no sign of ignorance.
    only_the_mean = [False] * len(is_fixed) + [bool(cost.max() > cost.min())]
    twins = [*is_fixed, False]
    for flags in (twins, only_the_mean, [True] * len(is_fixed) + [False]):
        if any(flags):
            among = torch.tensor(flags, device=cost.device)
            simpler = torch.zeros_like(weights).masked_scatter(
                among, _least_squares_weights(guesses[:, among], cost, visits)
            )
            extra_loss = (guesses @ simpler - cost).square() - (guesses @ weights - cost).square()
            if not is_clearly_worse(extra_loss, visits, is_of_twins=flags is twins):
                weights = simpler
                break

    # The mean squared error of a sample that is predicted by the others of its pair and by the cousins.
    strengths, miss = STRENGTHS.to(cost)[:, None], guesses @ weights - cost
    squares = (visits + strengths).square() * samples.cost_variance[row] + (strengths * miss).square()
    return _checked_prior(weights.float(), strongest(squares / (visits - 1 + strengths).square(), visits), visits)
