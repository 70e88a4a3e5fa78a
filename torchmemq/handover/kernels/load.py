"""Users who share the cells: how they decide together, and the best plans for them. Arrays are as in ``scans``.

``price[K]`` is what it counts to be a cell's K-th user. Beyond its end, the last one holds.
"""

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, helper, kernel, loop
from torchmemq.handover.kernels.scans import slot_now, wanted


@loop
def _at(price: Array, load: int) -> float:
    return price[min(max(load, 1), len(price) - 1)]


@helper
def _count(move: Array, load: Array, flow: dict[int, int], unheard: int) -> None:
    """Take a move ``(tick, from, to)`` into ``load``, where cell −1 is nowhere.

    ``flow`` holds the net moves from one cell to another that have not been announced: this adds one, or takes one off.
    """
    _, source, target = move
    load[source] -= 1
    load[target] += 1
    if source >= 0 and target >= 0:
        flow[source * len(load) + target] = flow.get(source * len(load) + target, 0) + unheard
        flow[target * len(load) + source] = flow.get(target * len(load) + source, 0) - unheard


@helper
def _move(move: Array, tick: int, source: int, target: int, load: Array, flow: dict[int, int]) -> None:
    move[0], move[1], move[2] = tick, source, target
    _count(move, load, flow, 1)


@kernel
def share(
    order: Array,
    tick: Array,
    user: Array,
    cell: Array,
    before: Array,
    score: Array,
    margin: Array,
    trigger: Array,
    price: Array,
    delay: int,
    leaders: bool,
) -> tuple[Array, Array]:
    """The serving slots, by event A3 on the scores less the prices; and for each step, whether its user asked a leader.

    Users hear each cell's load as it was ``delay`` steps before the last. With ``leaders``, a user moves alone only if
    the move would pay with all users of both cells on the new one. Otherwise it asks its cell, which answers the most
    eager first. A cell knows its own load, and corrects another's by the users that the two have exchanged since.
    """
    steps, slots = score.shape
    chosen, asked = np.empty(steps, np.int64), np.zeros(steps, np.bool_)
    # By cell: its users, and those that it has announced.
    load, heard = np.zeros(cell.max() + 2, np.int64), np.zeros(cell.max() + 2, np.int64)
    waited, led = np.zeros((user.max() + 1, slots), np.int64), np.zeros(slots, np.int64)
    net = np.empty(slots)
    flow = {-1: 0}
    # A user moves at most once in a step, and leaves once at the end of its path.
    moves = np.empty((2 * steps, 3), np.int64)
    moves_made = moves_announced = 0
    # The requests of one tick: the step, the slot that it wants, and what it would lose by moving.
    queue, loss = np.empty((steps, 2), np.int64), np.empty(steps)
    # The part of ``order`` that is the present tick.
    first = stop = 0
    while stop < steps:
        for step in order[first:stop]:
            if step + 1 == steps or user[step + 1] != user[step]:
                _move(moves[moves_made], tick[step] + 1, cell[step, chosen[step]], -1, load, flow)
                moves_made += 1
        first, now, asking = stop, tick[order[stop]], 0
        while moves_announced < moves_made and moves[moves_announced, 0] < now - delay:
            _count(moves[moves_announced], heard, flow, -1)
            moves_announced += 1
        while stop < steps and tick[order[stop]] == now:
            step, stop = order[stop], stop + 1
            goes_on = step > 0 and user[step - 1] == user[step]
            source = cell[step - 1, chosen[step - 1]] if goes_on else -1
            chosen[step] = stay = slot_now(before, step, chosen[step - 1] if goes_on else -1)
            for slot in range(slots):
                net[slot] = score[step, slot] - _at(price, heard[cell[step, slot]] + (slot != stay))
            best = wanted(net, margin[step], trigger[step], stay, before[step], waited[user[step]], led)
            for slot in range(slots):
                waited[user[step], slot] = led[slot]
            if best < 0:
                continue
            at_worst = _at(price, heard[source] + heard[cell[step, best]]) - _at(price, 1)
            if leaders and stay >= 0 and score[step, best] - score[step, stay] - at_worst <= margin[step]:
                asked[step], queue[asking, 0], queue[asking, 1], loss[asking] = True, step, best, net[stay] - net[best]
                asking += 1
                continue
            chosen[step], waited[user[step]] = best, 0
            _move(moves[moves_made], now, source, cell[step, best], load, flow)
            moves_made += 1
        for n in np.argsort(loss[:asking], kind="mergesort"):
            step, best = queue[n]
            source, target = cell[step, chosen[step]], cell[step, best]
            theirs = heard[target] + flow.get(source * len(load) + target, 0)
            dearer = _at(price, theirs + 1) - _at(price, load[source])
            if score[step, best] - score[step, chosen[step]] - dearer > margin[step]:
                chosen[step], waited[user[step]] = best, 0
                _move(moves[moves_made], now, source, target, load, flow)
                moves_made += 1
    return chosen, asked


@helper
def _best_path(first: int, stop: int, before: Array, cost: Array, handover: float, chosen: Array) -> float:
    """The least cost of one path, whose slots go into ``chosen``. It overwrites these rows of ``cost``."""
    for step in range(first + 1, stop):
        changing = cost[step - 1].min() + handover
        for slot in range(cost.shape[1]):
            same = before[step, slot]
            cost[step, slot] += min(changing, cost[step - 1, same]) if same >= 0 else changing
    chosen[stop - 1] = cost[stop - 1].argmin()
    for step in range(stop - 1, first, -1):
        same, best = before[step, chosen[step]], cost[step - 1].argmin()
        chosen[step - 1] = same if same >= 0 and cost[step - 1, same] <= cost[step - 1, best] + handover else best
    return cost[stop - 1].min()


@kernel
def plan_alone(ends: Array, before: Array, cost: Array, handover: float) -> tuple[Array, Array]:
    """The best slots, and the least cost of each path, when users ignore each other. It overwrites ``cost``."""
    chosen, least = np.empty(len(cost), np.int64), np.empty(len(ends))
    for path in range(len(ends)):
        least[path] = _best_path(ends[path - 1] if path else 0, ends[path], before, cost, handover, chosen)
    return chosen, least


@kernel
def plan_in_turn(
    ends: Array, before: Array, post: Array, cost: Array, price: Array, handover: float, chosen: Array, rounds: int
) -> None:
    """Each user in turn takes the path that is best for all, with the others' ``chosen`` slots fixed."""
    load, priced = np.zeros(post.max() + 1, np.int64), np.empty(cost.shape)
    for step in range(len(cost)):
        load[post[step, chosen[step]]] += 1
    for turn in range(rounds * len(ends)):
        path = turn % len(ends)
        first, stop = ends[path - 1] if path else 0, ends[path]
        for step in range(first, stop):
            load[post[step, chosen[step]]] -= 1
            for slot in range(cost.shape[1]):
                priced[step, slot] = cost[step, slot] + _at(price, load[post[step, slot]] + 1)
        _best_path(first, stop, before, priced, handover, chosen)
        for step in range(first, stop):
            load[post[step, chosen[step]]] += 1
