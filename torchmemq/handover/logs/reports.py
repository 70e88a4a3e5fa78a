"""Measurement logs: what each user measured of each cell, and where."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.finding import files_at
from torchmemq.core.inputs.formats import COLUMNAR_SUFFIXES, SUFFIXES

MAX_BYTES = 4 * 10**9


class Reports(NamedTuple):
    """One element for each report of one cell. Users, carriers and cells are numbers into a ``Log``'s names."""

    time_s: NDArray[np.float64]
    user: NDArray[np.int32]
    carrier: NDArray[np.int32]
    cell: NDArray[np.int32]
    rsrp_dbm: NDArray[np.float32]
    serves: NDArray[np.bool_]
    place: NDArray[np.float64]
    """``[report, 2]``: latitude and longitude, or x and y; and a third for the height, if asked for. NaN without a fix."""

    def part(self, which: NDArray[Any] | slice) -> "Reports":
        return Reports._make(column[which] for column in self)

    @classmethod
    def joined(cls, parts: Iterable["Reports"]) -> "Reports":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


def in_order(user: NDArray[Any], time_s: NDArray[np.float64]) -> NDArray[np.int64] | slice:
    """What sorts by user, and then by time. It keeps the file's order within a scan."""
    next_user, next_time = np.diff(user), np.diff(time_s)
    is_sorted = ((next_user > 0) | ((next_user == 0) & (next_time >= 0))).all()
    return slice(None) if is_sorted else np.lexsort((time_s, user))


def scan_starts(user: NDArray[Any], time_s: NDArray[np.float64]) -> NDArray[np.bool_]:
    """For sorted reports. A scan is all that one user reports at one time."""
    return np.append(True, (np.diff(user) != 0) | (np.diff(time_s) != 0))[: len(user)]


def log_files(path: Path) -> list[Path]:
    return files_at(path, "log", MAX_BYTES, SUFFIXES + COLUMNAR_SUFFIXES)
