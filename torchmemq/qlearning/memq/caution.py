"""Safe policy improvement: a plan leaves the logger's choice b only for an action a whose gain is beyond doubt,

    Q(s, b) − Q(s, a) > caution · standard error

Q is that of the new policy. The gain's variance has three parts:

1. The errors of the two pairs' own backups, which fall with their samples.
2. Its spread over *replicates* of the model. In each, the cousins are fitted to a random half of the samples, and every
   pair's cost is perturbed by its error.
3. Its change if all the states that the log has seldom come near cost more than the model says. No half can show that.

An action that was never tried has no finite error, unless a confirmed twin speaks for it, or a tested cousin.
"""

import copy
import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.core import progress
from torchmemq.qlearning.cousins.base import Samples, fit_to
from torchmemq.qlearning.memq.blend import COSTS, MOVES, Blend
from torchmemq.qlearning.memq.evidence import concentration, cost_noise
from torchmemq.qlearning.memq.logger import Habits
from torchmemq.qlearning.memq.mixing import Mixture, remixed
from torchmemq.qlearning.memq.planning import Blended, backed_up, followed, planned, variance_of_next

HALVES, REPLICATES = 4, 12
"""The halves cost a fit of the cousins each, so several replicates share one."""
LEAST_NEARBY_VISITS = 10
"""With fewer samples in a state and next to it, a learned cousin would extrapolate there."""
ROUNDS = 4
"""Of policy iteration. After them, a round may only take changes back."""


class Support(NamedTuple):
    """What the samples say of each pair of a plan, as ``[planned state, action]``."""

    is_supported: Tensor
    """Where the pair was tried, or confirmed twins or tested cousins speak for it."""
    worth: Tensor
    """``[…, 2]``: as in ``Mixture``, but without the cousins that are untested there."""
    hidden_cost: Tensor
    """What it would cost to fare as the worst tried pair, times the chance that the state holds a surprise."""


def support_of(mixture: Mixture, samples: Samples, q: Tensor, habits: Habits) -> Support:
    states, is_of_twins = mixture.scope.states, mixture.by_twins > 0.5
    is_near = habits.nearby_visits[states] >= LEAST_NEARBY_VISITS
    is_tested = is_of_twins | ((habits.is_explored[states] | habits.choices[states]) & is_near)
    worth = mixture.worth.where(is_tested[..., None], mixture.visits[..., None])
    # Cousins carry samples over to the next states, and counts do not.
    of_state = habits.nearby_visits[states].where(mixture.is_explained, mixture.visits.sum(-1, keepdim=True))
    # Counts that have seldom shown a new next state deserve more trust than Laplace's rule of succession gives.
    pseudo_count = torch.where(mixture.is_explained, 1, min(1, concentration(samples)))
    worst = q.where((mixture.visits > 0) & q.isfinite(), q.min()).max()
    worst_loss = (worst - q.amin(-1, keepdim=True)).clamp(min=0)
    hidden_cost = worst_loss * pseudo_count / (pseudo_count + of_state) * ~is_of_twins
    return Support((mixture.visits > 0) | (is_tested & mixture.is_explained), worth, hidden_cost)


def standard_errors(mixture: Mixture, worth: Tensor, samples: Samples, value: Tensor, gamma: float) -> Tensor:
    """Return the standard error of each pair's backup of ``value``, if the pair is ``worth`` so many samples.

    A few samples may all agree by chance. So a pair's variance gets one sample of the variance of all pairs, and the
    chance of a next state that neither it nor a cousin has shown. That may be any state, or the end if episodes have one.
    """
    visits, of_moves, of_costs = mixture.visits, worth[..., MOVES].clamp(min=1), worth[..., COSTS].clamp(min=1)
    pair = mixture.scope.place[samples.state], samples.action
    cost_variance = torch.zeros_like(visits).index_put(pair, samples.cost_variance)
    cost_variance = (visits * cost_variance + cost_noise(samples)) / visits.clamp(min=1)

    shown, repeats = variance_of_next(mixture.blended, value), (visits - 1).clamp(min=0)
    pooled = (visits * shown * (repeats > 0)).sum() / repeats.sum().clamp(min=1)
    ahead, of_logged = backed_up(mixture.blended._replace(cost=0 * visits), value, 1.0), value[visits.any(-1)]
    surprise = of_logged.var(correction=0) + (of_logged.mean() - ahead).square()
    if (samples.next_state < 0).any():
        surprise = surprise.maximum(ahead.square())
    novelty = concentration(samples)
    value_variance = shown + pooled / of_moves + surprise * ~mixture.is_explained * novelty / (novelty + of_moves)
    return (cost_variance / of_costs + gamma**2 * value_variance / of_moves).sqrt()


def half_of(samples: Samples, random: np.random.Generator) -> Samples:
    """Keep each sample with the chance of a half. A pair's mean cost is drawn as that of so many of its samples would be."""
    device, samples = samples.state.device, samples.cpu()
    count = torch.from_numpy(random.binomial(samples.count.numpy(), 0.5))
    pair, _, visits = samples.pairs()
    kept = torch.zeros_like(visits).index_add(0, pair, count).clamp(min=1)
    share_of_variance = (visits - kept) / (kept * (visits - 1).clamp(min=1))
    draw = torch.from_numpy(random.standard_normal(len(visits), np.float32))
    cost = samples.cost + draw[pair] * (samples.cost_variance * share_of_variance[pair]).sqrt()
    return samples._replace(count=count, cost=cost).where(count > 0).to(device)


def models_on_halves(
    blend: Blend, mixture: Mixture, samples: Samples, valid: Tensor, random: np.random.Generator
) -> list[Blended]:
    """Return the mixture with its cousins fitted to each of some halves. The weights and the counts stay as they are."""
    if not any(cousin.learns and blend.weights[n].any() for n, cousin in enumerate(blend.cousins)):
        return [mixture.blended]
    models = []
    for _ in progress.steps(range(HALVES), "refitting on halves"):
        refitted, half = copy.copy(blend), half_of(samples, random)
        refitted.cousins = copy.deepcopy(blend.cousins)
        for cousin in sorted(refitted.cousins, key=lambda cousin: not cousin.is_twin) if len(half.state) else ():
            fit_to(cousin, half)
        models.append(remixed(refitted, samples, valid, mixture))
    return models


class Gains:
    """Measures the gain of every action over the logger's best choice, when a policy is followed afterwards."""

    def __init__(
        self, blend: Blend, mixture: Mixture, samples: Samples, valid: Tensor, support: Support, gamma: float
    ) -> None:
        self._mixture, self._samples, self._support, self._gamma = mixture, samples, support, gamma
        random = np.random.default_rng(0)
        self._halves = models_on_halves(blend, mixture, samples, valid, random)
        self._draws = random.standard_normal((REPLICATES, *mixture.visits.shape), np.float32)

    def with_errors(self, action: Tensor, guess: Tensor, choices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gains ``[planned state, action]`` and their standard errors. ``guess`` is of the policy's values."""
        model, gamma = self._mixture.blended, self._gamma
        q = followed(model, action, guess, gamma)
        value, usual = q.gather(1, action[:, None])[:, 0], q.masked_fill(~choices, torch.inf).argmin(-1, keepdim=True)
        gain, error = (
            q.gather(1, usual) - q,
            standard_errors(self._mixture, self._support.worth, self._samples, value, gamma),
        )

        def change_in(other: Blended, extra_cost: Tensor) -> Tensor:
            """Return how the gains change in another model. A pair's own extra cost is left out, as it is counted apart."""
            other_q = followed(other._replace(cost=other.cost + extra_cost), action, value, gamma) - extra_cost
            return other_q.gather(1, usual) - other_q - gain

        variance = (
            error.square() + error.gather(1, usual).square() + change_in(model, self._support.hidden_cost).square()
        )
        for half, draw in zip(itertools.cycle(self._halves), self._draws):
            variance += change_in(half, error * torch.from_numpy(draw).to(error.device)).square() / REPLICATES
        return gain, variance.sqrt()


def cautious_policy(
    blend: Blend,
    mixture: Mixture,
    samples: Samples,
    valid: Tensor,
    free_q: Tensor,
    habits: Habits,
    caution: float,
    gamma: float,
) -> tuple[Tensor, Tensor]:
    """Return the action of each planned state, and Q of that policy. ``free_q`` is that of the plan without caution.

    Among the actions that are allowed, it plans with the hidden costs, and so keeps to where the log has been.
    """
    model, support = mixture.blended, support_of(mixture, samples, free_q, habits)
    wary_cost = model.cost + caution * support.hidden_cost
    choices = habits.choices[mixture.scope.states]
    founded = choices & ~mixture.is_unfounded
    choices = founded.where(founded.any(-1, keepdim=True), choices)
    candidates = support.is_supported & model.cost.isfinite()

    def plan(allowed: Tensor, guess: Tensor) -> Tensor:
        return planned(model._replace(cost=wary_cost.masked_fill(~allowed, torch.inf)), gamma, guess)

    def keeps_to(allowed: Tensor, q: Tensor) -> bool:
        return bool(allowed.gather(1, q.argmin(-1, keepdim=True)).all())

    allowed = choices | candidates
    q = plan(allowed, free_q.nan_to_num(posinf=0))
    if not keeps_to(choices, q):
        gains = Gains(blend, mixture, samples, valid, support, gamma)
        for turn in itertools.count():
            gain, error = gains.with_errors(q.argmin(-1), q.amin(-1), choices)
            is_sure = choices | (candidates & (gain > caution * error))
            if is_sure.equal(allowed) or (turn >= ROUNDS and keeps_to(is_sure, q)):
                break
            allowed = is_sure if turn < ROUNDS else is_sure & allowed
            q = plan(allowed, q.nan_to_num(posinf=0))
    return q.argmin(-1), followed(model, q.argmin(-1), q.amin(-1), gamma)
