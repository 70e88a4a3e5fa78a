"""Numba kernels for ``kernels.chains``."""

from typing import Any

import numpy as np

from torchmemq.core.kernels.fused.draws import high_bits, mix, random_bits
from torchmemq.core.kernels.fused.jit import Array, filling, in_place, kernel, loop
from torchmemq.core.kernels.threads import dealt
from torchmemq.qlearning.kernels.fused.tables import move_entry


@loop
def _search(head: Array, link: Array, keys: Array, row: int, key: Array, sample: int) -> tuple[int, int]:
    entry, last = (head[row] if row >= 0 else -1), -1
    while entry >= 0:
        differs = 0
        for word in range(keys.shape[1]):
            differs |= keys[entry, word] ^ key[sample, word]
        if differs == 0:
            break
        entry, last = link[entry], entry
    return entry, last


@loop
def _search_all(head: Array, link: Array, keys: Array, row: Array, key: Array, found: Array, searching: Array) -> None:
    """Search all lists together. They take a hop in turn, so that none waits for memory while another can go on."""
    left = 0
    for sample in range(len(row)):
        found[sample], searching[left] = head[row[sample]] if row[sample] >= 0 else -1, sample
        left += found[sample] >= 0
    while left:
        before, left = left, 0
        for place in range(before):
            sample = searching[place]
            entry, differs = np.uint64(found[sample]), 0
            for word in range(keys.shape[1]):
                differs |= keys[entry, word] ^ key[sample, word]
            following = link[entry]
            found[sample], searching[left] = following if differs else found[sample], sample
            left += (differs != 0) & (following >= 0)


@loop
def _add_missing(
    head: Array, link: Array, keys: Array, owner: Array, size: int, row: Array, key: Array, found: Array
) -> int:
    """Search for the samples that are not yet ``found``, and add those that are new. Return the new size."""
    for sample in range(len(row)):
        if found[sample] >= 0 or row[sample] < 0:
            continue
        entry, last = _search(head, link, keys, row[sample], key, sample)
        if entry < 0:
            entry = size
            size += 1
            owner[entry] = row[sample]
            for word in range(keys.shape[1]):
                keys[entry, word] = key[sample, word]
            if last < 0:
                head[row[sample]] = entry
            else:
                link[last] = entry
        found[sample] = entry
    return size


def _room_to_search(*arguments: Array) -> tuple[Array, Array]:
    row = arguments[-2]
    return np.empty(row.shape, np.int64), np.empty(row.shape[1], np.int64)


@filling(_room_to_search, room=1)
def find(head: Array, link: Array, keys: Array, row: Array, key: Array, found: Array, searching: Array) -> None:
    for run in range(len(head)):
        _search_all(head[run], link[run], keys[run], row[run], key[run], found[run], searching)


@dealt(0, 1, 2, 3, 4, 5, 6, work=lambda *arguments: 100 * arguments[5].size)
@filling(_room_to_search, room=1)
def insert(
    head: Array,
    link: Array,
    keys: Array,
    owner: Array,
    size: Array,
    row: Array,
    key: Array,
    found: Array,
    searching: Array,
) -> None:
    for run in range(len(head)):
        _search_all(head[run], link[run], keys[run], row[run], key[run], found[run], searching)
        size[run] = _add_missing(head[run], link[run], keys[run], owner[run], size[run], row[run], key[run], found[run])


@loop
def _first_slot(hints: Array, row: int, key: int) -> Any:
    return np.uint64((row * 0x9E3779B1 + key) * 0x2545F4914F6CDD1D >> 32) & np.uint64(len(hints) - 1)


@loop
def _probe(hints: Array, keys: Array, owner: Array, row: int, key: int) -> Any:
    """Return the slot of a hash table that holds this entry plus 1, or else the free one where it belongs."""
    slot = _first_slot(hints, row, key)
    while hints[slot]:
        entry = np.uint64(hints[slot] - 1)
        if (owner[entry] == row) & (keys[entry, 0] == key):
            break
        slot = (slot + np.uint64(1)) & np.uint64(len(hints) - 1)
    return slot


@filling(_room_to_search, room=1)
def insert_with_hints(
    head: Array,
    link: Array,
    keys: Array,
    owner: Array,
    size: Array,
    hints: Array,
    row: Array,
    key: Array,
    found: Array,
    missed: Array,
) -> None:
    for run in range(len(head)):
        stored, owners, table = keys[run], owner[run], hints[run]
        rows, wanted, entries, misses = row[run], key[run], found[run], 0
        # Without branches, the processor fetches the memory of many samples at once.
        for sample in range(len(rows)):
            entries[sample] = table[_first_slot(table, rows[sample], wanted[sample, 0])] - 1
        for sample in range(len(rows)):
            entry = np.uint64(max(entries[sample], 0))
            missed[misses] = sample
            misses += (entries[sample] < 0) | (owners[entry] != rows[sample]) | (stored[entry, 0] != wanted[sample, 0])
        unhinted = 0
        for place in range(misses):
            sample = missed[place]
            entries[sample] = table[_probe(table, stored, owners, rows[sample], wanted[sample, 0])] - 1
            missed[unhinted] = sample
            unhinted += (entries[sample] < 0) & (rows[sample] >= 0)
        if unhinted:
            size[run] = _add_missing(head[run], link[run], stored, owners, size[run], rows, wanted, entries)
        for place in range(unhinted):
            sample = missed[place]
            table[_probe(table, stored, owners, rows[sample], wanted[sample, 0])] = entries[sample] + 1


@kernel
def members(head: Array, link: Array, run: Array, row: Array) -> Array:
    width = 1
    for index in range(len(row)):
        entry, length = (head[run[index], row[index]] if row[index] >= 0 else -1), 0
        while entry >= 0:
            entry, length = link[run[index], entry], length + 1
        width = max(width, length)
    out = np.empty((len(row), width), np.int64)
    for index in range(len(row)):
        entry = head[run[index], row[index]] if row[index] >= 0 else -1
        for column in range(width):
            out[index, column] = entry
            entry = link[run[index], entry] if entry >= 0 else -1
    return out


@kernel
def walk(
    pair_head: Array,
    pair_link: Array,
    pair_action: Array,
    pair_count: Array,
    successor_head: Array,
    successor_link: Array,
    successor_state: Array,
    successor_count: Array,
    state: Array,
    action: Array,
    hops: Array,
    keys: Array,
    step: int,
) -> Array:
    out = np.empty(state.shape, np.int64)
    for model in range(len(state)):
        for sample in range(state.shape[1]):
            here = state[model, sample]
            for hop in range(hops[model, sample]):
                pair = pair_head[model, here] if here >= 0 else -1
                while pair >= 0 and pair_action[model, pair, 0] != action[model, sample]:
                    pair = pair_link[model, pair]
                if pair < 0:
                    break
                remaining = (high_bits(random_bits(keys[model] + hop, step, sample)) * pair_count[model, pair]) >> 24
                entry = successor_head[model, pair]
                while remaining >= successor_count[model, entry]:
                    remaining -= successor_count[model, entry]
                    entry = successor_link[model, entry]
                here = successor_state[model, entry, 0]
            out[model, sample] = here
    return out


@loop
def _add_weighted(values: Array, source: Array, weight: Array, owner: Array, size: int, out: Array) -> None:
    """Add three channels in each pass, since a loop over a few takes longer to set up than to run.

    Unsigned places need no test for wrapping round.
    """
    channels = out.shape[1]
    for first in range(0, channels - 2, 3):
        for entry in range(size):
            if source[entry] >= 0:
                into, item, factor = np.uint64(owner[entry]), np.uint64(source[entry]), weight[entry]
                for channel in (np.uint64(first), np.uint64(first + 1), np.uint64(first + 2)):
                    out[into, channel] += factor * values[item, channel]
    for left_over in range(channels - channels % 3, channels):
        for entry in range(size):
            if source[entry] >= 0:
                out[np.uint64(owner[entry]), left_over] += weight[entry] * values[np.uint64(source[entry]), left_over]


@dealt(0, 1, 2, 3, 4, work=lambda values, source, *_: 2 * source.size * values.shape[2])
@filling(lambda values, *rest: (np.zeros((len(values), rest[-1], values.shape[2]), values.dtype),))
def weighted_sums(
    values: Array, source: Array, weight: Array, owner: Array, size: Array, rows: int, out: Array
) -> None:
    for run in range(len(values)):
        _add_weighted(values[run], source[run], weight[run], owner[run], size[run], out[run])


@loop
def _hash(key: Array, run: int, sample: int) -> int:
    hashed = 0
    for word in range(key.shape[2]):
        hashed = mix(hashed ^ key[run, sample, word])
    return hashed


@filling(lambda key, buckets: (np.empty(key.shape[:2], np.int64),))
def bucket(key: Array, buckets: int, out: Array) -> None:
    for run in range(key.shape[0]):
        for sample in range(key.shape[1]):
            out[run, sample] = _hash(key, run, sample) & (buckets - 1)


def _rows_and_keys(states: Array, where: Array, bits: int, per_word: int, buckets: int) -> tuple[Array, Array]:
    runs, batch, agents = states.shape
    return np.empty((runs, batch), np.int64), np.empty((runs, batch, -(-agents // per_word)), np.int64)


@filling(_rows_and_keys, results=2)
def locate(states: Array, where: Array, bits: int, per_word: int, buckets: int, row: Array, key: Array) -> None:
    runs, batch, agents = states.shape
    for run in range(runs):
        for sample in range(batch):
            for word in range(key.shape[2]):
                packed = 0
                for place in range(min(per_word, agents - word * per_word)):
                    packed += states[run, sample, word * per_word + place] << (place * bits)
                key[run, sample, word] = packed
            row[run, sample] = _hash(key, run, sample) & (buckets - 1) | (where[run, sample] - 1)


@filling(lambda field, entry, least: (np.empty(entry.shape, np.int64),))
def at_least(field: Array, entry: Array, least: int, out: Array) -> None:
    for run in range(len(entry)):
        for sample in range(entry.shape[1]):
            at = entry[run, sample]
            out[run, sample] = at if at >= 0 and field[run, at] >= least else -1


@in_place
def move_entries(values: Array, visits: Array, entry: Array, target: Array, rates: Array) -> None:
    for run in range(len(entry)):
        of_run, counts = values[run], visits[run]
        for sample in range(entry.shape[1]):
            if entry[run, sample] >= 0:
                move_entry(of_run, counts, entry[run, sample], target[run, sample], rates, np.float32(1))


@in_place
def settle(
    values: Array,
    visits: Array,
    most_visits: Array,
    row: Array,
    entry: Array,
    start: Array,
    target: Array,
    rates: Array,
) -> None:
    for run in range(len(entry)):
        of_run, counts = values[run], visits[run]
        for sample in range(entry.shape[1]):
            at = entry[run, sample]
            if at >= 0:
                of_run[at] = of_run[at] if counts[at] else start[run, sample]
                move_entry(of_run, counts, at, target[run, sample], rates, np.float32(1))
                most_visits[run, row[run, sample]] = max(most_visits[run, row[run, sample]], counts[at])


@in_place
def count(pair_counts: Array, pair: Array, successor_counts: Array, successor: Array) -> None:
    for run in range(len(pair)):
        for sample in range(pair.shape[1]):
            if pair[run, sample] >= 0:
                pair_counts[run, pair[run, sample]] += 1
                successor_counts[run, successor[run, sample]] += 1


@kernel
def draw_entries(
    owner: Array, stored: Array, field: Array, size: Array, draws: int, keys: Array, step: int
) -> tuple[Array, Array, Array]:
    shape = (len(size), draws)
    row, key, value = np.empty(shape, np.int64), np.empty(shape, np.int64), np.empty(shape, field.dtype)
    for run in range(len(size)):
        for sample in range(draws):
            entry = (high_bits(random_bits(keys[run], step, sample)) * size[run]) >> 24
            row[run, sample], key[run, sample] = owner[run, entry], stored[run, entry, 0]
            value[run, sample] = field[run, entry]
    return row, key, value


@kernel
def row_minima(head: Array, link: Array, values: Array, row: Array) -> tuple[Array, Array]:
    least, length = np.empty(row.shape, np.float32), np.empty(row.shape, np.int64)
    for run in range(len(row)):
        for sample in range(row.shape[1]):
            entry, best, seen = (head[run, row[run, sample]] if row[run, sample] >= 0 else -1), np.float32(np.inf), 0
            while entry >= 0:
                entry, best, seen = link[run, entry], min(best, values[run, entry]), seen + 1
            least[run, sample], length[run, sample] = best, seen
    return least, length
