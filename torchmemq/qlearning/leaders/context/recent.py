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


class Details(NamedTuple):
    """What is needed of joint steps, as ``[run, step, agent]``, to count them again under another context."""

    cost: Tensor
    greedy: Tensor
    """The actions that the agents would have taken without exploring."""


def _with_room(part: Tensor, steps: int) -> Tensor:
    if steps <= part.shape[1]:
        return part
    return torch.cat([part, part.new_zeros(len(part), min(2 * steps, CAPACITY) - part.shape[1], *part.shape[2:])], 1)


class RecentSteps(Stateful):
    """A ring, which grows as it is needed. ``count`` is of all the steps that were ever added."""

    saved = ("_ring", "count", "_details")
    saved_later = ("_details.",)

    def __init__(self, runs: int, agents: int, device: torch.device) -> None:
        joint = torch.zeros(runs, 0, agents, dtype=torch.long, device=device)
        cost = torch.zeros(runs, 0, dtype=torch.float32, device=device)
        self._ring, self.count = [joint, joint, joint, cost, cost.bool(), cost.bool()], 0
        self._details = [joint.float(), joint]

    @property
    def is_whole(self) -> bool:
        """Say whether it still has all the steps, with their details. What earlier releases stored has none."""
        return self.count <= min(CAPACITY, self._details[0].shape[1])

    def details(self) -> Details:
        """Return the details of the first steps."""
        return Details._make(part[:, : self.count] for part in self._details)

    def add(self, steps: Steps, details: Details | None = None) -> None:
        added, room = steps.cost.shape[1], self._ring[0].shape[1]
        if details is not None and self.is_whole and self.count + added <= CAPACITY:
            self._details = [_with_room(part, self.count + added) for part in self._details]
            for part, new in zip(self._details, details, strict=True):
                part[:, self.count : self.count + added] = new
        self.count += added
        if room < min(self.count, CAPACITY):
            self._ring = [_with_room(part, min(self.count, CAPACITY)) for part in self._ring]
        place = self._places(added)
        for part, new in zip(self._ring, steps, strict=True):
            part[:, place] = new[:, -len(place) :]

    def _places(self, most: int) -> Tensor:
        first = max(0, self.count - min(most, CAPACITY))
        return torch.arange(first, self.count, device=self._ring[0].device) % CAPACITY

    def newest(self, most: int = CAPACITY) -> Steps:
        place = self._places(most)
        return Steps._make(part[:, place] for part in self._ring)
