"""The training drives as passes: points along them, with what each cell was worth from there on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.kernels.threads import current_threads
from torchmemq.handover.drives import Drives
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.portable import ABSENT_DB, Outlook, Passes, Sight, gaps_db

MOST_PASSES = 16
UNIT_S, UNIT_STEPS, BRISK_QUANTILE, SHORTEST_UNIT_M = 2.0, 1.5, 0.75, 1.0
"""A unit of distance is what users cover in this time, or in this many steps, at a brisk speed of theirs."""
LOOK_AHEADS = ((2.5, 5), (10.0, 20))
"""In seconds, and at least in steps."""
POINTS_APART_UNITS, REVISIT_STEPS = 0.6, 200
WORST_VALUE = 1.5
"""Of a cell under the best plan, in handovers. It is told as ``ABSENT_DB``."""


def unit_m_of(drives: Drives) -> float:
    sight = drives.signs.sight()
    moving = sight.stride_m[np.isfinite(sight.place_m[:, 0]) & (sight.stride_m > 0.1 * drives.step_s)]
    stride_m = float(np.quantile(moving, BRISK_QUANTILE)) if len(moving) else 0.0
    return max(SHORTEST_UNIT_M, stride_m * max(UNIT_S / drives.step_s, UNIT_STEPS))


def _told_db(drives: Drives, cost: Tensor) -> list[Tensor]:
    signs, handover_cost = drives.signs, drives.handover_cost
    gap_db = torch.from_numpy(gaps_db(drives.rsrp_dbm.numpy()))
    keeps = (np.float32(1 - 1 / max(seconds / drives.step_s, steps)) for seconds, steps in LOOK_AHEADS)
    ahead_db = [SCANS.mean_ahead(signs.user, signs.before, gap_db, ABSENT_DB, keep) for keep in keeps]
    to_go = SCANS.cost_to_go(signs.user, signs.before, cost, handover_cost)
    value = (to_go - to_go.amin(1, keepdim=True)) / max(WORST_VALUE * handover_cost, 1e-9)
    return [gap_db, *ahead_db, ABSENT_DB * value.clamp(max=1).float()]


def _points(drives: Drives, sight: Sight, unit_m: float) -> Tensor:
    """The steps at which a path first enters a small square with some heading. A halt thus leaves one point."""
    steps = np.flatnonzero(np.isfinite(sight.place_m[:, 0]))
    square = np.floor(np.nan_to_num(sight.place_m[steps]) / (POINTS_APART_UNITS * unit_m)).astype(np.int64)
    path = drives.signs.user.numpy()
    age = steps - np.searchsorted(path, path[steps])
    visit = np.column_stack([path[steps], age // REVISIT_STEPS, square, drives.signs.heading.numpy()[steps]])
    order = np.lexsort(visit.T)
    is_first = np.append(True, np.diff(visit[order], axis=0).any(1))[: len(order)]
    return torch.from_numpy(np.sort(steps[order[is_first]]))


def passes_of(drives: Drives, cost: Tensor, most: int, unit_m: float) -> Passes:
    sight = drives.signs.sight()
    points = _points(drives, sight, unit_m)
    told_db = torch.stack([told[points] for told in _told_db(drives, cost)], dim=-1).numpy()
    sight = sight.part(points.numpy())
    drive, cell = drives.rank[points].int().numpy(), sight.cell.astype(np.int32)
    passes = Passes(unit_m, most, drive, sight.place_m, sight.course, cell, told_db)
    return replace(passes, course=sight.course[:, passes.leash].copy())


def joined(old: Passes, new: Passes) -> Passes:
    """The new drives are numbered after the old ones."""
    new = replace(new, drive=new.drive + old.drive.max(initial=-1) + 1)
    names = ("drive", "place_m", "course", "cell", "told_db")
    return Passes(old.unit_m, old.most, *(np.concatenate([getattr(old, name), getattr(new, name)]) for name in names))


@dataclass(eq=False)
class Lessons:
    """Drives to learn from, each with what the passes of all other drives tell it."""

    passes: Passes
    drives: Drives
    cost: Tensor
    own_drive: Tensor
    """``[step]``: its drive's number among the passes."""

    @cached_property
    def sight(self) -> Sight:
        """Copies, since torch moves the memory of the drives when they are sent to another process."""
        return Sight._make(part.copy() for part in self.drives.signs.sight())

    @cached_property
    def outlook(self) -> Outlook:
        return self.passes.outlook(self.sight, self.own_drive.numpy(), current_threads())

    @classmethod
    def among(cls, passes: Passes, drives: Drives, cost: Tensor, first_number: int = 0) -> "Lessons":
        """Of long logs, only the drives for tuning are learned from. All are passes."""
        used = drives.for_tuning()
        is_used = drives.rank <= used.rank.max()
        return cls(passes, used, cost[is_used], first_number + drives.rank[is_used])


def lessons_of(drives: Drives, most: int = MOST_PASSES, cost: Tensor | None = None) -> Lessons:
    """With the drives' own ``cost``, they are worked out once for all the rules that use them."""

    def work_out() -> Lessons:
        own_cost = drives.cost if cost is None else cost
        return Lessons.among(passes_of(drives, own_cost, most, unit_m_of(drives)), drives, own_cost)

    return work_out() if cost is not None else drives.remembered(("lessons", most, drives.handover_cost), work_out)
