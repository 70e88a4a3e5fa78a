"""The keys of ``policies.values``, and the sum of its tables. They run on the CPU, like the scans along paths.

Arrays are those of ``Signs``. The tables come in this order: of measurements, of the strongest cells, and of places.
"""

import math
from typing import Any

import numpy as np

from torchmemq.core.kernels.coarse import SQUARES_EACH_WAY
from torchmemq.core.kernels.fused.draws import mix
from torchmemq.core.kernels.fused.jit import Array, in_place, kernel, loop
from torchmemq.handover.kernels.layout import CELLS, DIRECT, FREE, HEADINGS, MEASURED_TABLES, NOWHERE, PAIR_TABLES


@loop
def _bin(value: Any, width: float, low: float, high: float) -> int:
    value = np.float32(high) if math.isnan(value) else min(max(value, np.float32(low)), np.float32(high))
    return int(np.rint(value / np.float32(width))) - int(np.rint(low / width))


@loop
def _measured(rsrp: Array, smoothed: Array, age: Array, before: Array, out: Array) -> None:
    """These know nothing of where the user is or which cell it hears. Filters 1 and 3 remember about 2 and 7 steps."""
    slots, quickest, slowest = len(rsrp), smoothed[0, 1], smoothed[0, 3]
    for slot in range(slots):
        quickest, slowest = max(quickest, smoothed[slot, 1]), max(slowest, smoothed[slot, 3])
    level = _bin(rsrp[0], 5.0, -140.0, -40.0)
    second, third = _bin(rsrp[0] - rsrp[1], 2.0, 0.0, 20.0), _bin(rsrp[0] - rsrp[min(2, slots - 1)], 2.0, 0.0, 20.0)
    for slot in range(slots):
        gap = rsrp[0] - rsrp[slot]
        rough, finer = _bin(gap, 3.0, 0.0, 15.0), _bin(gap, 2.0, 0.0, 20.0)
        out[0, slot], out[1, slot] = _bin(gap, 4.0, 0.0, 100.0), _bin(gap, 0.5, 0.0, 100.0)
        out[2, slot] = _bin(quickest - smoothed[slot, 1], 1.0, 0.0, 30.0)
        out[3, slot] = _bin(slowest - smoothed[slot, 3], 1.0, 0.0, 30.0)
        out[4, slot] = _bin(rsrp[slot] - smoothed[slot, 3], 1.0, -10.0, 10.0)
        out[5, slot] = rough * 8 + min(age[slot], 3) * 2 + (before[slot] < 0)
        out[6, slot], out[7, slot], out[8, slot] = rough * 64 + level, finer * 16 + second, finer * 16 + third


@loop
def _pairs(cell: Array, smoothed: Array, out: Array) -> None:
    """The strongest cell, and then the strongest two, stand in for the place."""
    first, second = (0, 1) if smoothed[0, 1] >= smoothed[1, 1] else (1, 0)
    for slot in range(2, len(cell)):
        if smoothed[slot, 1] > smoothed[second, 1]:
            first, second = (slot, first) if smoothed[slot, 1] > smoothed[first, 1] else (first, slot)
    for slot in range(len(cell)):
        out[0, slot] = (cell[first] + 1) * CELLS + cell[slot]
        out[1, slot] = ((cell[first] + 1) * CELLS + cell[second] + 1) * CELLS + cell[slot]


@loop
def _square(position: Array, side_m: float) -> int:
    """As ``core.coarse.square``, or −1 without a fix."""
    if math.isnan(position[0] + position[1]):
        return -1
    east = int(min(max(np.floor(position[0] / side_m), -SQUARES_EACH_WAY), SQUARES_EACH_WAY - 1))
    north = int(min(max(np.floor(position[1] / side_m), -SQUARES_EACH_WAY), SQUARES_EACH_WAY - 1))
    return (east + SQUARES_EACH_WAY) * 2 * SQUARES_EACH_WAY + north + SQUARES_EACH_WAY


@loop
def _places(position: Array, heading: int, cell: Array, grids_m: Array, out: Array) -> None:
    """Headings count in quarters, which every other grid turns by an eighth, so that no street lies on all their edges."""
    for n in range(len(grids_m)):
        square, quarter = _square(position, grids_m[n]), 4 if heading == 8 else (heading + n % 2) // 2 % 4
        for slot in range(len(cell)):
            out[n, slot] = NOWHERE if square < 0 else (square * HEADINGS + quarter) * CELLS + cell[slot]


@kernel
def place_keys(position: Array, heading: Array, cell: Array, grids_m: Array) -> Array:
    """``[step, grid, candidate]``."""
    out = np.empty((len(cell), len(grids_m), cell.shape[1]), np.int64)
    for step in range(len(cell)):
        _places(position[step], heading[step], cell[step], grids_m, out[step])
    return out


@kernel
def all_keys(
    cell: Array,
    rsrp: Array,
    age: Array,
    position: Array,
    before: Array,
    smoothed: Array,
    heading: Array,
    grids_m: Array,
    pairs: bool,
) -> Array:
    """``[step, table, candidate]``."""
    places = MEASURED_TABLES + PAIR_TABLES * pairs
    out = np.empty((len(cell), places + len(grids_m), cell.shape[1]), np.int64)
    for step in range(len(cell)):
        _measured(rsrp[step], smoothed[step], age[step], before[step], out[step])
        if pairs:
            _pairs(cell[step], smoothed[step], out[step, MEASURED_TABLES:])
        _places(position[step], heading[step], cell[step], grids_m, out[step, places:])
    return out


@kernel
def areas(position: Array, cell: Array, grids_m: Array) -> Array:
    """``[step, 1, 1]``: the coarsest square, or without one the strongest cell, as a negative number."""
    out = np.empty((len(cell), 1, 1), np.int64)
    for step in range(len(cell)):
        square = _square(position[step], grids_m[0]) if len(grids_m) else -1
        out[step, 0, 0] = square if square >= 0 else -1 - cell[step, 0]
    return out


@loop
def _room(stored: Array, first: int, size: int, key: int) -> Any:
    """Where a key is in a table's part of ``stored``, or the free place at which it would be. ``size`` is a power of 2."""
    place = (key if size == DIRECT else mix(key)) & (size - 1)
    while stored[np.uint64(first + place)] != key and stored[np.uint64(first + place)] != FREE:
        place = (place + 1) & (size - 1)
    return np.uint64(first + place)


@in_place
def store(stored: Array, held: Array, first: Array, table: int, keys: Array, values: Array) -> None:
    for entry in range(len(keys)):
        place = _room(stored, first[table], first[table + 1] - first[table], keys[entry])
        stored[place], held[place] = keys[entry], values[entry]


@kernel
def summed(keys: Array, stored: Array, held: Array, first: Array) -> Array:
    """``[step, candidate]``: the sum of all tables at ``keys[step, table, candidate]``."""
    total = np.zeros((len(keys), keys.shape[2]), np.float32)
    for table in range(keys.shape[1]):
        start, size = first[table], first[table + 1] - first[table]
        for step in range(len(keys)):
            for slot in range(keys.shape[2]):
                key = keys[step, table, slot]
                if size != DIRECT:
                    total[step, slot] += held[_room(stored, start, size, key)]
                elif 0 <= key < DIRECT:
                    total[step, slot] += held[np.uint64(start + key)]
    return total


@kernel
def anchored(
    q: Array, known: Array, a3_score: Array, pull: float, margins: Array, triggers: Array
) -> tuple[Array, Array, Array]:
    """The ``Terms`` of a ``ValuePolicy``. ``margins`` and ``triggers`` are A3's, and then those where it is ``known``."""
    score, margin, trigger = a3_score.copy(), np.empty(len(q), np.float32), np.empty(len(q), np.int64)
    for step in range(len(q)):
        learned = int(known[step, 0] > 0)
        margin[step], trigger[step] = margins[learned], triggers[learned]
        for slot in range(q.shape[1] * learned):
            if a3_score[step, slot] > -np.inf:
                score[step, slot] = (a3_score[step, slot] - a3_score[step, 0]) * np.float32(pull) - q[step, slot]
    return score, margin, trigger
