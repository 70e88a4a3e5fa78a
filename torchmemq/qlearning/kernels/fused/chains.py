"""Numba kernels for ``kernels.chains``."""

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
        heads, links, stored, wanted, used = head[run], link[run], keys[run], key[run], size[run]
        _search_all(heads, links, stored, row[run], wanted, found[run], searching)
        for sample in range(row.shape[1]):
            if found[run, sample] >= 0 or row[run, sample] < 0:
                continue
            entry, last = _search(heads, links, stored, row[run, sample], wanted, sample)
            if entry < 0:
                entry = used
                used += 1
                owner[run, entry] = row[run, sample]
                for word in range(stored.shape[1]):
                    stored[entry, word] = wanted[sample, word]
                if last < 0:
                    heads[row[run, sample]] = entry
                else:
                    links[last] = entry
            found[run, sample] = entry
        size[run] = used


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
    """Unsigned places need no test for wrapping round."""
    for entry in range(size):
        if source[entry] >= 0:
            into, item, factor = np.uint64(owner[entry]), np.uint64(source[entry]), weight[entry]
            for channel in range(out.shape[1]):
                out[into, channel] += factor * values[item, channel]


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
