"""Scans along paths of measurements.

Arrays are ``[step]`` or ``[step, candidate]``. A slot is a candidate's place in its step, and ``before[step, slot]`` is
the slot that the same cell had in the user's last step, or −1. Scores are −∞ and costs ∞ where there is no candidate.
"""

import math

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, kernel, loop
from torchmemq.core.kernels.threads import dealt


@kernel
def track(
    user: Array,
    cell: Array,
    rsrp: Array,
    position: Array,
    last_cell: Array,
    last_smoothed: Array,
    anchor: Array,
    last_heading: Array,
    weights: Array,
    heading_m: float,
) -> tuple[Array, Array, Array]:
    """``before``, the running means of RSRP, and the heading. Each user's memory is updated in place."""
    steps, slots = cell.shape
    before, heading = np.full((steps, slots), -1), np.empty(steps, np.int64)
    smoothed = np.empty((steps, slots, len(weights)), np.float32)
    for step in range(steps):
        who = user[step]
        for slot in range(slots):
            for old in range(slots):
                if cell[step, slot] >= 0 and last_cell[who, old] == cell[step, slot]:
                    before[step, slot] = old
            for n in range(len(weights)):
                smoothed[step, slot, n] = rsrp[step, slot]
                if before[step, slot] >= 0:
                    smoothed[step, slot, n] += (1 - weights[n]) * (
                        last_smoothed[who, before[step, slot], n] - rsrp[step, slot]
                    )
        for slot in range(slots):
            last_cell[who, slot] = cell[step, slot]
            for n in range(len(weights)):
                last_smoothed[who, slot, n] = smoothed[step, slot, n]
        east, north = position[step, 0] - anchor[who, 0], position[step, 1] - anchor[who, 1]
        moved = math.hypot(east, north) >= heading_m
        if moved:
            last_heading[who] = math.floor(math.atan2(north, east) * 4 / math.pi) % 8
        if moved or math.isnan(anchor[who, 0]):
            anchor[who, 0], anchor[who, 1] = position[step, 0], position[step, 1]
        heading[step] = last_heading[who]
    return before, smoothed, heading


@kernel
def filtered(before: Array, rsrp: Array, weight: float) -> Array:
    """One more running mean, as ``track`` has them, for whole paths."""
    mean = rsrp.copy()
    for step in range(1, len(rsrp)):
        for slot in range(rsrp.shape[1]):
            if before[step, slot] >= 0:
                mean[step, slot] += (1 - weight) * (mean[step - 1, before[step, slot]] - rsrp[step, slot])
    return mean


@kernel
def move(user: Array, position: Array, memory: Array, leashes: Array, weight: float) -> tuple[Array, Array]:
    """The course on each leash, and the stride.

    ``memory[user]`` is changed in place. Its rows are the last position, the velocity, and each leash's spot and course.
    """
    course, stride = np.zeros((len(user), len(leashes), 2), np.float32), np.zeros(len(user), np.float32)
    for step in range(len(user)):
        own = memory[user[step]]
        for axis in range(2):
            moved = position[step, axis] - own[0, axis]
            if not math.isnan(moved):
                own[1, axis] += weight * (moved - own[1, axis])
            own[0, axis] = position[step, axis]
        stride[step] = math.hypot(own[1, 0], own[1, 1])
        for leash in range(len(leashes)):
            spot, heading = 2 + 2 * leash, 3 + 2 * leash
            length = math.hypot(own[0, 0] - own[spot, 0], own[0, 1] - own[spot, 1])
            for axis in range(2):
                if math.isnan(own[spot, axis]):
                    own[spot, axis] = own[0, axis]
                if length > leashes[leash]:
                    own[heading, axis] = (own[0, axis] - own[spot, axis]) / length
                    own[spot, axis] = own[0, axis] - leashes[leash] * own[heading, axis]
                course[step, leash, axis] = own[heading, axis]
    return course, stride


@kernel
def strongest(level: Array, candidates: int) -> tuple[Array, Array]:
    """The cells and their RSRP, ``[user, candidate]``, from the RSRP of all cells."""
    cell, rsrp = np.full((len(level), candidates), -1), np.full((len(level), candidates), -np.inf, np.float32)
    for user in range(len(level)):
        for heard in range(level.shape[1]):
            value, slot = np.float32(level[user, heard]), candidates
            while slot and value > rsrp[user, slot - 1]:
                slot -= 1
                if slot + 1 < candidates:
                    cell[user, slot + 1], rsrp[user, slot + 1] = cell[user, slot], rsrp[user, slot]
            if slot < candidates:
                cell[user, slot], rsrp[user, slot] = heard, value
    return cell, rsrp


@kernel
def slots_of(cell: Array, serving: Array) -> Array:
    """Which candidate each ``serving`` cell is, or −1."""
    found = np.full(len(cell), -1)
    for user in range(len(cell)):
        for slot in range(cell.shape[1]):
            if cell[user, slot] == serving[user] >= 0:
                found[user] = slot
    return found


@loop
def slot_now(before: Array, step: int, last_slot: int) -> int:
    """Where the cell of a slot of the user's last step is now, or −1."""
    now = -1
    for slot in range(before.shape[1]):
        if before[step, slot] == last_slot >= 0:
            now = slot
    return now


@loop
def wanted(score: Array, margin: float, trigger: int, stay: int, before: Array, waited: Array, led: Array) -> int:
    """The slot that one user would change to by event A3, or −1. ``led`` gets the steps for which each has led."""
    best = -1
    for slot in range(len(score)):
        led[slot] = 0
        if stay >= 0 and score[slot] > score[stay] + margin:
            led[slot] = 1 + (waited[before[slot]] if before[slot] >= 0 else 0)
        if (stay < 0 or led[slot] >= trigger) and (best < 0 or score[slot] > score[best]):
            best = slot
    return best


@kernel
def follow(
    user: Array,
    before: Array,
    score: Array,
    margin: Array,
    trigger: Array,
    given: Array,
    last_slot: Array,
    waited: Array,
) -> Array:
    """The slot that serves after each step, by event A3 on the scores.

    A user changes to the best of the cells that have led its own by more than ``margin[step]`` in ``trigger[step]``
    steps in a row, or to the best of all if its own is no candidate. ``given[step]`` is its own slot, if that is told
    from outside, and else −2. ``last_slot[user]`` and ``waited[user, slot]`` are its memory.
    """
    steps, slots = score.shape
    chosen, led = np.empty(steps, np.int64), np.zeros(slots, np.int64)
    for step in range(steps):
        who = user[step]
        stay = given[step] if given[step] > -2 else slot_now(before, step, last_slot[who])
        best = wanted(score[step], margin[step], trigger[step], stay, before[step], waited[who], led)
        for slot in range(slots):
            waited[who, slot] = led[slot] if best < 0 else 0
        chosen[step] = last_slot[who] = stay if best < 0 else best
    return chosen


@dealt(4, 5, work=lambda user, before, score, cost, margins, _: score.size * len(margins))
@kernel
def totals(user: Array, before: Array, score: Array, cost: Array, margins: Array, triggers: Array) -> Array:
    """``[setting, 2]``: the summed cost of the serving cells, and the handovers, for each margin with its trigger.

    It decides as ``follow`` does, but passes quickly over the many steps in which no cell leads by the margin.
    """
    steps, slots = score.shape
    best_score, now_at = score[:, 0].copy(), np.full((steps, slots), -1, np.int8)
    for step in range(steps):
        for slot in range(slots):
            best_score[step] = max(best_score[step], score[step, slot])
            if step and user[step] == user[step - 1] and before[step, slot] >= 0:
                now_at[step, before[step, slot]] = slot
    found, waited, led = np.zeros((len(margins), 2)), np.zeros(slots, np.int64), np.zeros(slots, np.int64)
    for n in range(len(margins)):
        serving, paid, handovers, waiting = np.int64(0), 0.0, 0, False
        for step in range(steps):
            serving = stay = np.int64(now_at[step, serving])
            if stay >= 0 and best_score[step] <= score[step, stay] + margins[n]:
                waiting = False
            else:
                for slot in range(slots):
                    waited[slot] = led[slot] * waiting
                best = wanted(score[step], margins[n], triggers[n], stay, before[step], waited, led)
                waiting, serving = best < 0, stay if best < 0 else best
                handovers += serving != stay and step > 0 and user[step] == user[step - 1]
            paid += cost[step, serving]
        found[n, 0], found[n, 1] = paid, handovers
    return found


@kernel
def returns(
    user: Array, cell: Array, cost: Array, q: Array, handover: float, gamma: float, trace: float, hops: int
) -> Array:
    """The λ-return of being on each candidate, for the policy that is greedy on ``q``, when a step takes ``hops`` steps.

    What follows a step is counted from the value of the best candidate then, which is the same for every choice.
    """
    steps, slots = cost.shape
    target = cost.copy()
    for step in range(steps - hops - 1, -1, -1):
        later = step + hops
        if user[later] == user[step]:
            best = np.argmin(q[later])
            for slot in range(slots):
                ahead = handover
                for same in range(slots):
                    if cell[later, same] == cell[step, slot] >= 0 and q[later, same] <= q[later, best] + handover:
                        fitted, met = q[later, same] - q[later, best], target[later, same] - target[later, best]
                        ahead = (1 - trace) * fitted + trace * met
                target[step, slot] += gamma * ahead
    return target


@kernel
def cost_to_go(user: Array, before: Array, cost: Array, handover: float) -> Array:
    """The least cost of the rest of the path after joining each candidate, with the whole path known."""
    steps, slots = cost.shape
    total = cost.astype(np.float64)
    for step in range(steps - 2, -1, -1):
        if user[step + 1] == user[step]:
            changing = total[step + 1].min() + handover
            for slot in range(slots):
                ahead = changing
                for same in range(slots):
                    if before[step + 1, same] == slot:
                        ahead = min(changing, total[step + 1, same])
                total[step, slot] += ahead
    return total


@kernel
def mean_ahead(user: Array, before: Array, level: Array, absent: float, keep: float) -> Array:
    """Each cell's mean level from this step on, with weights that fall by ``keep``. Once it is gone, it has ``absent``."""
    steps, slots = level.shape
    mean = level.copy()
    for step in range(steps - 2, -1, -1):
        if user[step + 1] == user[step]:
            for slot in range(slots):
                ahead = absent
                for same in range(slots):
                    if before[step + 1, same] == slot:
                        ahead = mean[step + 1, same]
                mean[step, slot] += keep * (ahead - level[step, slot])
    return mean
