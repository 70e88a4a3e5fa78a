"""Recorded movement from a CSV file, resampled to equal steps."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.inputs.caching import file_reader
from torchmemq.inputs.places import DEGREES, PLACE_NEEDS, PLACE_ROLES, Centre, place_roles, to_metres
from torchmemq.inputs.table import Dialect, Table
from torchmemq.inputs.times import from_numbers, is_numeric, join_date, read_dates
from torchmemq.settings.errors import InputError

MAX_POINTS = 20_000_000
TRACE_ROLES = PLACE_ROLES | {
    "time": ("time", "timestamp", "datetime", "times", "timesec", "t", "seconds", "date"),
    "date": ("date", "day"),
    "id": (
        "id",
        "user",
        "userid",
        "ue",
        "ueid",
        "tx",
        "node",
        "nodeid",
        "device",
        "deviceid",
        "vehicle",
        "vehicleid",
        "name",
    ),
}


class Trace(NamedTuple):
    position_m: NDArray[np.float64]
    """``[step, mover, 2]``, in the frame of the sites. Before its first record and after its last, a mover stands."""
    step_s: float


@file_reader(max_bytes=100 * 10**6)
def read_trace(path: Path, dialect: Dialect, centre: Centre | None, step_s: float | None) -> Trace:
    """``centre`` is the sites'. Without ``step_s``, a step is the median time between a mover's records."""
    table = Table(path, TRACE_ROLES, [("time", "id", *place) for place in PLACE_NEEDS], dialect)
    if (place_roles(table) == DEGREES) != (centre is not None):
        raise InputError(
            f"{path}: one of the trace and the sites is in degrees, the other in metres. Use one kind for both."
        )
    for role in ("time", "id"):
        if "" in table.cells[role]:
            raise table.fault(table.cells[role].index(""), role, "Fill it in, or remove the row.")
    numeric = is_numeric(table, "time")
    if not numeric:
        join_date(table)
    numbers = table.numbers([*place_roles(table), *["time"] * numeric], small=DEGREES)
    time = from_numbers(table, numbers["time"]) if numeric else read_dates(table, "time")
    time, position = time - time.min(), to_metres(table, numbers, centre)[0]

    ids = {name: number for number, name in enumerate(sorted(set(table.cells["id"])))}
    mover = np.array([ids[name] for name in table.cells["id"]])
    order = np.lexsort((time, mover))
    mover, time, position = mover[order], time[order], position[order]
    same, gaps = np.diff(mover) == 0, np.diff(time)
    if (clash := same & (gaps == 0) & np.diff(position, axis=0).any(-1)).any():
        problem = "This id is somewhere else at the same time. Remove one row, or save the times with their seconds."
        raise table.fault(int(order[clash.argmax() + 1]), "time", problem)
    if not (same & (gaps > 0)).any():
        raise InputError(f"{path}: no id has records at two times. Add some.")
    step_s = step_s or float(np.median(gaps[same & (gaps > 0)]))
    steps = round(time.max() / step_s) + 1
    if steps * len(ids) > MAX_POINTS:
        raise InputError(
            f"{path}: {len(ids):,} ids over {steps:,} steps of {step_s:g} s exceed {MAX_POINTS:,} points. "
            "Raise env.trace_step_s, or use a part of the trace."
        )
    at, starts = np.arange(steps) * step_s, np.flatnonzero(~same) + 1
    tracks = zip(np.split(time, starts), np.split(position, starts), strict=True)
    resampled = [np.stack([np.interp(at, times, axis) for axis in points.T], axis=-1) for times, points in tracks]
    return Trace(np.stack(resampled, axis=1), step_s)
