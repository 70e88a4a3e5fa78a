"""Numba kernels for ``kernels.coarse``."""

import numpy as np

from torchmemq.core.kernels.fused.draws import mix
from torchmemq.core.kernels.fused.jit import Array, in_place


@in_place
def _by_appearance(key: Array, slots: Array, distinct: Array, entry: Array) -> int:
    """How many keys differ, or −1 if ``distinct`` is too short for them. ``slots`` is an empty hash table."""
    count, last = 0, len(slots) - 1
    for sample in range(len(key)):
        place = mix(key[sample]) & last
        while slots[place] >= 0 and distinct[slots[place]] != key[sample]:
            place = (place + 1) & last
        if slots[place] < 0:
            if count == len(distinct):
                return -1
            slots[place], distinct[count] = count, key[sample]
            count += 1
        entry[sample] = slots[place]
    return count


def numbered(key: Array) -> tuple[Array, Array]:
    """Only the distinct keys are sorted, which takes far less time and memory than sorting the samples."""
    entry, room, count = np.empty(len(key), np.int32), 2**10, -1
    while count < 0:
        room *= 4
        distinct = np.empty(room, key.dtype)
        count = _by_appearance(key, np.full(2 * room, -1, np.int32), distinct, entry)
    order, rank = distinct[:count].argsort(), np.empty(count, np.int32)
    rank[order] = np.arange(count)
    return distinct[order], rank[entry]


@in_place
def _refit(values: Array, room: Array, change: Array, entry: Array, weight: Array, left: Array) -> None:
    for sample in range(len(entry)):
        change[np.uint32(entry[sample])] += left[sample] * weight[sample]
    for place in range(len(values)):
        change[place] /= room[place]
        values[place] += change[place]
    for sample in range(len(entry)):
        left[sample] -= change[np.uint32(entry[sample])]


def refit(values: Array, room: Array, shrink: float, entry: Array, weight: Array, left: Array) -> None:
    _refit(values, room, values * values.dtype.type(-shrink), entry, weight, left)
