"""Event A3 with an offset for each pair of cells. The arrays are as in ``scans``.

Cell c has the neighbours ``neighbour[first[c] : first[c + 1]]``, and their offsets are at the same places of ``offset``.
"""

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, kernel, loop
from torchmemq.handover.kernels.scans import slot_now, wanted


@loop
def add_offsets(
    score: Array, cell: Array, stay: int, first: Array, neighbour: Array, offset: Array, into: Array
) -> None:
    """One step's scores as the serving cell sees them."""
    for slot in range(len(score)):
        into[slot] = score[slot]
    if stay >= 0 and cell[stay] + 1 < len(first):
        for pair in range(first[cell[stay]], first[cell[stay] + 1]):
            for slot in range(len(score)):
                if cell[slot] == neighbour[pair]:
                    into[slot] += offset[pair]


@kernel
def follow(
    user: Array,
    before: Array,
    cell: Array,
    score: Array,
    margin: float,
    trigger: int,
    first: Array,
    neighbour: Array,
    offset: Array,
    given: Array,
    last_slot: Array,
    waited: Array,
) -> Array:
    """As ``scans.follow``."""
    steps, slots = score.shape
    chosen = np.empty(steps, np.int64)
    seen, led = np.zeros(slots), np.zeros(slots, np.int64)
    for step in range(steps):
        who = user[step]
        stay = given[step] if given[step] > -2 else slot_now(before, step, last_slot[who])
        add_offsets(score[step], cell[step], stay, first, neighbour, offset, seen)
        best = wanted(seen, margin, trigger, stay, before[step], waited[who], led)
        for slot in range(slots):
            waited[who, slot] = led[slot] if best < 0 else 0
        chosen[step] = last_slot[who] = stay if best < 0 else best
    return chosen
