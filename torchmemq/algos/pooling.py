"""Pools the expected next value across a state's actions, as far as the data cannot tell them apart.

Where actions do not change what comes next, each action's own estimate of the next value differs from the others' by
noise alone, and that noise is far larger than the differences in cost. An analysis of variance over all states gives

    F = Σₛ (variation between actions) / (variance of the next value in s)  /  Σₛ (actions tried in s − 1),

which is 1 on average if actions do not matter, and grows with the samples if they do. A backup keeps the share
λ = min(1, max(0, F − 1)) of its action's difference from the state's mean. So λ becomes 1, and MEMQ the paper's,
on any problem where actions change the next value.
"""

import torch
from torch import Tensor

from torchmemq.algos.rules import total_in_order
from torchmemq.tables.ptt import EstimatedPTT


def pooled_expectation(ptt: EstimatedPTT, values: Tensor, hops: Tensor) -> Tensor:
    """``ptt.expect(values, hops)``, drawn towards each state's mean."""
    state, one_hop = ptt.seen().state, torch.ones_like(hops)
    count, place = ptt.counts().float(), state.clamp(min=0)

    def by_state(terms: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(1, place, terms)

    samples = by_state(count)

    def state_mean(by_pair: Tensor) -> Tensor:
        return by_state(count * by_pair) / samples.clamp(min=1)

    # Squares of values near their mean keep their digits in float32. Termination is worth 0, so it moves too.
    centre = total_in_order(values * samples) / total_in_order(samples).clamp(min=1)
    goes_on, mean = ptt.expect(torch.ones_like(values), one_hop), ptt.expect(values, one_hop)
    square = ptt.expect((values - centre).square(), one_hop) + (1 - goes_on).clamp(min=0) * centre.square()
    overall = state_mean(mean)
    between = by_state(count * (mean - overall.gather(1, place)).square())
    variance = (state_mean(square) - (overall - centre).square()) * samples / (samples - 1).clamp(min=1)
    informative = (samples > 1) & (variance > 1e-4 * state_mean(square) + 1e-10 * centre.square())
    ratios = total_in_order(torch.where(informative, between / variance, 0.0))
    freedom = total_in_order((by_state(count.sign()) - 1) * informative)
    kept = torch.where(freedom > 0, ratios / freedom - 1, 1.0).clamp(0, 1)

    own = ptt.expect(values, hops) if (hops > 1).any() else mean
    return own + (1 - kept) * (state_mean(own).gather(1, place) - own)
