"""Entries for single joint states and actions, which correct a sum of terms where the samples contradict it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.draws import GOLDEN, mix
from torchmemq.core.storage.stateful import Stateful

_LAST = 2**63 - 1


def key_of(*parts: Tensor) -> Tensor:
    """Return a 64-bit hash along the last dimension, which numbers joint states of any size."""
    joined = torch.cat(parts, dim=-1)
    place = torch.arange(1, joined.shape[-1] + 1, device=joined.device)
    return mix(joined * GOLDEN + mix(place)).sum(-1)


def find(sorted_keys: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    """Return each key's place, and whether it is there."""
    place = torch.searchsorted(sorted_keys, key).clamp(max=sorted_keys.shape[-1] - 1)
    return place, sorted_keys.gather(-1, place) == key


class Entries(NamedTuple):
    """The corrections of one run. Each joint state has one entry that ``is_best``."""

    state: Tensor
    action: Tensor
    correction: Tensor
    is_best: Tensor
    of_untried: Tensor
    """The correction of the state's actions that have no entry."""


class Corrections(Stateful):
    """The ``Entries`` of all runs, with the run as first dimension. ``count[run]`` of them are in use."""

    saved = (*Entries._fields, "count")
    state: Tensor
    action: Tensor
    correction: Tensor
    is_best: Tensor
    of_untried: Tensor

    def __init__(self, runs: int, agents: int, device: torch.device) -> None:
        joint, number = torch.zeros(0, agents, dtype=torch.long, device=device), torch.zeros(0, device=device)
        self.none = Entries(joint, joint, number, number.bool(), number)
        self.replace([self.none] * runs)

    def replace(self, by_run: Sequence[Entries]) -> None:
        for name, parts in zip(Entries._fields, zip(*by_run, strict=True), strict=True):
            setattr(self, name, torch.nn.utils.rnn.pad_sequence(list(parts), batch_first=True))
        self.count = self.state.new_tensor([len(entries.state) for entries in by_run])
        self.loaded()

    def of_run(self, run: int) -> Entries:
        return Entries._make(getattr(self, name)[run, : int(self.count[run])] for name in Entries._fields)

    def loaded(self) -> None:
        is_unused = torch.arange(self.state.shape[1], device=self.count.device) >= self.count[:, None]
        self._states = key_of(self.state).masked_fill(~self.is_best, _LAST).sort()
        self._pairs = key_of(self.state, self.action).masked_fill(is_unused, _LAST).sort()

    @property
    def is_empty(self) -> bool:
        return not self.state.shape[1]

    def best(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the best joint action, and where there is one."""
        place, is_there = find(self._states.values, key_of(state))
        return self.action.take_along_dim(self._states.indices.gather(1, place)[..., None], dim=1), is_there

    def read(self, state: Tensor, action: Tensor) -> Tensor:
        if self.is_empty:
            return torch.zeros(state.shape[:-1], device=state.device)
        place, has_state = find(self._states.values, key_of(state))
        of_untried = self.of_untried.gather(1, self._states.indices.gather(1, place)) * has_state
        place, has_pair = find(self._pairs.values, key_of(state, action))
        return torch.where(has_pair, self.correction.gather(1, self._pairs.indices.gather(1, place)), of_untried)
