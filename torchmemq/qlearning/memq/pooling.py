"""Pools the expected next value across a state's actions, unless the data show that they differ.

Where actions do not change what comes next, each action's own estimate of the next value differs from the others' by
noise alone, and that noise is far larger than the differences in cost. In a state s in which k + 1 actions were tried,

    Xₛ = (variation between actions) / (variance of the next value in s)

is then about χ² with k degrees of freedom. A backup keeps its action's difference from the state's mean only on evidence:

- All of it, in a state whose own Xₛ is beyond chance for a table of this size. That finds effects confined to a few states.
- Elsewhere the share min(1, ΣXₛ/Σk − 1), if the sum is beyond chance. That finds weak effects in many states. Each Xₛ is
  capped at its own bar there, so that a few states with a real effect do not let the noise of the others in.
"""

import math

import torch
from torch import Tensor

from torchmemq.qlearning.memq.rules import total_in_order
from torchmemq.qlearning.tables.ptt import EstimatedPTT

SURPRISE = math.log(1e4)
"""Each of the two tests is fooled by chance less than once in e to this power."""


def beyond_chance(freedom: Tensor, surprise: float) -> Tensor:
    """Return what χ² passes with a probability below exp(−surprise), by the bound of Laurent and Massart (2000)."""
    return freedom + 2 * (freedom * surprise).sqrt() + 2 * surprise


def pooled_expectation(ptt: EstimatedPTT, values: Tensor, hops: Tensor) -> Tensor:
    """Return ``ptt.expect(values, hops)``, drawn towards each state's mean."""
    state, one_hop = ptt.seen().state, torch.ones_like(hops)
    count, place = ptt.counts().float(), state.clamp(min=0)

    def by_state(terms: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(1, place, terms)

    samples = by_state(count)

    def state_mean(by_pair: Tensor) -> Tensor:
        return by_state(count * by_pair) / samples.clamp(min=1)

    # Squares of values near their mean keep their digits in float32. Termination is worth 0, so it moves too.
    centre = total_in_order(values * samples) / total_in_order(samples).clamp(min=1)
    goes_on, mean = ptt.continuing(), ptt.expect(values, one_hop)
    square = ptt.expect((values - centre).square(), one_hop) + (1 - goes_on).clamp(min=0) * centre.square()
    overall = state_mean(mean)
    between = by_state(count * (mean - overall.gather(1, place)).square())
    variance = (state_mean(square) - (overall - centre).square()) * samples / (samples - 1).clamp(min=1)
    informative = (samples > 1) & (variance > 1e-4 * state_mean(square) + 1e-10 * centre.square())
    ratio, freedom = torch.where(informative, between / variance, 0.0), (by_state(count.sign()) - 1) * informative
    bar = beyond_chance(freedom, SURPRISE + math.log(ptt.states))
    ratios, freedoms = total_in_order(ratio.minimum(bar)), total_in_order(freedom)
    everywhere = torch.where(ratios > beyond_chance(freedoms, SURPRISE), ratios / freedoms - 1, 0.0).clamp(max=1)
    kept = torch.where(ratio > bar, 1.0, everywhere).gather(1, place)

    by_action = ptt.expect(values, hops, mean) if (hops > 1).any() else mean
    return by_action + (1 - kept) * (state_mean(by_action).gather(1, place) - by_action)
