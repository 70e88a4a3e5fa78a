"""Logs as equal steps, each with its few strongest cells. Paths lie one after the other in flat tensors."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.kernels.dispatch import call_fused

TICKS_APART = 2**24
"""Between the starts of two drives whose users share the cells."""
HEADING_M = 8.0
"""A heading is the direction of the last move of this length."""
FILTER_WEIGHTS = (0.7, 0.5, 0.3, 0.15, 0.07)
"""The weight of a new sample in each of the running means of a cell's RSRP."""
_WEIGHTS = torch.tensor(FILTER_WEIGHTS)


class Past:
    """What each user remembers between steps, from which ``Signs`` follow. Nothing in it comes from the future."""

    def __init__(self, users: int, candidates: int) -> None:
        self.cell = torch.full((users, candidates), -1)
        self.smoothed = torch.zeros(users, candidates, len(FILTER_WEIGHTS))
        self.anchor_m, self.heading = torch.full((users, 2), torch.nan, dtype=torch.float64), torch.full((users,), 8)

    def advance(self, user: Tensor, cell: Tensor, rsrp_dbm: Tensor, age: Tensor, position_m: Tensor) -> "Signs":
        """Take in steps ``[step, …]``, which are in order for each ``user[step]``."""
        state = self.cell, self.smoothed, self.anchor_m, self.heading
        found = call_fused("handover", "track", user, cell, rsrp_dbm, position_m, *state, _WEIGHTS, HEADING_M)
        return Signs(user, cell, rsrp_dbm, age, position_m, *found)


@dataclass(frozen=True, eq=False)
class Signs:
    """All that a policy may see of some steps. Each is ``[step]`` or ``[step, candidate]``, the strongest first."""

    user: Tensor
    cell: Tensor
    """−1 where there are fewer candidates."""
    rsrp_dbm: Tensor
    age: Tensor
    """Steps since the cell was last reported."""
    position_m: Tensor
    """``[step, 2]``; NaN without a fix."""
    before: Tensor
    """Which candidate the cell was in the user's last step, or −1."""
    smoothed_dbm: Tensor
    """``[step, candidate, filter]``."""
    heading: Tensor
    """The eighth of the circle, anticlockwise from east; 8 until the user has moved."""


class Crowd(NamedTuple):
    """Who is measuring at the same time. A post is one cell at one tick."""

    order: Tensor
    """The steps, by tick."""
    post: Tensor
    """``[step, candidate]``; 0 where there is no candidate."""
    within_reach: Tensor
    """``[post]``: how many users have it as a candidate."""

    def loads_of(self, slot: Tensor) -> Tensor:
        """``[step]``: the users of the serving cell."""
        own = self.post.gather(1, slot[:, None])[:, 0]
        return own.bincount()[own]

    def loads(self, slot: Tensor) -> Tensor:
        """``[step, candidate]``: the users that each would have with this one, when all others keep their ``slot``."""
        own = self.post.gather(1, slot[:, None])
        return own[:, 0].bincount(minlength=len(self.within_reach))[self.post] + (self.post != own)


@dataclass(frozen=True, eq=False)
class Drives:
    """On the CPU. A path is one user's log between silences.

    A drive is the paths of one user or, where users share the cells, those of all who were out together.
    """

    drive_names: Sequence[str]
    cell_names: Sequence[str]
    step_s: float
    drive: Tensor
    starts: Tensor
    """Whether a step is the first of its path."""
    cell: Tensor
    rsrp_dbm: Tensor
    age: Tensor
    position: Tensor
    """In metres, or latitude and longitude until they are projected."""
    logged: Tensor
    """The cell that really served the user, or −1."""
    tick: Tensor | None = None
    """Where users share the cells: the time in steps, far apart for different drives."""
    load_delay: int = 0

    def __len__(self) -> int:
        return len(self.drive)

    def tensors(self) -> dict[str, Tensor]:
        named = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: own for name, own in named.items() if isinstance(own, Tensor)}

    def part(self, steps: Tensor | slice) -> "Drives":
        """Whole paths, or their beginnings."""
        parts: dict = {name: own[steps] for name, own in self.tensors().items()}
        return replace(self, **parts)

    def numbered_as(self, cell_names: Sequence[str]) -> "Drives":
        """With these cells first, so that their numbers do not depend on any others."""
        names = list(dict.fromkeys([*cell_names, *self.cell_names]))
        numbers = {name: number for number, name in enumerate(names)}
        new = torch.tensor([*(numbers[name] for name in self.cell_names), -1])
        return replace(self, cell=new[self.cell], logged=new[self.logged], cell_names=names)

    def cells_seen(self) -> list[str]:
        return sorted(self.cell_names[cell] for cell in self.cell.unique().tolist() if cell >= 0)

    def handovers(self, slot: Tensor) -> Tensor:
        """``[step]``: whether the user is on another cell than in its last step."""
        cell = self.cell.gather(1, slot[:, None])[:, 0]
        return (cell != cell.roll(1)) & ~self.starts

    @cached_property
    def signs(self) -> Signs:
        path = self.starts.cumsum(0) - 1
        return Past(int(self.starts.sum()), self.cell.shape[1]).advance(
            path, self.cell, self.rsrp_dbm, self.age, self.position
        )

    @cached_property
    def crowd(self) -> Crowd:
        assert self.tick is not None, "These users do not share the cells"
        key = (self.tick[:, None] * len(self.cell_names) + self.cell).masked_fill(self.cell < 0, -1)
        _, post, users = torch.cat([torch.tensor([-1]), key.flatten()]).unique(return_inverse=True, return_counts=True)
        users[0] = 0
        return Crowd(self.tick.argsort(stable=True), post[1:].view_as(key), users)
