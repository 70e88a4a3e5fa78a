"""Chooses cousins by a coverage coefficient. The paper names the idea and gives no formula; this one is ours.

Let d be the discounted occupancy of the greedy policy in the estimated real environment, started from the buffer's
states. Let μₙ be where the cousin of order n lands when it starts from a pair drawn uniformly from the buffer. Both
go on with the greedy action, so the ratio of their state-action distributions is that of their states, and

    Cₙ = Σₛ d(s) · d(s) / μₙ(s).

Cₙ is 1 when the cousin bootstraps exactly where the policy lives, and larger otherwise.
"""

import math

import torch
from torch import Tensor

from torchmemq.core.settings.config import CousinSettings
from torchmemq.qlearning.memq.rules import total_in_order
from torchmemq.qlearning.tables.ptt import EstimatedPTT

MAX_HORIZON = 200
SMOOTHING = 0.01
"""The share of d that is mixed into μₙ, which caps a ratio at 100."""


def _normalised(mass: Tensor) -> Tensor:
    return mass / total_in_order(mass).clamp(min=1e-30)


def coverage_coefficients(ptt: EstimatedPTT, greedy: Tensor, gamma: float, orders: list[int]) -> Tensor:
    """Return ``[run, agent, order]``. ``greedy[run, pair, agent]`` marks the greedy pairs among ``ptt.seen()``."""
    state = ptt.seen().state
    seen, place = (state >= 0).float(), state.clamp(min=0)

    def by_state(mass: Tensor) -> Tensor:
        return seen.new_zeros(len(state), ptt.states, state.shape[2]).scatter_add(1, place, mass * seen)

    policy = greedy * seen / by_state(greedy).gather(1, place).clamp(min=1)
    occupancy = mass = _normalised(by_state(ptt.counts()))
    for _ in range(min(MAX_HORIZON, math.ceil(math.log(0.01) / math.log(gamma))) if gamma else 0):
        mass = gamma * ptt.carry(mass.gather(1, place) * policy, 1)
        occupancy = occupancy + mass
    occupancy = _normalised(occupancy)
    sampled = [(1 - SMOOTHING) * _normalised(ptt.carry(seen, order)) + SMOOTHING * occupancy for order in orders]
    return torch.stack([total_in_order(occupancy.square() / mu.clamp(min=1e-30))[:, 0] for mu in sampled], dim=-1)


def best_orders(ptt: EstimatedPTT, greedy: Tensor, gamma: float, settings: CousinSettings) -> Tensor:
    """Return ``[run, agent, cousin]``: the candidates with the least coefficients."""
    candidates = sorted(set(settings.choose_from or ()))
    ranking = coverage_coefficients(ptt, greedy, gamma, candidates).argsort(stable=True)
    return torch.tensor(candidates, device=greedy.device)[ranking[..., : settings.count]]
