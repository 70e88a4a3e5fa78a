"""Recorded movement, resampled to equal steps."""

import functools
import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.finding import Stamped, files_at, stamped
from torchmemq.core.inputs.formats import SUFFIXES, TRACE_SUFFIXES
from torchmemq.core.inputs.names import name_of
from torchmemq.core.inputs.places import (
    DEGREES,
    PLACE_NEEDS,
    TRACE_ROLES,
    Centre,
    place_roles,
    split_position,
    to_metres,
)
from torchmemq.core.inputs.table import MAX_BYTES, Table
from torchmemq.core.inputs.times import Times
from torchmemq.core.settings.errors import InputError, OtherFile

SLOWEST_M_S = 0.1
MAX_POINTS = 20_000_000
WAVER_M = 3.0
"""How far apart two fixes of one standing receiver may be."""
MOSTLY_MOVING = 0.5
_log = logging.getLogger("torchmemq")


class Trace(NamedTuple):
    position_m: NDArray[np.float64]
    """``[step, mover, 2]``, in the frame of the sites. Before its first record and after its last, a mover stands."""
    step_s: float


def trace_files(path: Path) -> list[Path]:
    return files_at(path, "trace", MAX_BYTES, SUFFIXES + TRACE_SUFFIXES)


def read_trace(
    path: Path, dialect: Dialect, centre: Centre | None, step_s: float | None, *, together: bool = False
) -> Trace:
    """Read a trace around the sites' ``centre``. Without ``step_s``, a step is the median time between a mover's records.

    With ``together``, each mover's first record is at time 0.
    """
    return _read(path, stamped(trace_files(path)), dialect, centre, step_s, together)


def _records(
    path: Path, dialect: Dialect, centre: Centre | None
) -> tuple[Table, list[str], NDArray[np.float64], NDArray[np.float64]]:
    """Return each row's mover, time and position. A file without a column of ids is one mover."""
    wanted = "time, and x and y or latitude and longitude"
    table = Table(path, TRACE_ROLES, [("time", *place) for place in PLACE_NEEDS], dialect, wanted=wanted)
    split_position(table)
    if (place_roles(table) == DEGREES) != (centre is not None):
        raise InputError(
            f"{path}: one of the trace and the sites is in degrees, the other in metres. Use one kind for both."
        )
    for role in ("time", "id"):
        if "" in table.cells.get(role, ()):
            raise table.fault(table.cells[role].index(""), role, "Fill it in, or remove the row.")
    times = Times(table)
    times.take(numbers := table.numbers([*place_roles(table), *times.roles()], small=DEGREES))
    movers = list(table.cells.get("id", [str(path)] * len(table.lines)))
    return table, movers, times.seconds(), to_metres(table, numbers, centre)[0]


def _numbered(path: Path, movers: list[str]) -> NDArray[np.int64]:
    """Spellings that differ only in what cannot be seen, or in case, are one mover."""
    first: dict[str, tuple[int, str]] = {}
    numbers = {own: first.setdefault(name_of(own).casefold(), (len(first), own)) for own in sorted(set(movers))}
    if merged := next(((mover, known) for mover, (_, known) in numbers.items() if mover != known), None):
        _log.warning("%s: ids such as %r and %r are read as one.", path, *merged)
    return np.array([numbers[mover][0] for mover in movers])


def _all_records(files: Stamped, dialect: Dialect, centre: Centre | None) -> list[Any]:
    """Read the records of all files. A side file, such as GeoLife's labels, is skipped and named."""
    found, skipped = [], []
    for file, *_ in files:
        try:
            found.append(_records(file, dialect, centre))
        except OtherFile as other:
            skipped.append((file, other))
    if not found:
        raise skipped[0][1]
    if skipped:
        file, cause = skipped[0]
        _log.warning("Files that are no trace are skipped: %d, such as %s (%s).", len(skipped), file, cause.reason)
    return found


def _spread(mover: NDArray[Any], time: NDArray[Any], position: NDArray[Any]) -> NDArray[Any]:
    """Sorted times, with the fixes that a clock of whole seconds gave one time spread over that second.

    Not where the fixes lie farther apart than the way to the next second explains: those are of several movers.
    """
    is_first = np.r_[True, (np.diff(mover) != 0) | (np.diff(time) != 0)]
    first, second = np.flatnonzero(is_first), is_first.cumsum() - 1
    goes_on = np.diff(mover[first]) == 0
    if (time % 1).any() or not (goes_on & (np.diff(time[first]) == 1)).any():
        return time
    way_m = np.hypot(*np.diff(position[first], axis=0).T) * goes_on
    explained_m = WAVER_M + 2 * np.maximum(np.r_[0, way_m], np.r_[way_m, 0])
    hop_m = np.hypot(*(position - position[first][second]).T)
    has_moved = np.maximum.reduceat(hop_m, first) > 0
    is_spread = has_moved[second] & (hop_m <= explained_m[second])
    return time + is_spread * (np.arange(len(time)) - first[second]) / np.bincount(second)[second]


def _warn_if_apart(path: Path, first_s: NDArray[Any], last_s: NDArray[Any]) -> None:
    """Warn if the movers' times hardly overlap, judging by each one's first and last."""
    order = first_s.argsort()
    never_meet = len(order) > 1 and (np.maximum.accumulate(last_s[order])[:-1] <= first_s[order][1:]).all()
    moving_share = (last_s - first_s).mean() / last_s.max()
    if never_meet or (moving_share < MOSTLY_MOVING and first_s.any()):
        _log.warning(
            "Warning: %s: the movers %s move at the same time, and each stands still for %.0f%% of the trace. "
            "Start them together with env.trace_together=true.",
            *(path, "never" if never_meet else "seldom", np.floor(100 * (1 - moving_share))),
        )


@functools.lru_cache(maxsize=2)
def _read(
    path: Path, files: Stamped, dialect: Dialect, centre: Centre | None, step_s: float | None, together: bool
) -> Trace:
    tables, movers, times, positions = zip(*_all_records(files, dialect, centre), strict=True)
    mover, time, position = (
        _numbered(path, [mover for part in movers for mover in part]),
        *map(np.concatenate, (times, positions)),
    )
    time, ids = time - time.min(), mover.max() + 1
    order = np.lexsort((time, mover))
    mover, position = mover[order], position[order]
    time, first = _spread(mover, time[order], position), np.searchsorted(mover, np.arange(ids))
    if together:
        time = time - time[first][mover]
    same, gaps = np.diff(mover) == 0, np.diff(time)
    if (clash := same & (gaps <= 0) & np.diff(position, axis=0).any(-1)).any():
        problem = "This id is somewhere else at the same time. Remove one row, or save the times with their seconds."
        table, row = [(table, row) for table in tables for row in range(len(table.lines))][order[clash.argmax() + 1]]
        raise table.fault(
            row, "time", problem if "id" in table.cells else "There are two places at this time. Add a column id."
        )
    if not (same & (gaps > 0)).any():
        raise InputError(f"{path}: no id has records at two times. Add some.")
    moved_m = np.hypot(*np.diff(position, axis=0).T)[same & (gaps > 0)]
    if dialect.time_unit == "auto" and 0 < (fastest := (moved_m / gaps[same & (gaps > 0)]).max()) < SLOWEST_M_S:
        _log.warning(
            "%s: nobody moves faster than %.2g m/s. If its times are not seconds, set env.time_unit.", path, fastest
        )
    _warn_if_apart(path, time[first], np.maximum.reduceat(time, first))
    step_s = step_s or float(np.median(gaps[same & (gaps > 0)]))
    steps = round(time.max() / step_s) + 1
    if steps * ids > MAX_POINTS:
        raise InputError(
            f"{path}: {ids:,} ids over {steps:,} steps of {step_s:g} s exceed {MAX_POINTS:,} points. "
            "Raise env.trace_step_s, or use a part of the trace."
        )
    at, starts = np.arange(steps) * step_s, np.flatnonzero(~same) + 1
    tracks = zip(np.split(time, starts), np.split(position, starts), strict=True)
    resampled = [np.stack([np.interp(at, times, axis) for axis in points.T], axis=-1) for times, points in tracks]
    return Trace(np.stack(resampled, axis=1), step_s)
