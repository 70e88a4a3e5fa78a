"""Minimises local terms plus pair terms over each group of agents that hear each other.

Like ``search``, it branches too much for tensors, so it has no torch form and runs on the CPU. Within one state:

- ``local[agent, action]`` is infinite where masked, and ``station[agent, action]`` is the station that it joins;
- agent i's links are ``peer[i, :degree[i]]``, and cost ``weight[i, …] ≥ 0`` when both ends join one station.
"""

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, helper, kernel
from torchmemq.core.kernels.threads import dealt

MAX_PASSES = 50
_GAIN = 1e-9


@helper
def _link(neighbour: Array, pair: Array, peer: Array, weight: Array, degree: Array) -> None:
    """Make the reports symmetric: a link costs what both of its ends report."""
    degree[:] = 0
    for agent in range(len(neighbour)):
        for rank in range(neighbour.shape[1]):
            other = neighbour[agent, rank]
            for near, far in ((np.int64(agent), other), (other, np.int64(agent))):
                if other >= 0:
                    slot = 0
                    while slot < degree[near] and peer[near, slot] != far:
                        slot += 1
                    if slot == degree[near]:
                        peer[near, slot], weight[near, slot] = far, 0.0
                        degree[near] += 1
                    weight[near, slot] += pair[agent, rank]


@helper
def _announce(
    agent: int, joined: int, sign: float, field: Array, station: Array, peer: Array, weight: Array, degree: Array
) -> None:
    """Add (or with sign −1 remove) what ``agent`` being on a station costs its peers' actions."""
    for slot in range(degree[agent]):
        other, cost = peer[agent, slot], sign * weight[agent, slot]
        for action in range(field.shape[1]):
            field[other, action] += cost * (station[other, action] == joined and joined >= 0)


@helper
def _descend(
    group: Array, choice: Array, field: Array, station: Array, peer: Array, weight: Array, degree: Array
) -> None:
    """Local search: one agent moves, alone or pushing a peer off the station that it takes, until nothing helps."""
    for _ in range(MAX_PASSES):
        moved = False
        for agent in group:
            joined, best, move, pushed, pushed_to = station[agent, choice[agent]], -_GAIN, -1, -1, -1
            for action in range(field.shape[1]):
                change = field[agent, action] - field[agent, choice[agent]]
                if action == choice[agent] or change == np.inf:
                    continue
                if change < best:
                    best, move, pushed = change, action, -1
                for slot in range(degree[agent]):
                    other = peer[agent, slot]
                    if station[other, choice[other]] == station[agent, action]:
                        for escape in range(field.shape[1]):
                            both = change + field[other, escape] - field[other, choice[other]]
                            both -= weight[agent, slot] * (1 + (station[other, escape] == joined))
                            if both < best and escape != choice[other]:
                                best, move, pushed, pushed_to = both, action, other, escape
            for mover, action in ((np.int64(agent), move), (np.int64(pushed), pushed_to)):
                if mover >= 0 and action >= 0:
                    _announce(mover, station[mover, choice[mover]], -1.0, field, station, peer, weight, degree)
                    _announce(mover, station[mover, action], 1.0, field, station, peer, weight, degree)
                    choice[mover], moved = action, True
        if not moved:
            return


@helper
def _branch_and_bound(
    group: Array, choice: Array, field: Array, station: Array, peer: Array, weight: Array, degree: Array
) -> None:
    """Exact. ``field`` starts as the local terms; a branch ends once its cost and the rest's least cannot win."""
    size, actions = len(group), field.shape[1]
    tried, spent, best, depth = np.full(size, -1), np.zeros(size + 1), np.inf, 0
    while depth >= 0:
        agent = group[depth]
        if tried[depth] >= 0:
            _announce(agent, station[agent, tried[depth]], -1.0, field, station, peer, weight, degree)
        tried[depth] += 1
        while tried[depth] < actions and spent[depth] + field[agent, tried[depth]] >= best - _GAIN:
            tried[depth] += 1
        if tried[depth] == actions:
            tried[depth] = -1
            depth -= 1
            continue
        spent[depth + 1] = bound = spent[depth] + field[agent, tried[depth]]
        _announce(agent, station[agent, tried[depth]], 1.0, field, station, peer, weight, degree)
        for later in range(depth + 1, size):
            least = np.inf
            for action in range(actions):
                least = min(least, field[group[later], action])
            bound += least
        if bound < best - _GAIN and depth + 1 < size:
            depth += 1
        elif bound < best - _GAIN:
            best = bound
            for place in range(size):
                choice[group[place]] = tried[place]


@helper
def _solve(
    local: Array,
    station: Array,
    peer: Array,
    weight: Array,
    degree: Array,
    exact_size: int,
    choice: Array,
    leader: Array,
) -> None:
    field, members = local.astype(np.float64), np.empty(len(local), np.int64)
    leader[:] = -1
    for first in range(len(local)):
        if leader[first] >= 0:
            continue
        members[0], leader[first], size, visited = first, first, 1, 0
        while visited < size:
            for slot in range(degree[members[visited]]):
                other = peer[members[visited], slot]
                if leader[other] < 0:
                    members[size], leader[other] = other, first
                    size += 1
            visited += 1
        if size <= exact_size:
            _branch_and_bound(members[:size], choice, field, station, peer, weight, degree)
            continue
        for agent in members[:size]:
            choice[agent] = np.argmin(field[agent])
            _announce(agent, station[agent, choice[agent]], 1.0, field, station, peer, weight, degree)
        _descend(members[:size], choice, field, station, peer, weight, degree)


@dealt(0, 1, 2, 3, work=lambda local, *_: 100 * local.size)
@kernel
def minimise(local: Array, station: Array, neighbour: Array, pair: Array, exact_size: int) -> tuple[Array, Array]:
    """Return the actions and each agent's leader, ``[state, agent]``. ``neighbour`` and ``pair`` are ``[state, agent, rank]``."""
    states, agents, _ = local.shape
    choice, leader = np.empty((states, agents), np.int64), np.empty((states, agents), np.int64)
    peer, weight, degree = np.empty((agents, agents), np.int64), np.empty((agents, agents)), np.empty(agents, np.int64)
    for state in range(states):
        _link(neighbour[state], pair[state], peer, weight, degree)
        _solve(local[state], station[state], peer, weight, degree, exact_size, choice[state], leader[state])
    return choice, leader
