"""Linked lists in tensors: the storage behind the PTT and the joint table.

``head[run, row]`` is a row's first entry and ``link[run, entry]`` the next, oldest first. ``keys[run, entry, word]``
tells the entries of a row apart, and ``owner[run, entry]`` is their row. Entries are numbered as they first appear.
"""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import primitive
from torchmemq.core.kernels.draws import high_bits, mix, random_bits
from torchmemq.core.kernels.sums import row_of_each
from torchmemq.qlearning.kernels.tables import move_towards

_HOPS_BETWEEN_WAITS = 4


def follow(table: Tensor, index: Tensor) -> Tensor:
    """Return ``table[run, index]``, with −1 leading to −1."""
    return table.gather(1, index.clamp(min=0)).masked_fill(index < 0, -1)


def _search(head: Tensor, link: Tensor, keys: Tensor, row: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    run = torch.arange(len(head), device=head.device)[:, None]
    entry = follow(head, row)
    found, last = torch.full_like(row, -1), torch.full_like(row, -1)
    while (entry >= 0).any():
        for _ in range(1 if entry.is_cpu else _HOPS_BETWEEN_WAITS):
            searching = entry >= 0
            match = searching & (keys[run, entry] == key).all(-1)
            found, last = torch.where(match, entry, found), torch.where(searching, entry, last)
            entry = follow(link, entry.masked_fill(match, -1))
    return found, last


@primitive
def find(head: Tensor, link: Tensor, keys: Tensor, row: Tensor, key: Tensor) -> Tensor:
    """Return the entry of each ``row[run, batch]`` that has ``key[run, batch, word]``, or −1."""
    return _search(head, link, keys, row, key)[0]


@primitive
def insert(head: Tensor, link: Tensor, keys: Tensor, owner: Tensor, size: Tensor, row: Tensor, key: Tensor) -> Tensor:
    """Return the entries as ``find`` does, adding those that are missing. The caller makes room for them."""
    found, last = _search(head, link, keys, row, key)
    run, sample = ((found < 0) & (row >= 0)).nonzero(as_tuple=True)
    if not len(run):
        return found
    described = torch.cat([run[:, None], row[run, sample][:, None], key[run, sample]], dim=1)
    kinds, kind = described.unique(dim=0, return_inverse=True)
    first, by_appearance = row_of_each(kind, len(kinds), "first").sort()
    new_run, new_sample = run[first], sample[first]
    new_row = row[new_run, new_sample]
    entry = size[new_run] + torch.arange(len(first), device=run.device) - torch.searchsorted(new_run, new_run)
    found[run, sample] = entry[by_appearance.argsort()][kind]
    keys[new_run, entry], owner[new_run, entry] = key[new_run, new_sample], new_row
    size += torch.bincount(new_run, minlength=len(size))

    chain, order = (new_run * head.shape[1] + new_row).sort(stable=True)
    new_run, new_row, entry = new_run[order], new_row[order], entry[order]
    before = last[new_run, new_sample[order]]
    before[1:] = torch.where(chain[1:] == chain[:-1], entry[:-1], before[1:])
    opens = before < 0
    head[new_run[opens], new_row[opens]] = entry[opens]
    link[new_run[~opens], before[~opens]] = entry[~opens]
    return found


@primitive
def insert_with_hints(
    head: Tensor, link: Tensor, keys: Tensor, owner: Tensor, size: Tensor, hints: Tensor, row: Tensor, key: Tensor
) -> Tensor:
    """Do what ``insert`` does, for keys of one word that come again and again.

    The Numba kernel keeps the entries that it has found in the hash table ``hints[run]``, which spares it the walk along
    a long row. The table may be emptied at any time. Its length is a power of two, above the entries' capacity.
    """
    return insert(head, link, keys, owner, size, row, key)


@primitive
def members(head: Tensor, link: Tensor, run: Tensor, row: Tensor) -> Tensor:
    """Return the entries of some rows, given as two flat lists: ``[row, entry]``, padded with −1, at least one wide."""
    columns = [head[run, row].masked_fill(row < 0, -1)]
    while ((entry := link[run, columns[-1]].masked_fill(columns[-1] < 0, -1)) >= 0).any():
        columns.append(entry)
    return torch.stack(columns, dim=-1)


@primitive
def walk(
    pair_head: Tensor,
    pair_link: Tensor,
    pair_action: Tensor,
    pair_count: Tensor,
    successor_head: Tensor,
    successor_link: Tensor,
    successor_state: Tensor,
    successor_count: Tensor,
    state: Tensor,
    action: Tensor,
    hops: Tensor,
    keys: Tensor,
    step: int,
) -> Tensor:
    """Return where ``hops`` draws from the counted successors lead, under one action. A hop from an unseen pair stays put.

    ``state``, ``action`` and ``hops`` are ``[model, batch]``.
    """
    for hop in range(int(hops.max())):
        pair = _search(pair_head, pair_link, pair_action, state, action[..., None])[0].masked_fill(hops <= hop, -1)
        draw = high_bits(random_bits(keys + hop, step, state.shape[1]))
        remaining = (draw * follow(pair_count, pair)) >> 24
        entry = follow(successor_head, pair)
        while (searching := entry >= 0).any():
            remaining = remaining - follow(successor_count, entry)
            arrived = searching & (remaining < 0)
            state = torch.where(arrived, follow(successor_state[..., 0], entry), state)
            entry = follow(successor_link, entry.masked_fill(arrived, -1))
    return state


@primitive
def weighted_sums(values: Tensor, source: Tensor, weight: Tensor, owner: Tensor, size: Tensor, rows: int) -> Tensor:
    """Compute a sparse product: ``out[run, owner[e]] += weight[e]·values[run, source[e]]`` over a run's first ``size`` entries.

    ``values`` is ``[run, item, channel]`` and the result ``[run, rows, channel]``.
    """
    run, entry = ((torch.arange(source.shape[1], device=size.device) < size[:, None]) & (source >= 0)).nonzero().T
    terms = weight[run, entry, None] * values[run, source[run, entry]]
    out = values.new_zeros(len(values) * rows, values.shape[2])
    return out.index_add_(0, run * rows + owner[run, entry], terms).view(len(values), rows, -1)


@primitive
def bucket(key: Tensor, buckets: int) -> Tensor:
    """Return a hash of ``key[run, batch, word]`` below ``buckets``, which is a power of two."""
    hashed = torch.zeros_like(key[..., 0])
    for word in key.unbind(-1):
        hashed = mix(hashed ^ word)
    return hashed & (buckets - 1)


@primitive
def locate(states: Tensor, where: Tensor, bits: int, per_word: int, buckets: int) -> tuple[Tensor, Tensor]:
    """Return the bucket of each ``states[run, batch, agent]``, −1 unless ``where``, and its key:
    ``per_word`` states to a word.
    """
    padded = torch.nn.functional.pad(states, [0, -states.shape[-1] % per_word]).unflatten(-1, (-1, per_word))
    key = (padded << torch.arange(per_word, device=states.device) * bits).sum(-1)
    return torch.where(where, bucket(key, buckets), -1), key


@primitive
def at_least(field: Tensor, entry: Tensor, least: int) -> Tensor:
    """Return ``entry[run, batch]`` where its ``field`` is ``least`` or more, and −1 elsewhere."""
    return entry.masked_fill(follow(field, entry) < least, -1)


@primitive
def move_entries(values: Tensor, visits: Tensor, entry: Tensor, target: Tensor, rates: Tensor) -> None:
    """Apply ``tables.move_towards`` to fields ``[run, entry]``."""
    move_towards(entry[..., None], values[:, None], visits[:, None], target[..., None], rates, 1.0)


@primitive
def settle(
    values: Tensor,
    visits: Tensor,
    most_visits: Tensor,
    row: Tensor,
    entry: Tensor,
    start: Tensor,
    target: Tensor,
    rates: Tensor,
) -> None:
    """Do what ``move_entries`` does.

    An entry's first visit moves it from ``start``, and each row keeps its entries' most visits.
    """
    new = entry.masked_fill(follow(visits, entry) != 0, -1)
    before = torch.nn.functional.pad(new.cummax(1).values[:, :-1], [1, 0], value=-1)
    # New entries are numbered in order, so a first appearance is one that passes all before it.
    run, sample = (new > before).nonzero(as_tuple=True)
    values[run, entry[run, sample]] = start[run, sample]
    move_entries(values, visits, entry, target, rates)
    most_visits.scatter_reduce_(1, row.clamp(min=0), follow(visits, entry), "amax")


@primitive
def count(pair_counts: Tensor, pair: Tensor, successor_counts: Tensor, successor: Tensor) -> None:
    """Add one for each of ``pair[run, batch]``, and of ``successor``."""
    for counts, entry in ((pair_counts, pair), (successor_counts, successor)):
        counts.scatter_add_(1, entry.clamp(min=0), (entry >= 0).long())


@primitive
def draw_entries(
    owner: Tensor, stored: Tensor, field: Tensor, size: Tensor, draws: int, keys: Tensor, step: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the row, the first word of the key and one field of entries drawn uniformly, each ``[run, draws]``."""
    entry = (high_bits(random_bits(keys, step, draws)) * size[:, None]) >> 24
    return owner.gather(1, entry), stored[..., 0].gather(1, entry), field.gather(1, entry)


@primitive
def row_minima(head: Tensor, link: Tensor, values: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least of ``values[run, entry]`` in each ``row[run, batch]``, infinite if it is empty, and its length."""
    entry, length = follow(head, row), torch.zeros_like(row)
    least = torch.full_like(row, torch.inf, dtype=values.dtype)
    while (inside := entry >= 0).any():
        least, length = torch.where(inside, torch.minimum(least, follow(values, entry)), least), length + inside
        entry = follow(link, entry)
    return least, length
