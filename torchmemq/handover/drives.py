"""Logs as equal steps, each with its few strongest cells. Paths lie one after the other in flat tensors."""

import copy
import hashlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.inputs.places import Centre
from torchmemq.core.settings.errors import InputError
from torchmemq.core.words import counted
from torchmemq.handover.costs import Pricing, sharing_cost, sinr_db, step_costs
from torchmemq.handover.signs import Past, Signs

TICKS_APART = 2**24
"""Between the starts of two drives whose users share the cells."""
TUNING_STEPS = 250_000


class Candidates(dict[str, float]):
    """The RSRP in dBm by cell, the strongest first. ``age`` has the steps since each was last reported."""

    age: dict[str, int]
    height_m: float | None = None
    """Where they were measured, if the log says so."""


class Step(NamedTuple):
    """One step in plain Python, as a rule's ``decide`` is given it."""

    drive: str
    user: int
    """The number of its path."""
    number: int
    """Its place in the path, from 0."""
    rsrp_dbm: Candidates
    position: tuple[float, float] | None
    """Latitude and longitude, or x and y in metres, as in the logs."""
    logged: str | None
    """The cell that really served, if the log says so."""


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
        serving = at_slot(self.post, slot)
        return serving.bincount()[serving]

    def loads(self, slot: Tensor) -> Tensor:
        """``[step, candidate]``: the users that each would have with this one, when all others keep their ``slot``."""
        serving = at_slot(self.post, slot)
        return serving.bincount(minlength=len(self.within_reach))[self.post] + (self.post != serving[:, None])


@dataclass(frozen=True, eq=False, repr=False)
class Drives:
    """Drive tests, cut into steps and held as tensors on the CPU. ``load_drives`` makes them.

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
    degrees: Tensor | None = None
    """Latitude and longitude, once ``position`` has been projected onto the plane around ``centre``."""
    centre: Centre | None = None
    pricing: Pricing = Pricing()  # noqa: RUF009 - a tuple
    seed: int = 0
    """Of the order in which ``rank`` puts the drives."""
    time_s: Tensor | None = None
    """When a step began, by the log's own clock."""
    height_m: Tensor | None = None
    twin_of: Mapping[str, str] = field(default_factory=dict)
    """Drives that were recorded side by side count as one. For each of those, the name that stands for them all."""

    def __len__(self) -> int:
        return len(self.drive)

    def __repr__(self) -> str:
        return f"<{counted(len(self.drive.unique()), 'drive')}: {self.sizes()}>"

    def sizes(self) -> str:
        counts = f"{len(self.cells_seen()):,} cells, {counted(int(self.starts.sum()), 'path')}, {len(self):,} steps"
        return f"{counts} of {self.step_s:g} s{', no positions' * bool(self.position.isnan().all())}"

    @property
    def shared(self) -> bool:
        return self.tick is not None

    def paths(self) -> Iterator[list[Step]]:
        """Yield each path as a list of ``Step`` objects."""
        return (list(steps) for _, steps in groupby(self.steps(), lambda step: step.user))

    def steps(self, order: Tensor | None = None) -> Iterator[Step]:
        """Path after path, unless another ``order`` is given."""
        names, path = [*self.cell_names, None], self.starts.cumsum(0) - 1
        number = torch.arange(len(self)) - self.starts.nonzero()[path, 0]
        position = self.position if self.degrees is None else self.degrees
        heights = torch.full((len(self),), torch.nan) if self.height_m is None else self.height_m
        tables = self.drive, path, number, self.cell, self.rsrp_dbm, self.age, position, self.logged, heights
        for block in (torch.arange(len(self)) if order is None else order).split(4096):
            rows = zip(*(table[block].tolist() for table in tables), strict=True)
            for drive, user, place_in_path, cells, levels, ages, place, logged, height_m in rows:
                heard = [self.cell_names[cell] for cell in cells if cell >= 0]
                candidates = Candidates(zip(heard, levels, strict=False))
                candidates.age = dict(zip(heard, ages, strict=False))
                candidates.height_m = None if math.isnan(height_m) else height_m
                fix = None if math.isnan(sum(place)) else tuple(place)
                yield Step(self.drive_names[drive], user, place_in_path, candidates, fix, names[logged])

    def tensors(self) -> dict[str, Tensor]:
        named = {part.name: getattr(self, part.name) for part in fields(self)}
        return {name: value for name, value in named.items() if isinstance(value, Tensor)}

    def part(self, steps: Tensor | slice) -> "Drives":
        """Whole paths, or their beginnings."""
        tensors: dict = {name: tensor[steps] for name, tensor in self.tensors().items()}
        part = replace(self, **tensors)
        if "cost" in vars(self):
            vars(part)["cost"] = self.cost[steps]
        return part

    def select(self, drive_names: Iterable[str]) -> "Drives":
        """These drives, with nothing left of the others: not even their names, or the cells that only they heard."""
        wanted = set(drive_names)
        if not wanted:
            raise InputError("No drive was selected. Choose some of drive_names.")
        if unknown := wanted - set(self.drive_names):
            raise InputError(f"There is no drive {min(map(str, unknown))}. Choose some of drive_names.")
        is_wanted = torch.tensor([name in wanted for name in self.drive_names])
        part = self.part(is_wanted[self.drive])
        is_named = torch.zeros(len(self.cell_names) + 1, dtype=torch.bool)
        is_named[part.cell], is_named[part.logged] = True, True
        cell_names = [name for name, named in zip(self.cell_names, is_named.tolist(), strict=False) if named]
        drive = (is_wanted.cumsum(0) - 1)[part.drive]
        kept = [name for name in self.drive_names if name in wanted]
        twin_of = {name: first for name, first in self.twin_of.items() if name in wanted}
        return replace(part, drive=drive, drive_names=kept, twin_of=twin_of).renumbered(cell_names)

    def numbered_as(self, cell_names: Sequence[str]) -> "Drives":
        """With these cells first, so that their numbers do not depend on any others."""
        return self.renumbered(list(dict.fromkeys([*cell_names, *self.cell_names])))

    def renumbered(self, cell_names: list[str]) -> "Drives":
        numbers = {name: number for number, name in enumerate(cell_names)}
        new = torch.tensor([*(numbers.get(name, -1) for name in self.cell_names), -1])
        return replace(self, cell=new[self.cell], logged=new[self.logged], cell_names=cell_names)

    def cells_seen(self) -> list[str]:
        return sorted(self.cell_names[cell] for cell in self.cell.unique().tolist() if cell >= 0)

    def handovers(self, slot: Tensor) -> Tensor:
        """``[step]``: whether the user is on another cell than in its last step."""
        cell = at_slot(self.cell, slot)
        return (cell != cell.roll(1)) & ~self.starts

    @cached_property
    def cost(self) -> Tensor:
        """``[step, candidate]``, for a user who has the cell to itself."""
        return step_costs(self.pricing.cost, self.rsrp_dbm, self.pricing.noise_dbm, self.pricing.isolation)

    def sinr_db(self) -> Tensor:
        """``[step, candidate]``."""
        return sinr_db(self.rsrp_dbm, self.pricing.noise_dbm, self.pricing.isolation)

    @property
    def handover_cost(self) -> float:
        return self.pricing.handover_cost

    def at_handover_cost(self, handover_cost: float) -> "Drives":
        """It shares what has been worked out from these drives."""
        if handover_cost == self.handover_cost:
            return self
        other = copy.copy(self)
        vars(other).update(pricing=self.pricing._replace(handover_cost=handover_cost), _memo=self._memo)
        return other

    @cached_property
    def _memo(self) -> dict[Hashable, Any]:
        return {}

    def remembered(self, key: Hashable, work_out: Callable[[], Any]) -> Any:
        """For what several rules work out from the same drives, such as the tuning of A3."""
        if key not in self._memo:
            self._memo[key] = work_out()
        return self._memo[key]

    @cached_property
    def rank(self) -> Tensor:
        """``[step]``: its drive's place in a seeded order, by which learning curves take more and more drives."""
        return ranks(self, self.seed)

    @property
    def validation(self) -> Tensor:
        """``[step]``: a third of the drives, on which a rule may choose its settings."""
        return self.rank % 3 == self.rank.max().clamp(max=2)

    def for_tuning(self) -> "Drives":
        """As many of the drives as have about ``TUNING_STEPS`` steps."""
        used = self.rank < max(1, (int(self.rank.max()) + 1) * TUNING_STEPS // len(self))
        if used.all():
            return self
        return self.remembered("for tuning", lambda: self.part(used)).at_handover_cost(self.handover_cost)

    @cached_property
    def signs(self) -> Signs:
        path = self.starts.cumsum(0) - 1
        past = Past(int(self.starts.sum()), self.cell.shape[1])
        return past.advance(path, self.cell, self.rsrp_dbm, self.age, self.position, self.height_m)

    @cached_property
    def crowd(self) -> Crowd:
        if self.tick is None:
            raise InputError("These users do not share the cells. Load the drives with coupling='load'.")
        key = (self.tick[:, None] * len(self.cell_names) + self.cell).masked_fill(self.cell < 0, -1)
        _, post, users = torch.cat([torch.tensor([-1]), key.flatten()]).unique(return_inverse=True, return_counts=True)
        users[0] = 0
        return Crowd(self.tick.argsort(stable=True), post[1:].view_as(key), users)


def at_slot(table: Tensor, slot: Tensor) -> Tensor:
    """``[step]``, from ``table[step, candidate]``."""
    return table.gather(1, slot[:, None])[:, 0]


def paid(drives: Drives, cost: Tensor, slot: Tensor) -> Tensor:
    """``[step]``: what each user observes that it paid on these slots, handovers aside."""
    alone = at_slot(cost, slot).double()
    return alone + sharing_cost(drives.crowd.loads_of(slot)) if drives.shared else alone


def total_cost(drives: Drives, cost: Tensor, handover_cost: float, slot: Tensor) -> Tensor:
    return paid(drives, cost, slot) + drives.handovers(slot) * handover_cost


def digest(*parts: Any) -> int:
    return int.from_bytes(hashlib.sha256("/".join(map(str, parts)).encode(errors="replace")).digest()[:8])


def ranks(drives: Drives, seed: int) -> Tensor:
    """``[step]``: its drive's place, from 0, in an order that the seed and the drives' names fix.

    Drives that were recorded side by side share a place.
    """
    names = [drives.twin_of.get(name, name) for name in drives.drive_names]
    present = sorted({names[drive] for drive in drives.drive.unique().tolist()}, key=lambda name: digest(seed, name))
    places = {name: place for place, name in enumerate(present)}
    return torch.tensor([places.get(name, 0) for name in names])[drives.drive]
