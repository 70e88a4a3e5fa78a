"""Searches over joint actions. They branch too much for tensors, so they have no torch form and run on the CPU."""

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, helper, kernel
from torchmemq.core.kernels.threads import dealt


@helper
def _scan(cost: Array, station: Array, valid: Array, limit: float, found: Array, totals: Array) -> tuple[float, int]:
    """The least total of one state, and how many joint actions cost at most ``limit``; those go into ``found``."""
    agents, actions = valid.shape
    action, shared = np.full(agents, -1), np.zeros(agents, np.int64)
    least, count, agent = np.inf, 0, 0
    while agent >= 0:
        for other in range(agent):
            shared[other] &= ~(1 << agent)
        action[agent] += 1
        while action[agent] < actions and not valid[agent, action[agent]]:
            action[agent] += 1
        if action[agent] == actions:
            action[agent] = -1
            agent -= 1
            continue
        shared[agent] = 0
        for other in range(agent):
            if station[other, action[other]] == station[agent, action[agent]] >= 0:
                shared[agent] |= 1 << other
                shared[other] |= 1 << agent
        if agent + 1 < agents:
            agent += 1
            continue
        total, code = 0.0, 0
        for own in range(agents):
            below = shared[own] & ((1 << own) - 1)
            total += cost[own, action[own], below | (shared[own] >> (own + 1) << own)]
            code = code * actions + action[own]
        least = min(least, total)
        if len(totals):
            totals[code] = total
        if total <= limit:
            if count < len(found):
                for own in range(agents):
                    found[count, own] = action[own]
            count += 1
    return least, count


@dealt(0, 1, 2, 3, 5, 6, 7, work=lambda cost, *_: 10 * cost.size)
@kernel
def scan(
    cost: Array, station: Array, valid: Array, limit: Array, found: Array, first: Array, stop: Array, totals: Array
) -> tuple[Array, Array]:
    """Try every valid joint action of each state.

    Args:
        cost: ``[state, agent, action, subset]``, by the subset of the other agents that share the station.
        station, valid: ``[state, agent, action]``.
        limit: ``[state]``. Joint actions that cost no more are counted, and written to ``found[first[s]:stop[s]]``.
        totals: ``[state, joint action]``, filled with every total, unless it has no columns.

    Returns:
        The least total and that count.
    """
    least, count = np.empty(len(cost)), np.empty(len(cost), np.int64)
    for state in range(len(cost)):
        own = found[first[state] : stop[state]]
        least[state], count[state] = _scan(cost[state], station[state], valid[state], limit[state], own, totals[state])
    return least, count
