"""What the scans of a log show: its pace, which drives are copies, and signs that it was misread."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmemq.handover.logs.reports import Reports, scan_starts

PACE_QUANTILE = 0.95
LONE_GAPS, LONE_SHARE = 2, 0.002
"""A file's longest gaps are silences, and say nothing of its pace: this many, and this share."""
LONGEST_GAP_S = 60.0
"""A longer gap is a pause in the recording, and no time that was lost."""
PAUSE_PACES, SHORTEST_STRETCH_S = 10, 10.0
"""A gap of so many usual ones is a pause, if the log runs for so long between such gaps."""
TOP_OF_SCALE_DBM = -44.0
"""The highest RSRP that LTE reports."""
_ODD = np.uint64(0x9E3779B97F4A7C15)


def _mixed(values: NDArray[Any]) -> NDArray[np.uint64]:
    spread = values.astype(np.uint64) * _ODD
    return (spread ^ (spread >> np.uint64(29))) * _ODD


def _kept_to(sorted_gaps_s: NDArray[np.float32]) -> float:
    time_s = sorted_gaps_s.clip(max=LONGEST_GAP_S).cumsum(dtype=float)
    return float(sorted_gaps_s[np.searchsorted(time_s, PACE_QUANTILE * time_s[-1])])


def name_hashes(names: Sequence[str]) -> NDArray[np.uint64]:
    return np.array([int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]) for name in names], np.uint64)


@dataclass
class Scans:
    """It takes in one file after another."""

    digests: dict[int, int] = field(default_factory=dict)
    """By user: of the cells and levels in their order, whatever the file's format and clock."""
    first_s: dict[int, float] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    recorded_s: float = 0.0
    serving: set[int] = field(default_factory=set)
    neighbours: set[int] = field(default_factory=set)
    doubled: Counter[int] = field(default_factory=Counter)
    """By cell: how often a scan has it twice in a row, at different levels."""
    _paces_s: list[NDArray[np.float32]] = field(default_factory=list)

    def take(self, reports: Reports, cell_hashes: NDArray[np.uint64]) -> None:
        """``reports`` are sorted, and of one layer."""
        is_first = scan_starts(reports.user, reports.time_s)
        first = np.flatnonzero(is_first)
        user, time_s = reports.user[first], reports.time_s[first]
        follows = np.diff(user) == 0
        tenths_of_db = np.rint(-10 * reports.rsrp_dbm)
        content = np.add.reduceat(_mixed(cell_hashes[reports.cell] + tenths_of_db.astype(np.uint64)), first)

        begins = np.flatnonzero(np.append(True, ~follows))
        for number, start, scans in zip(user[begins].tolist(), begins, np.split(content, begins[1:]), strict=True):
            self.digests[number] = int.from_bytes(hashlib.sha256(scans.tobytes()).digest()[:7])
            self.first_s[number] = float(time_s[start])

        gaps_s = np.diff(time_s)[follows]
        self.recorded_s += float(gaps_s[gaps_s <= LONGEST_GAP_S].sum())
        lone = min(LONE_GAPS + int(LONE_SHARE * len(gaps_s)), len(gaps_s) // 2)
        if len(gaps_s):
            self._paces_s.append(np.sort(gaps_s)[: len(gaps_s) - lone].astype(np.float32))

        has_several = np.minimum.reduceat(reports.cell, first) != np.maximum.reduceat(reports.cell, first)
        has_moved = (np.diff(reports.place[first, :2], axis=0) != 0).any(-1)
        strongest = np.maximum.reduceat(reports.rsrp_dbm, first)
        weakest = np.minimum.reduceat(reports.rsrp_dbm, first)
        scan = is_first.cumsum() - 1
        serving = np.flatnonzero(reports.serves & (strongest > weakest)[scan])
        self.serving.update(np.flatnonzero(np.bincount(reports.cell, reports.serves)).tolist())
        self.neighbours.update(np.flatnonzero(np.bincount(reports.cell, ~reports.serves)).tolist())
        is_doubled = ~is_first[1:] & (np.diff(reports.cell) == 0) & (np.diff(reports.rsrp_dbm) != 0)
        self.doubled.update(reports.cell[1:][is_doubled & ~reports.serves[1:] & ~reports.serves[:-1]].tolist())
        self.counts.update(
            {
                "reports": len(scan),
                "scans": len(first),
                "of several cells": int(has_several.sum()),
                "of one level": int((has_several & (strongest == weakest)).sum()),
                "serving": int(reports.serves.sum()),
                "changes of cell": int((np.diff(reports.cell) != 0).sum()),
                "lasting neighbours": int((has_several[1:] & has_several[:-1]).sum()),
                "repeats": int((follows & has_moved & has_several[1:] & (content[1:] == content[:-1])).sum()),
                "serving among several": len(serving),
                "serving weakest": int((reports.rsrp_dbm[serving] == weakest[scan[serving]]).sum()),
            }
        )

    def pace_s(self) -> float:
        """The time between scans that the log keeps to, or beats, for 95% of its time. Pauses do not count."""
        if not self._paces_s:
            return 0.0
        paces_s = np.sort(np.concatenate(self._paces_s))
        is_pause = paces_s > PAUSE_PACES * max(0.5, paces_s[int(0.9 * len(paces_s))])
        # Between bursts of reports that last only a moment, the long gaps are the pace.
        if (
            paces_s[~is_pause].sum() > SHORTEST_STRETCH_S * is_pause.sum()
            and _kept_to(paces_s) > paces_s[~is_pause][-1]
        ):
            paces_s = paces_s[~is_pause]
        return round(_kept_to(paces_s), 6)

    def has_neighbours(self) -> bool:
        """A log of the serving cell alone has two cells only for a moment, at a handover."""
        counts = self.counts
        is_told = 0 < counts["serving"] < counts["reports"]
        take_turns = counts["changes of cell"] > counts["reports"] / 4 and counts["serving"] < counts["reports"]
        return is_told or take_turns or counts["lasting neighbours"] > counts["scans"] / 50


def placeholders(all_reports: Sequence[Reports], cell_count: int) -> dict[int, float]:
    """The cells that have one and the same level in many reports, and that at the top of the scale; with that level."""
    least, most = np.full(cell_count, np.inf, np.float32), np.full(cell_count, -np.inf, np.float32)
    uses = np.zeros(cell_count, int)
    for reports in all_reports:
        np.minimum.at(least, reports.cell, reports.rsrp_dbm)
        np.maximum.at(most, reports.cell, reports.rsrp_dbm)
        uses += np.bincount(reports.cell, minlength=cell_count)
    varies = most > least
    if varies.sum() < 2:
        return {}
    is_at_top = (most >= TOP_OF_SCALE_DBM) | (most > most[varies].max())
    return {int(cell): float(most[cell]) for cell in np.flatnonzero(~varies & is_at_top & (uses >= 10))}


def spike_dbm(all_reports: Sequence[Reports]) -> tuple[int, int] | None:
    """A level at the top of the scale that is far more common than those just below it, and its count."""
    counts = sum(np.bincount(np.rint(-reports.rsrp_dbm).astype(int), minlength=200) for reports in all_reports)
    assert isinstance(counts, np.ndarray)
    for minus_dbm in range(2, 1 - int(TOP_OF_SCALE_DBM)):
        if counts[minus_dbm] >= max(10, 3 * counts[minus_dbm + 1 : minus_dbm + 6].sum()):
            return -minus_dbm, int(counts[minus_dbm])
    return None
