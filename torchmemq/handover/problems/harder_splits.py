"""Two harder tests than folds: drives that came later, and a part of the map that training never saw."""

import re
from dataclasses import replace

import torch
from torch import Tensor

from torchmemq.core.inputs.times import DAY_S, NO_DATE_S
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives, ranks
from torchmemq.handover.logs.side_by_side import EARLIEST_CLOCK_S
from torchmemq.handover.splits import Frame, in_metres

APART_M, APART_SHARE = 150.0, 0.08
"""Nothing this near to the held-out area is trained on. On a small map it is this share of its length."""


def _by_number(name: str) -> list[tuple[int, str]]:
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d{1,18})", name)]


def _beginnings(drives: Drives) -> Tensor:
    """``[step]``: its time, or else its drive's place in the order of names."""
    time_s = drives.time_s
    if time_s is not None and time_s.min() > EARLIEST_CLOCK_S and not ((time_s - NO_DATE_S).abs() < 2 * DAY_S).any():
        return time_s
    by_name = sorted(range(len(drives.drive_names)), key=lambda drive: _by_number(drives.drive_names[drive]))
    return torch.tensor(by_name).argsort().double()[drives.drive]


def later(drives: Drives, count: int, number: int) -> tuple[Drives, Drives]:
    """The later half of the drives is cut into ``count`` blocks. One is held out, and all before it are learned from."""
    group = ranks(drives, 0)
    groups = int(group.max()) + 1
    if groups < 2 * count:
        raise InputError(
            f"env.split=later: it needs {2 * count} drives, and there are {groups}. Add some, or raise env.held_out."
        )
    begins = torch.zeros(groups).double().scatter_reduce(0, group, _beginnings(drives), "amin", include_self=False)
    place = begins.argsort(stable=True).argsort()[group]
    first, end = (groups * (count + block) // (2 * count) for block in (number, number + 1))
    return drives.part(place < first), drives.part((place >= first) & (place < end))


def _cut(drives: Drives, kept: Tensor) -> Drives:
    """A path that enters begins anew."""
    return replace(drives.part(kept), starts=(drives.starts | ~kept.roll(1))[kept])


def area(drives: Drives, count: int, number: int, *, degrees: bool) -> tuple[Drives, Drives]:
    """The map is cut across its longer side into ``count`` strips with equally many steps, and one is held out."""
    place_m = in_metres(drives, Frame.of(drives, degrees).centre)
    fixes_m = place_m[~place_m.isnan().any(1)]
    if not len(fixes_m):
        raise InputError("env.split=area: the logs have no positions. Leave it out.")
    axis = int(fixes_m.std(0, correction=0).argmax())
    along_m, in_order = place_m[:, axis], fixes_m[:, axis].sort().values
    low_m, high_m = (in_order[(len(in_order) - 1) * edge // count] for edge in (number, number + 1))
    apart_m = min(APART_M, APART_SHARE * float(in_order[-1] - in_order[0]))
    is_held = (along_m >= low_m) & ((along_m < high_m) | (number == count - 1))
    is_far = (along_m < low_m - apart_m) | (along_m > high_m + apart_m)
    if not (is_held.any() and is_far.any()):
        raise InputError("env.split=area: the drives cover too little ground to hold a part out. Leave it out.")
    # A drive passes through several strips, and is scored in each as one of its own.
    names = [f"{name}, area {number + 1}" for name in drives.drive_names]
    return _cut(drives, is_far), replace(_cut(drives, is_held), drive_names=names, twin_of={})
