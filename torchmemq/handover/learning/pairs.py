"""Cell individual offsets, learned from the best plan in hindsight.

In a *close call* a neighbour is near to triggering A3. Hindsight says how much a handover then would have gained. Where
that is more for one pair of cells than is usual at the same lead, the neighbour gets a positive offset.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.handover.drives import Drives, at_slot
from torchmemq.handover.kernels import SCANS
from torchmemq.handover.policies.standard import PairOffsets, StandardPolicy

CLOSE_DB, FULL_CALL_STEPS = 4.0, 3.0
"""A drive counts once for a pair, and less if its close calls add up to fewer steps than this."""
SHRINK_DRIVES, GAIN, LARGEST_DB = 3.0, 1.3, 6
FEWEST_DRIVES, SURE_ERRORS = 2, 0.5


class Support(NamedTuple):
    """What the training drives show of each pair that has an offset."""

    drives: Tensor
    close_calls: Tensor
    """In steps."""
    gain: Tensor
    """By how much a handover in a close call costs less than is usual, as the mean over drives."""
    standard_error: Tensor
    position_m: Tensor
    """``[pair, 2]``: the mean place of the close calls."""


class _CloseCalls(NamedTuple):
    step: Tensor
    cells: Tensor
    """``[call, 2]``: the serving one and the neighbour."""
    lead_db: Tensor
    """Beyond the margin."""
    gain: Tensor


def _close_calls(drives: Drives, plain: StandardPolicy) -> _CloseCalls:
    signs, handover_cost = drives.signs, drives.handover_cost
    serving = at_slot(drives.cell, plain.plan(drives)).roll(1)
    is_serving = (drives.cell == serving[:, None]) & ~drives.starts[:, None]
    slot, score = is_serving.byte().argmax(1), plain.score(signs)
    lead_db = score - at_slot(score, slot)[:, None] - plain.margin_db
    to_go = SCANS.cost_to_go(signs.user, signs.before, drives.cost, handover_cost)
    gain = (at_slot(to_go, slot)[:, None] - to_go).clamp(-handover_cost, 1.5 * handover_cost)
    step, other = (is_serving.any(1, keepdim=True) & ~is_serving & (lead_db > -CLOSE_DB)).nonzero(as_tuple=True)
    cells = torch.stack([serving[step], drives.cell[step, other]], dim=1)
    return _CloseCalls(step, cells, lead_db[step, other].double().clamp(max=CLOSE_DB), gain[step, other])


def _beyond_the_usual(calls: _CloseCalls, weight: Tensor) -> Tensor:
    """Each gain, less a straight line through those of all pairs by their lead."""
    lead_db, gain = (own - (weight * own).sum() / weight.sum() for own in (calls.lead_db, calls.gain))
    return gain - lead_db * (weight * lead_db * gain).sum() / (weight * lead_db**2).sum().clamp(min=1e-9)


def fit_offsets(drives: Drives, plain: StandardPolicy) -> tuple[PairOffsets, Support]:
    calls, drive_count = _close_calls(drives, plain), int(drives.rank.max()) + 1
    pairs, pair = calls.cells.unique(dim=0, return_inverse=True)
    visits, visit = (pair * drive_count + drives.rank[calls.step]).unique(return_inverse=True)
    pair_of_visit = visits // drive_count
    weight = 1 + calls.lead_db.clamp(max=0) / CLOSE_DB
    weight = weight / visit.bincount(weight)[visit].clamp(min=FULL_CALL_STEPS)

    gain_by_visit = visit.bincount(weight * _beyond_the_usual(calls, weight))
    gain, error = pair_of_visit.bincount(gain_by_visit), pair_of_visit.bincount(gain_by_visit**2).sqrt()
    worth_drives, seen_drives = pair.bincount(weight), pair_of_visit.bincount()
    db_per_cost = GAIN * plain.margin_db / max(drives.handover_cost, 1e-9)
    offset_db = (db_per_cost * gain / (worth_drives + SHRINK_DRIVES)).round().clamp(min=-LARGEST_DB)
    # With offsets as large as the margin, two cells would pass a user back and forth.
    offset_db = offset_db.clamp(max=min(LARGEST_DB, int(0.75 * plain.margin_db)))
    is_kept = (offset_db != 0) & (seen_drives >= FEWEST_DRIVES) & (gain.abs() >= SURE_ERRORS * error)

    place_m = drives.position[calls.step]
    middle_m = torch.stack(
        [pair.bincount(axis.nan_to_num()) / pair.bincount(axis.isfinite().double()) for axis in place_m.T], 1
    )
    support = Support(seen_drives, pair.bincount(), gain / worth_drives, error / worth_drives, middle_m)
    offsets = PairOffsets(pairs[:, 0], pairs[:, 1], offset_db.float())
    return PairOffsets._make(own[is_kept] for own in offsets), Support._make(own[is_kept] for own in support)
