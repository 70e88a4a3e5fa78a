"""Kernels whose arguments have changed."""

from torchmemq.core.kernels.fused.jit import Array
from torchmemq.qlearning.kernels.fused.mdp import between_steps


def q_step(
    state: Array,
    action: Array,
    cost: Array,
    reached: Array,
    now: Array,
    q: Array,
    visits: Array,
    mask: Array,
    explore_keys: Array,
    tie_keys: Array,
    rates: Array,
    rising: float,
    gamma: float,
    epsilon: float,
    step: int,
) -> None:
    steps, tables = (state, action, cost, reached, now), (q, visits, mask, explore_keys, tie_keys, rates)
    between_steps(*steps, *tables, rising, gamma, q, epsilon, step)
