"""Mixes a buffer's counts with its weighed cousins, into the model that is planned on."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.cousins.base import Samples
from torchmemq.qlearning.memq import evidence
from torchmemq.qlearning.memq.blend import COSTS, MOVES, Blend, strength_of_cousins
from torchmemq.qlearning.memq.doubt import WEAK_STRENGTH
from torchmemq.qlearning.memq.planning import Blended, blended, counted
from torchmemq.qlearning.memq.scope import Asked, Scope, scope_of
from torchmemq.qlearning.tables.sparse_model import SparseModel

SAMPLES_PER_CHECK = 4
"""Once there are so many samples for each pair, trying every pair costs little. The agent then does, whatever cousins say."""


class Mixture(NamedTuple):
    """The model of a plan, and how well it knows each pair. The tensors are ``[planned state, action]``."""

    blended: Blended
    scope: Scope
    is_unfounded: Tensor
    """Where an action was never tried, though another was, and the cousins explain less than half of what they are asked."""
    ignorance: Tensor
    """The probability that the next sample shows something which neither the counts nor the cousins have."""
    worth: Tensor
    """``[…, 2]``: the real samples, and those that the cousins count as."""
    visits: Tensor
    """The real samples alone."""
    is_explained: Tensor
    """Where the cousins explain more than half of what they are asked, and are worth at least one sample."""
    by_twins: Tensor
    """The weight of the twins, in the half of the model in which it is less."""
    with_moves: bool


def _asked(blend: Blend, with_moves: bool) -> dict[int, Asked]:
    """Return the cousins that have weight, by their numbers."""
    used = (n for n in range(len(blend.cousins)) if blend.weights[n].any())
    return {n: Asked(blend.cousins[n], with_moves and bool(blend.weights[n, MOVES] > 0)) for n in used}


def mixed(blend: Blend, samples: Samples, valid: Tensor, *, with_moves: bool, also: Tensor | bool = False) -> Mixture:
    """Mix the counts with the cousins as they were last weighed. With ``also=True`` the plan has all states, in their order.

    The cousin that knows nothing takes no part. Its weight lowers what the others are worth, and is the agent's ignorance.
    """
    scope = scope_of(list(_asked(blend, with_moves).values()), samples, valid, also)
    return _mixed_on(scope, blend, samples, valid, with_moves)


def remixed(blend: Blend, samples: Samples, valid: Tensor, like: Mixture) -> Blended:
    """Return the model that another fit of the same cousins gives, on the states of a mixture."""
    scope = like.scope.with_models_of(list(_asked(blend, like.with_moves).values()), valid)
    return _mixed_on(scope, blend, samples, valid, like.with_moves).blended


def _mixed_on(scope: Scope, blend: Blend, samples: Samples, valid: Tensor, with_moves: bool) -> Mixture:
    used = list(_asked(blend, with_moves))
    real, valid = counted(samples, scope.place, len(scope.states)), valid[scope.states]
    assert real.visits is not None
    visits = real.visits[:, None]

    weights = [blend.weights[n] * model.known[:, None] for n, model in zip(used, scope.models, strict=True)]
    explained = sum(weights, visits.new_zeros(len(visits), 2))
    proportions = [weight / explained.clamp(min=1e-30) for weight in weights]
    strength = strength_of_cousins(blend.strength, explained).minimum(_samples_behind(scope.models, proportions))
    _, row, _ = samples.pairs()
    pair = scope.place[samples.state[row]] * samples.actions + samples.action[row]
    doubt = torch.zeros_like(explained).index_put((pair,), blend.doubt[: len(pair)])
    weak = strength.clamp(max=WEAK_STRENGTH)
    of_counts = torch.lerp(visits / (visits + strength + 1e-30), visits / (visits + weak + 1e-30), doubt)
    # Cousins that explain less than half do not speak for all of an untried pair.
    of_cousins = (1 - of_counts).where(visits > 0, (2 * explained).clamp(max=1))
    shares = [of_cousins * proportion for proportion in proportions]
    blend.share = torch.zeros_like(blend.share)
    for n, share in zip(used, shares, strict=True):
        blend.share[n] = share[valid.flatten()].mean(0)

    model = blended([real, *scope.models], [of_counts, *shares], samples, scope.place, valid)
    worth = torch.where(visits > 0, visits / of_counts.clamp(min=1e-30), strength).unflatten(0, valid.shape)
    unexplained = (1 - explained).clamp(min=0).unflatten(0, valid.shape)
    unexplained[..., MOVES] *= with_moves
    visits = visits.view_as(valid)
    has_tried_another = (visits == 0) & ((visits > 0) & valid).any(-1, keepdim=True)
    is_unfounded = has_tried_another & (unexplained.amax(-1) > 0.5)
    of_twins = [weight for n, weight in zip(used, weights, strict=True) if blend.cousins[n].is_twin]
    by_twins = sum(of_twins, torch.zeros_like(explained)).amin(-1).view_as(valid)
    ignorance = _ignorance(blend, samples, visits, unexplained, by_twins)
    if samples.count.sum() >= SAMPLES_PER_CHECK * valid.sum():
        ignorance = ignorance.masked_fill(visits == 0, 1)
    halves = slice(None) if with_moves else slice(COSTS, None)
    is_explained = ((explained > 0.5) & (strength >= 1))[:, halves].all(-1).view_as(valid)
    return Mixture(model, scope, is_unfounded, ignorance, worth, visits, is_explained, by_twins, with_moves)


def _ignorance(blend: Blend, samples: Samples, visits: Tensor, unexplained: Tensor, by_twins: Tensor) -> Tensor:
    """Return the probability that a pair's next sample is a surprise.

    The cousins leave so much ``unexplained[state, action, 2]``, and the twins have the weight ``by_twins``.
    """
    concentration = blend.strength[MOVES].clamp(min=evidence.concentration(samples))
    of_a_new_move = unexplained[..., MOVES] * concentration / (visits + concentration)
    # Laplace's rule of succession expects one more wrong pair than were seen. A twin is spared that one.
    wrong_pairs = (blend.doubt.amax(-1) > 0.5).sum() + (1 - by_twins).clamp(min=0)
    # A wrong pair soon shows itself, so this falls faster than the chance of a new move.
    of_an_exception = wrong_pairs / (len(blend.doubt) + 2) / (1 + visits).square()
    return of_a_new_move.where(visits > 0, unexplained.amax(-1)).maximum(of_an_exception)


def _samples_behind(models: Sequence[SparseModel], proportions: Sequence[Tensor]) -> Tensor:
    """Return the number of samples that have as much noise as this mixture of twins which were themselves sampled."""
    noises = [
        proportion.square() / model.visits.clamp(min=1)[:, None]
        for model, proportion in zip(models, proportions, strict=True)
        if model.visits is not None
    ]
    return 1 / torch.stack(noises).sum(0) if noises else torch.tensor(torch.inf)
