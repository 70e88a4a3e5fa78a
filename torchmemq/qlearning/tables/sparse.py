"""Sparse storage that grows with what has been seen, not with what could be."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.kernels import chains


def _widened(tensor: Tensor, length: int, fill: int) -> Tensor:
    return pad(tensor, [0, 0] * (tensor.dim() - 2) + [0, length - tensor.shape[1]], value=fill)


class SparseRows(Stateful):
    """Sparse rows number each run's ``(row, key)`` pairs in the order that they appear; see ``kernels.chains``.

    ``fields[name][run, entry]`` hold the entries' data, and start at ``fills[name][run, 1]``.
    """

    saved = ("head", "link", "keys", "owner", "size", "fields", "fills")

    def __init__(self, runs: int, rows: int, device: torch.device, words: int = 1, **fields: torch.dtype) -> None:
        capacity = 16
        self.head = torch.full((runs, rows), -1, device=device)
        self.link = torch.full((runs, capacity), -1, device=device)
        self.owner = torch.full((runs, capacity), -1, device=device)
        self.keys = torch.zeros(runs, capacity, words, dtype=torch.long, device=device)
        self.size = torch.zeros(runs, dtype=torch.long, device=device)
        self.fields: dict[str, Tensor] = {}
        self.fills: dict[str, Tensor] = {}
        for name, dtype in fields.items():
            self.add_field(name, dtype)
        self.loaded()

    def loaded(self) -> None:
        self._hints = torch.zeros(len(self.head), 1, dtype=torch.int32, device=self.head.device)
        self._at_most = self.longest()

    @property
    def capacity(self) -> int:
        return self.link.shape[1]

    def longest(self) -> int:
        """Return the most entries that any run has."""
        return int(self.size.max())

    def add_field(self, name: str, dtype: torch.dtype) -> None:
        self.fields[name] = torch.zeros_like(self.link, dtype=dtype)
        self.fills[name] = torch.zeros_like(self.link[:, :1], dtype=dtype)

    def fill(self, name: str, value: Tensor) -> None:
        """Set a field to ``value[run, 1]``, in the entries still to come too."""
        self.fills[name].copy_(value)
        self.fields[name].copy_(value)

    def allow_rows(self, rows: int) -> None:
        if rows > self.head.shape[1]:
            self.head = _widened(self.head, rows, -1)

    def find(self, row: Tensor, key: Tensor) -> Tensor:
        """Return the entry of ``row[run, batch]`` and ``key[run, batch, word]``, or −1."""
        return chains.find(self.head, self.link, self.keys, row, key)

    def insert(self, row: Tensor, key: Tensor) -> Tensor:
        """Return the entries as ``find`` does, adding what is missing. Row −1 is skipped."""
        self.reserve(row.shape[1])
        self._at_most += row.shape[1]
        return chains.insert(self.head, self.link, self.keys, self.owner, self.size, row, key)

    def insert_repeated(self, row: Tensor, key: Tensor) -> Tensor:
        """Do what ``insert`` does, but sooner where keys of one word are mostly there already, and rows are long."""
        self.reserve(row.shape[1])
        self._at_most += row.shape[1]
        if self._hints.shape[1] < 2 * self.capacity and self.head.is_cpu:
            self._hints = self._hints.new_zeros(len(self.head), 2 << self.capacity.bit_length())
        return chains.insert_with_hints(self.head, self.link, self.keys, self.owner, self.size, self._hints, row, key)

    def reserve(self, count: int) -> None:
        """Make room for ``count`` more entries in each run."""
        if self._at_most + count > self.capacity:
            self._at_most = self.longest()
        if self._at_most + count > self.capacity:
            capacity = (self._at_most + count) * 3 // 2
            self.link, self.owner = _widened(self.link, capacity, -1), _widened(self.owner, capacity, -1)
            self.keys = _widened(self.keys, capacity, 0)
            for name, field in self.fields.items():
                self.fields[name] = torch.cat([field, self.fills[name].expand(-1, capacity - field.shape[1])], dim=1)

    def members(self, run: Tensor, row: Tensor) -> Tensor:
        """Return the entries of rows given as two flat lists: ``[row, entry]``, padded with −1."""
        return chains.members(self.head, self.link, run, row)

    def move_towards(self, values: str, visits: str, entry: Tensor, target: Tensor, rates: Tensor) -> None:
        """Move one field towards ``target[run, batch]``, counting in another; see ``kernels.tables.move_towards``."""
        chains.move_entries(self.fields[values], self.fields[visits], entry, target, rates)


@arithmetic
def _find_state(
    state: Tensor,
    where: Tensor,
    packing: tuple[int, int],
    head: Tensor,
    link: Tensor,
    keys: Tensor,
    field: Tensor,
    least: int,
) -> Tensor:
    return chains.at_least(
        field, chains.find(head, link, keys, *chains.locate(state, where, *packing, head.shape[1])), least
    )


class StateIndex(Stateful):
    """Numbers joint states by first appearance. Keys are exact: a hash only picks the list that is searched."""

    saved = ("entries",)

    def __init__(self, runs: int, agents: int, states: int, device: torch.device, **fields: torch.dtype) -> None:
        self._agents, self._bits = agents, max(1, (states - 1).bit_length())
        self._per_word = min(agents, 63 // self._bits)
        self._words = -(-agents // self._per_word)
        self._shifts = torch.arange(self._per_word, device=device) * self._bits
        self.entries = SparseRows(runs, 16, device, self._words, **fields)

    def find(self, joint_state: Tensor, where: Tensor, field: str, least: int) -> Tensor:
        """Return the number of each ``joint_state[run, batch, agent]`` whose ``field`` is ``least`` or more,
        and ``where``; else −1.
        """
        entries, packing = self.entries, (self._bits, self._per_word)
        return _find_state(
            joint_state, where, packing, entries.head, entries.link, entries.keys, entries.fields[field], least
        )

    def insert(self, joint_state: Tensor, where: Tensor | None = None) -> Tensor:
        """Return the number of each joint state, which is added if it is new; −1 if not ``where``."""
        entries = self.entries
        entries.reserve(joint_state.shape[1])
        if entries.capacity > entries.head.shape[1]:
            self._rehash()
        where = torch.ones_like(joint_state[..., 0], dtype=torch.bool) if where is None else where
        return entries.insert(*chains.locate(joint_state, where, self._bits, self._per_word, entries.head.shape[1]))

    def joint_states(self, run: int, number: Tensor) -> Tensor:
        """Return ``[..., agent]``: the joint states that these numbers stand for."""
        packed = self.entries.keys[run, number]
        return ((packed[..., None] >> self._shifts) & (2**self._bits - 1)).flatten(-2)[..., : self._agents]

    def _rehash(self) -> None:
        entries, buckets = self.entries, 1 << self.entries.capacity.bit_length()
        keys = entries.keys[:, : max(1, entries.longest())].clone()
        bucket = chains.bucket(keys, buckets).masked_fill(entries.owner[:, : keys.shape[1]] < 0, -1)
        entries.head = entries.head.new_full((len(keys), buckets), -1)
        entries.link.fill_(-1)
        chains.insert(entries.head, entries.link, entries.keys, entries.owner, entries.size.zero_(), bucket, keys)
