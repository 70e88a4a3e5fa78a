"""The Numba kernel for ``kernels.joint_actions``.

Within one joint state:

- ``term[agent, action, bin]`` is a TX's term of the joint value, and is infinite where the action is masked;
- ``station[agent, action]`` is the station that an action joins, or −1 for none;
- ``gain[agent, other]`` is what one TX would hear of another on its station, in mW.
"""

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, kernel, loop
from torchmemq.core.kernels.threads import dealt
from torchmemq.qlearning.kernels.joint_actions import LEAST_GAIN, MAX_PASSES
from torchmemq.qlearning.kernels.radio import BINS, FLOOR_EXPONENT


@loop
def _bin(heard_mw: float) -> np.uint64:
    """Read the bin from the float's exponent, since each edge is a power of two.

    Unsigned, it needs no test for wrapping round.
    """
    exponent = int(np.float32(heard_mw).view(np.int32) >> 23) - 127
    return np.uint64(min(max(exponent - FLOOR_EXPONENT + 1, 0), BINS - 1))


@loop
def _heard(agent: int, joined: int, among: int, choice: Array, station: Array, gain: Array) -> float:
    """Sum the power that is heard on the station ``joined`` from the first ``among`` TXs."""
    total = np.float32(0)
    for other in range(among):
        total += gain[agent, other] * (station[other, choice[other]] == joined >= 0)
    return float(total)


@loop
def _added(
    agent: int,
    action: int,
    among: int,
    choice: Array,
    term: Array,
    station: Array,
    gain: Array,
    heard: Array,
) -> float:
    """Return what an action adds to the terms of the agent and of the first ``among`` TXs. ``heard`` is without the agent."""
    joined, own_mw, added = station[agent, action], np.float32(0), 0.0
    for other in range(among):
        if other != agent and station[other, choice[other]] == joined >= 0:
            own_mw += gain[agent, other]
            curve = term[other, choice[other]]
            added += curve[_bin(heard[other] + gain[agent, other])] - curve[_bin(heard[other])]
    return added + term[agent, action, _bin(own_mw)]


@loop
def _listen(agent: int, joined: int, among: int, choice: Array, station: Array, gain: Array, heard: Array) -> None:
    """Sum anew what the TXs on one station hear, as if ``agent`` were silent. Taking a term off would leave a rest."""
    for other in range(among):
        if station[other, choice[other]] == joined:
            heard[other] = 0
            for third in range(among):
                heard[other] += gain[other, third] * (third != agent and station[third, choice[third]] == joined >= 0)


@loop
def _descend(choice: Array, term: Array, station: Array, gain: Array, heard: Array) -> None:
    """Let the TXs take turns at the action that is best for all: first as they arrive, and then until none moves."""
    agents = len(choice)
    for turn in range(MAX_PASSES):
        moved = False
        for agent in range(agents):
            among, best, least = agents if turn else agent, -1, np.inf
            if turn:
                _listen(agent, station[agent, choice[agent]], among, choice, station, gain, heard)
            for action in range(term.shape[1]):
                if term[agent, action, 0] < np.inf:
                    added = _added(agent, action, among, choice, term, station, gain, heard)
                    added -= LEAST_GAIN * (turn > 0 and action == choice[agent])
                    if added < least:
                        best, least = action, added
            moved, choice[agent] = moved or turn == 0 or best != choice[agent], best
            _listen(-1, station[agent, best], max(among, agent + 1), choice, station, gain, heard)
        if not moved:
            return


@loop
def _branch_and_bound(
    choice: Array,
    least: float,
    term: Array,
    station: Array,
    gain: Array,
    floor: Array,
    heard: Array,
    rest: Array,
    path: Array,
) -> None:
    """Replaces ``choice``, whose value is ``least``, by the best of all.

    Later TXs only add to what earlier ones hear. So ``floor``, the least term from a bin upward, bounds a branch, and
    ``rest[agent]`` bounds the TXs from that one on. ``path`` is room for the actions being tried, and their stations.
    """
    agents, actions, bins = term.shape
    tried, joins = path[0], path[1]
    tried[0] = -1
    for agent in range(agents - 1, -1, -1):
        alone = np.inf
        for action in range(actions):
            floor[agent, action, 0] = lowest = np.inf
            for level in range(bins - 1 if term[agent, action, 0] < np.inf else -1, -1, -1):
                floor[agent, action, level] = lowest = min(lowest, term[agent, action, level])
            alone = min(alone, lowest)
        rest[agent] = rest[agent + 1] + alone
    depth = 0
    while depth >= 0:
        at = np.uint64(depth)
        tried[at] += 1
        trying = np.uint64(tried[at])
        if tried[at] == actions:
            depth -= 1
        elif floor[at, trying, 0] < np.inf:
            joins[at], is_last = station[at, trying], depth + 1 == agents
            table, value, own_mw = term if is_last else floor, rest[depth + 1], np.float32(0)
            before, now = heard[depth - 1], heard[at]
            for other in range(depth):
                added_mw = gain[at, other] * (joins[other] == joins[at] >= 0)
                now[other] = before[other] + added_mw
                value += table[other, np.uint64(tried[other]), _bin(now[other])]
                own_mw += added_mw
            now[at] = own_mw
            value += table[at, trying, _bin(own_mw)]
            if value < least - LEAST_GAIN and is_last:
                least = value
                for agent in range(agents):
                    choice[agent] = tried[agent]
            elif value < least - LEAST_GAIN:
                depth += 1
                tried[depth] = -1


@dealt(0, 1, 2, 3, 4, 5, 6, 7, work=lambda cell, *rest: (100 if rest[-2] else 2000) * cell.size)
@kernel
def least_terms(
    cell: Array,
    staying: Array,
    where: Array,
    cost: Array,
    ahead: Array,
    handover: Array,
    stations: Array,
    valid: Array,
    gain_mw: Array,
    keeps_ties: bool,
    one_channel: bool,
    exact: bool,
) -> tuple[Array, Array]:
    runs, batch, agents = cell.shape
    actions, bins, height = cost.shape[2], cost.shape[3], gain_mw.shape[1]
    chosen, terms = np.zeros(cell.shape, np.int64), np.zeros(cell.shape, np.float32)
    term, floor = np.empty((agents, actions, bins), np.float32), np.empty((agents, actions, bins), np.float32)
    gain, heard = np.zeros((agents, agents), np.float32), np.zeros((agents, agents), np.float32)
    station, x, y = np.empty((agents, actions), np.int64), np.empty(agents, np.int64), np.empty(agents, np.int64)
    rest, path = np.zeros(agents + 1), np.empty((2, agents), np.int64)
    for job in range(runs * batch):
        run, state = divmod(job, batch)
        if not where[run, state]:
            continue
        choice, found = chosen[run, state], terms[run, state]
        for agent in range(agents):
            x[agent], y[agent] = divmod(cell[run, state, agent], height)
            for other in range(agent):
                gain[agent, other] = gain[other, agent] = gain_mw[abs(x[agent] - x[other]), abs(y[agent] - y[other])]
        for agent in range(agents):
            here, first, stop, total_mw = cell[run, state, agent], 0, bins, np.float32(0)
            if one_channel:
                for other in range(agents):
                    total_mw += gain[agent, other]
                first = int(np.int64(_bin(total_mw)))
                stop, found[agent] = first + 1, np.inf
            for action in range(actions):
                station[agent, action] = stations[run, here, action]
                fixed = ahead[run, here, action] + handover[run] * (action != staying[run, state, agent])
                curve, costs, is_valid = term[agent, action], cost[run, here, action], valid[run, here, action]
                for level in range(np.uint64(first), np.uint64(stop)):
                    curve[level] = costs[level] + fixed if is_valid else np.float32(np.inf)
                # On one channel no choice changes what anyone hears, so each TX has a best action of its own.
                if one_channel and term[agent, action, first] < found[agent]:
                    choice[agent], found[agent] = action, term[agent, action, first]
        for stage in range(0 if one_channel else 1 + exact):
            if stage:
                least = 0.0
                for agent in range(agents):
                    least += found[agent]
                least = least if keeps_ties else np.float64(found.sum())
                _branch_and_bound(choice, least, term, station, gain, floor, heard, rest, path)
            else:
                _descend(choice, term, station, gain, heard[0])
            for agent in range(agents):
                heard_mw = _heard(agent, station[agent, choice[agent]], agents, choice, station, gain)
                found[agent] = term[agent, choice[agent], _bin(heard_mw)]
    return chosen, terms
