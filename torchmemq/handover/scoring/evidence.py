"""What one run's held-out drives show beyond their measures: where rules part ways, and how true a replay is."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.handover.drives import Drives, at_slot, total_cost
from torchmemq.handover.portable import Array
from torchmemq.handover.scoring.equal_signal import a3_totals
from torchmemq.handover.splits import Split, in_degrees
from torchmemq.handover.standard import TODAY

LEVELS = {"a3_3gpp": "one A3 setting", "a3_cio": "offsets for pairs of cells", "handover_memq": "the learned policy"}
"""Of advice, from the easiest to use."""
SAME_HANDOVER_S = 2.0


class Parting(NamedTuple):
    """A stretch in which a rule is on another cell than the reference."""

    cells: tuple[str, ...]
    """The two at its start, in order of their names."""
    place: tuple[float, float]
    """As the logs have it; NaN without a fix."""
    saving: float
    fewer_handovers: float


class Evidence(NamedTuple):
    step_s: float
    degrees: bool
    a3_totals: dict[str, Array]
    """By drive."""
    partings: dict[str, list[Parting]]
    """By level, from today's setting or else from tuned A3."""
    logged_handovers: int
    predicted_handovers: int
    """Those of them that today's setting makes too."""


def _partings(split: Split, slot: Tensor, reference: Tensor) -> list[Parting]:
    drives = split.test
    is_apart = slot != reference
    was_apart = is_apart.roll(1) & ~drives.starts
    begins = is_apart & ~was_apart
    # The step in which they meet again has the handover of one of them.
    belongs, stretch = is_apart | was_apart, begins.cumsum(0) - 1
    costs = [total_cost(drives, drives.cost, drives.handover_cost, own) for own in (reference, slot)]
    handovers = [drives.handovers(own).double() for own in (reference, slot)]
    savings, fewer = (stretch[belongs].bincount((one - other)[belongs]).tolist() for one, other in (costs, handovers))
    cells = torch.stack([at_slot(drives.cell, own)[begins] for own in (reference, slot)], dim=1).tolist()
    names = (tuple(sorted(drives.cell_names[cell] for cell in pair)) for pair in cells)
    place_m, centre = split.test_position_m[begins], split.frame.centre
    places = map(tuple, (in_degrees(place_m, centre) if centre else place_m).tolist())
    return list(map(Parting._make, zip(names, places, savings, fewer, strict=True)))


def _predicted(drives: Drives, slot: Tensor) -> tuple[int, int]:
    """The logged handovers, and those for which the replay goes to the same cell at about the same time."""
    logged, path = drives.logged, drives.signs.user
    steps = ((logged != logged.roll(1)) & (logged >= 0) & (logged.roll(1) >= 0) & ~drives.starts).nonzero()[:, 0]
    reach = max(1, round(SAME_HANDOVER_S / drives.step_s))
    near = (steps[:, None] + torch.arange(-reach, reach + 1)).clamp(0, len(drives) - 1)
    joined = at_slot(drives.cell, slot).masked_fill(~drives.handovers(slot), -1)
    is_made = (joined[near] == logged[steps, None]) & (path[near] == path[steps, None])
    return len(steps), int(is_made.any(1).sum())


def evidence_of(split: Split, slots: Mapping[str, Tensor]) -> Evidence:
    """``slots`` has each rule's plan."""
    drives, slots = split.test, {rule: slot.long() for rule, slot in slots.items()}
    names = (drives.drive_names[drive] for drive in drives.drive.unique().tolist())
    reference = slots.get(TODAY, slots.get("a3"))
    partings = {
        level: _partings(split, slots[level], reference) for level in LEVELS if level in slots and reference is not None
    }
    handovers = _predicted(drives, slots[TODAY]) if TODAY in slots else (0, 0)
    totals = dict(zip(names, a3_totals(drives), strict=True))
    return Evidence(drives.step_s, split.frame.centre is not None, totals, partings, *handovers)
