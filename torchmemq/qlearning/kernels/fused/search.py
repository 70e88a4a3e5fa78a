"""Searches over joint actions. They branch too much for tensors, so they have no torch form and run on the CPU.

A *subset* of the other agents is a whole number with a bit for each of them, in their order.
"""

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, in_place, kernel, loop
from torchmemq.core.kernels.threads import dealt


@loop
def _may_join(joined: int, station: Array, valid: Array) -> bool:
    found = False
    for action in range(len(valid)):
        found |= valid[action] & (station[action] == joined)
    return found and joined >= 0


@in_place
def _list_links(
    position: Array, gain_mw: Array, station: Array, valid: Array, one_channel: bool, place: Array, heard_mw: Array
) -> int:
    states, agents, actions = valid.shape
    count = 0
    for link in range(states * agents * actions):
        state, agent, action = link // (agents * actions), link // actions % agents, link % actions
        if not valid[state, agent, action]:
            continue
        at, first = position[state], count
        place[first], heard_mw[first] = link << (agents - 1), 0.0
        count += 1
        for other in range(agents):
            if other == agent:
                continue
            gain = gain_mw[abs(at[agent, 0] - at[other, 0]), abs(at[agent, 1] - at[other, 1])]
            for earlier in range(first, count if one_channel else first):
                heard_mw[earlier] += gain
            if _may_join(station[state, agent, action], station[state, other], valid[state, other]):
                # Each subset so far comes once more, with this agent in it.
                bit, so_far = 1 << (other - (other > agent)), count - first
                for earlier in range(first, count):
                    place[np.uint64(earlier + so_far)] = place[np.uint64(earlier)] + bit
                    heard_mw[np.uint64(earlier + so_far)] = heard_mw[np.uint64(earlier)] + gain * (not one_channel)
                count += so_far
    return count


def possible_links(
    position: Array, gain_mw: Array, station: Array, valid: Array, one_channel: bool
) -> tuple[Array, Array]:
    """Return the places in ``[state, agent, action, subset]`` that some valid joint action has, and what the agent hears there.

    On ``one_channel`` an agent hears all the others, whichever share its station.
    """
    most = valid.size << (valid.shape[1] - 1)
    place, heard_mw = np.empty(most, np.int64), np.empty(most)
    count = _list_links(position, gain_mw, station, valid, one_channel, place, heard_mw)
    return place[:count], heard_mw[:count]


@loop
def _scan(
    cost: Array, station: Array, valid: Array, limit: float, found: Array, totals: Array, room: Array, shared: Array
) -> tuple[float, int]:
    """Return the least total of one state, and how many joint actions cost at most ``limit``; those go into ``found``.

    ``shared[agent, other]`` is the subset on the other's station, once all up to that agent have chosen.
    """
    agents, actions = valid.shape
    action, joined = room[0], room[1]
    least, count, agent = np.inf, 0, 0
    action[0] = -1
    while agent >= 0:
        action[agent] += 1
        if action[agent] == actions:
            agent -= 1
            continue
        if not valid[agent, action[agent]]:
            continue
        joined[agent], with_it = station[agent, action[agent]], 0
        for other in range(agent):
            shares = int((joined[other] == joined[agent]) & (joined[agent] >= 0))
            shared[agent, other] = shared[agent - 1, other] | shares << (agent - 1)
            with_it |= shares << other
        shared[agent, agent] = with_it
        if agent + 1 < agents:
            agent += 1
            action[agent] = -1
            continue
        total = 0.0
        for member in range(agents):
            total += cost[member, np.uint64(action[member]), np.uint64(shared[agent, member])]
        least = min(least, total)
        if len(totals):
            code = 0
            for member in range(agents):
                code = code * actions + action[member]
            totals[code] = total
        if total <= limit:
            if count < len(found):
                for member in range(agents):
                    found[count, member] = action[member]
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
    agents = valid.shape[1]
    room, shared = np.empty((2, agents), np.int64), np.empty((agents, agents), np.int64)
    for state in range(len(cost)):
        optima = found[first[state] : stop[state]]
        least[state], count[state] = _scan(
            cost[state], station[state], valid[state], limit[state], optima, totals[state], room, shared
        )
    return least, count
