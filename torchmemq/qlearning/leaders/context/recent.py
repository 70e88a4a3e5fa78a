"""The last joint steps of each run."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.storage.stateful import Stateful

CAPACITY = 2**16


class Steps(NamedTuple):
    """Joint steps, whose fields are ``[run, step]`` or ``[run, step, agent]``. An agent in state −1 has left."""

    state: Tensor
    action: Tensor
    next_state: Tensor
    cost: Tensor
    """Of all agents together."""
    coordinated: Tensor
    stays_coordinated: Tensor

    def rows(self, which: Tensor | int) -> "Steps":
        """Along the first dimension."""
        return Steps._make(part[which] for part in self)


class RecentSteps(Stateful):
    """A ring, which grows as it is needed. ``count`` is of all the steps that were ever added."""

    saved = ("_ring", "count")

    def __init__(self, runs: int, agents: int, device: torch.device) -> None:
        joint = torch.zeros(runs, 0, agents, dtype=torch.long, device=device)
        cost = torch.zeros(runs, 0, dtype=torch.float32, device=device)
        self._ring, self.count = [joint, joint, joint, cost, cost.bool(), cost.bool()], 0

    def add(self, steps: Steps) -> None:
        added, room = steps.cost.shape[1], self._ring[0].shape[1]
        self.count += added
        if room < min(self.count, CAPACITY):
            more = min(2 * self.count, CAPACITY) - room
            self._ring = [torch.cat([part, part.new_zeros(len(part), more, *part.shape[2:])], 1) for part in self._ring]
        place = self._places(added)
        for part, new in zip(self._ring, steps, strict=True):
            part[:, place] = new[:, -len(place) :]

    def _places(self, most: int) -> Tensor:
        first = max(0, self.count - min(most, CAPACITY))
        return torch.arange(first, self.count, device=self._ring[0].device) % CAPACITY

    def newest(self, most: int = CAPACITY) -> Steps:
        place = self._places(most)
        return Steps._make(part[:, place] for part in self._ring)
