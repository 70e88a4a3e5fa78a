"""Drives that were recorded side by side. One tells the other's future, so they are never parted."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.handover.logs.files import Log
from torchmemq.handover.logs.scans import name_hashes
from torchmemq.handover.portable import in_space

EARLIEST_CLOCK_S = 3e8
"""Smaller times count from the start of a recording, and do not say when it was made."""
EVERY_S, CLOCKS_DIFFER_S, NEAREST_M = 5.0, 3.0, 10.0
ENOUGH_SHARE, ENOUGH_S = 0.5, 120.0
"""Two drives are side by side if they are together for this share of the shorter one, or for this long on the move."""


class Tracks(NamedTuple):
    """Where each user was every few seconds, on whatever carrier."""

    names: list[str]
    owner: NDArray[np.int64]
    tick: NDArray[np.int64]
    point_m: NDArray[np.float64]
    cell: NDArray[np.uint64]
    """A number for the strongest cell's name. Without a fix, it stands for the place."""


def tracks_of(log: Log) -> Tracks:
    cell_numbers, parts = name_hashes(list(log.cells)) % 2**24, []
    for reports in (file.reports for file in log.files):
        tick = (reports.time_s / EVERY_S).clip(0, 2**40).astype(np.int64)
        moment = tick * len(log.users) + reports.user
        has_fixes = not np.isnan(reports.place[:, 0]).all()
        rows = np.flatnonzero(np.diff(moment, prepend=-1)) if has_fixes else np.argsort(-reports.rsrp_dbm)
        rows = rows[np.unique(moment[rows], return_index=True)[1]]
        rows = rows[reports.time_s[rows] > EARLIEST_CLOCK_S]
        rows = rows[np.argsort(reports.user[rows], kind="stable")]
        point_m = in_space(reports.place[rows], degrees=bool(log.degrees))
        parts.append((reports.user[rows].astype(np.int64), tick[rows], point_m, cell_numbers[reports.cell[rows]]))
    return Tracks(list(log.users), *map(np.concatenate, zip(*parts, strict=True)))


def side_by_side(logs: Sequence[Tracks]) -> list[tuple[tuple[int, str], tuple[int, str]]]:
    """Pairs of drives, each as its log's number and its name."""
    from scipy.spatial import KDTree

    names, parts = list[tuple[int, str]](), []
    for number, log in enumerate(logs):
        parts.append((len(names) + log.owner, log.tick, log.point_m, log.cell))
        names += [(number, name) for name in log.names]
    owner, tick, point_m, cell = map(np.concatenate, zip(*parts, strict=True))
    if len(owner) < 2:
        return []
    speed_m_s = np.nan_to_num(np.linalg.norm(point_m - np.roll(point_m, 1, axis=0), axis=1)) / EVERY_S
    speed_m_s *= (tick == np.roll(tick, 1) + 1) & (owner == np.roll(owner, 1))
    near_m = max(NEAREST_M, CLOCKS_DIFFER_S * min(float(np.quantile(speed_m_s, 0.75)), 50.0))
    unplaced = np.isnan(point_m[:, 0])
    where = np.where(unplaced[:, None], 1e8 + 2 * near_m * cell[:, None], point_m)
    when = 2 * near_m * (tick - tick.min())
    first, second = KDTree(np.column_stack([where, when])).query_pairs(near_m, output_type="ndarray").T
    pair_keys = np.minimum(owner[first], owner[second]) * len(names) + np.maximum(owner[first], owner[second])
    pairs, pair, together = np.unique(pair_keys, return_inverse=True, return_counts=True)
    one, other = np.divmod(pairs, len(names))
    lengths = np.bincount(owner)
    moving_s = EVERY_S * np.bincount(pair, speed_m_s[first] > 0.5, len(pairs))
    are_side_by_side = (together >= ENOUGH_SHARE * np.minimum(lengths[one], lengths[other])) | (moving_s >= ENOUGH_S)
    return [(names[a], names[b]) for a, b in zip(one[are_side_by_side], other[are_side_by_side], strict=True) if a != b]


def groups_side_by_side(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """For each drive of these pairs, the first by name of all that are linked with it."""
    from scipy.cluster.hierarchy import DisjointSet

    groups = DisjointSet()
    for one, other in pairs:
        groups.add(one)
        groups.add(other)
        groups.merge(one, other)
    return {name: min(group) for group in groups.subsets() for name in sorted(group)}
