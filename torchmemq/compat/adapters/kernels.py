"""Kernels whose arguments have changed."""

from torchmemq.compat.adapters import Today, taking_also
from torchmemq.core.kernels.fused.jit import Array
from torchmemq.qlearning.kernels.fused import mdp, search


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
    mdp.between_steps(*steps, *tables, rising, gamma, q, epsilon, step)


def _scan(cost: Array, station: Array, valid: Array, limit: Array, found: Array, first: Array, totals: Array) -> Today:
    return [cost, station, valid, limit, found, first[:-1], first[1:], totals]


def _q_learning(
    state: Array,
    first: Array,
    mark: Array,
    next_state: Array,
    cost: Array,
    episode_steps: int,
    move_keys: Array,
    start_keys: Array,
    q: Array,
    visits: Array,
    mask: Array,
    rates: Array,
    rising: float,
    gamma: float,
    exploration: tuple[float, float, float],
    explore_keys: Array,
    start: int,
    stop: int,
) -> Today:
    world = state, first, mark, next_state, cost, episode_steps, move_keys, start_keys
    no_ties, no_record = state[:, :0, 0].copy(), state[:, :0].copy()
    tables = q, visits, mask, explore_keys, no_ties, rates
    return [*world, *tables, rising, gamma, q, exploration, no_record, start, stop]


scan = taking_also(_scan, search.scan)
q_learning = taking_also(_q_learning, mdp.q_learning)
