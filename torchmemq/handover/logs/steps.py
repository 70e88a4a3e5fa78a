"""From reports at any times to paths of equal steps."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives
from torchmemq.handover.logs.crowds import TICKS_OF_A_CLOCK
from torchmemq.handover.logs.reports import Reports, in_order
from torchmemq.handover.portable import FIX_LASTS_S

MAX_STEPS = 5_000_000
IN_SHORT_PATHS, OUT_OF_ORDER = "reports in those paths", "rows out of order"
_ROUNDING = 1e-4
"""Of a step: a report on a step's edge belongs to it, whatever the rounding of its time."""


class Stepping(NamedTuple):
    step_s: float
    silence_s: float
    shortest_path_s: float
    candidates: int
    shared: bool = False
    """Whether steps lie on the users' clocks, and not from each path's start."""


def _last_seen(seen: NDArray[np.bool_], start: NDArray[Any], within: float = np.inf) -> NDArray[Any]:
    """For each step, the latest one of its path that is ``seen``, at most ``within`` steps ago; or −1."""
    step = np.arange(len(seen))
    last = np.maximum.accumulate(np.where(seen, step, -1))
    return np.where((last >= start) & (step - last <= within), last, -1)


def _candidates(step: NDArray[Any], reports: Reports, end: NDArray[Any], hold: int, count: int) -> list[NDArray[Any]]:
    """The cells, their RSRP and their age, each ``[step, candidate]``. ``end[step]`` is where its path ends."""
    pair, which = np.unique(reports.cell.astype(np.int64) * len(end) + step, return_inverse=True)
    mean = np.bincount(which, reports.rsrp_dbm) / np.bincount(which)
    cell, at = np.divmod(pair, len(end))
    longest_hold = hold + 1
    until_next_report = np.diff(pair, append=pair[-1] + longest_hold)
    left_on_path = end[at] - at
    lasts = np.minimum(until_next_report, left_on_path).clip(max=longest_hold)
    source = np.repeat(np.arange(len(pair)), lasts)
    age = np.arange(len(source)) - (np.cumsum(lasts) - lasts)[source]
    order = np.lexsort((-mean[source], at[source] + age))
    source, age = source[order], age[order]
    at = at[source] + age
    rank = np.arange(len(at)) - np.searchsorted(at, at)
    kept = rank < count
    tables = [np.full((len(end), count), fill) for fill in (-1, np.float32(-np.inf), np.int16(0))]
    for table, values in zip(tables, (cell[source], mean[source], age), strict=True):
        table[at[kept], rank[kept]] = values[kept]
    return tables


class _Paths(NamedTuple):
    """Of some users' sorted reports."""

    path: NDArray[np.int64]
    """``[report]``."""
    within: NDArray[np.int64]
    """``[report]``: its step in its path."""
    first: NDArray[np.int64]
    """``[path]``: its first report."""
    first_tick: NDArray[np.int64]
    first_s: NDArray[np.float64]
    """When its first step begins."""
    lengths: NDArray[np.int64]
    """In steps; 0 if it is too short."""


def _paths(reports: Reports, zero_s: NDArray[np.float64] | None, stepping: Stepping) -> _Paths:
    """``zero_s[user]`` is where the steps of its clock begin. Without it, they begin with each path."""
    step_s, time_s, user = stepping.step_s, reports.time_s, reports.user
    begins = np.append(True, (np.diff(user) != 0) | (np.diff(time_s) > stepping.silence_s + _ROUNDING * step_s))
    path, first = np.cumsum(begins) - 1, np.flatnonzero(begins)
    origin_s = time_s[first] if zero_s is None else zero_s[user[first]]
    tick = ((time_s - origin_s[path]) / step_s + _ROUNDING).clip(max=TICKS_OF_A_CLOCK - 2).astype(np.int64)
    within = tick - tick[first][path]
    lengths = within[np.append(begins[1:], True)] + 1
    is_long = lengths >= max(2, stepping.shortest_path_s / step_s - _ROUNDING)
    return _Paths(path, within, first, tick[first], origin_s + tick[first] * step_s, lengths * is_long)


def _steps(reports: Reports, paths: _Paths, clocks: NDArray[Any], stepping: Stepping) -> dict[str, NDArray[Any]]:
    """The tensors of ``Drives``, as arrays."""
    lengths, user = paths.lengths, reports.user[paths.first]
    ends, kept = np.cumsum(lengths), lengths[paths.path] > 0
    step, reports = ((ends - lengths)[paths.path] + paths.within)[kept], reports.part(kept)
    start, steps = np.repeat(ends - lengths, lengths), int(ends[-1])
    hold = int(stepping.silence_s / stepping.step_s + _ROUNDING)
    cell, rsrp_dbm, age = _candidates(step, reports, np.repeat(ends, lengths), hold, stepping.candidates)

    def latest(values: NDArray[Any], has: NDArray[np.bool_], none: float, steps_ago: float) -> NDArray[Any]:
        """Each step's value from the last report that has one."""
        source = np.full(steps, -1)
        np.maximum.at(source, step[has], np.flatnonzero(has))
        last = _last_seen(source >= 0, start, steps_ago)
        return np.where(last >= 0, values[source[last]].T, none).T.copy()

    place, fix_steps = reports.place, FIX_LASTS_S / stepping.step_s
    within = np.arange(steps) - start
    found = {
        "drive": np.repeat(user, lengths).astype(np.int64),
        "starts": within == 0,
        "cell": cell,
        "rsrp_dbm": rsrp_dbm,
        "age": age,
        "position": latest(place[:, :2], ~np.isnan(place[:, 0]), np.nan, fix_steps),
        "logged": latest(reports.cell.astype(np.int64), reports.serves, -1, hold),
        "time_s": np.repeat(paths.first_s, lengths) + within * stepping.step_s,
    }
    if place.shape[1] > 2:
        found["height_m"] = latest(place[:, 2], ~np.isnan(place[:, 2]), np.nan, fix_steps)
    if stepping.shared:
        found["tick"] = np.repeat(clocks[user] * TICKS_OF_A_CLOCK + paths.first_tick, lengths) + within
    return found


def count_disorder(reports: Reports) -> int:
    """How many reports have an earlier time than the same user's last."""
    by_user = np.argsort(reports.user, kind="stable")
    return int(((np.diff(reports.time_s[by_user]) < 0) & (np.diff(reports.user[by_user]) == 0)).sum())


def cut_into_steps(
    parts: list[Reports],
    users: dict[str, int],
    cells: list[str],
    stepping: Stepping,
    counts: Counter[str],
    time_advice: str = "",
) -> Drives:
    """As ``to_drives``, for reports that are sorted, in parts with whole users. Each part is let go once it is cut."""
    clocks, zero_s = np.array(list(users.values())), None
    if stepping.shared:
        zero_by_clock_s = np.full(clocks.max() + 1, np.inf)
        for reports in parts:
            np.minimum.at(zero_by_clock_s, clocks[reports.user], reports.time_s)
        zero_s = zero_by_clock_s[clocks]
    found, steps = [], 0
    while parts:
        paths = _paths(reports := parts.pop(0), zero_s, stepping)
        counts[f"paths under {stepping.shortest_path_s:g} s"] += int((paths.lengths == 0).sum())
        counts[IN_SHORT_PATHS] += int((paths.lengths[paths.path] == 0).sum())
        if (steps := steps + int(paths.lengths.sum())) > MAX_STEPS:
            raise InputError(
                f"env.step_s={stepping.step_s:g}: the logs have more than {MAX_STEPS:,} steps. Raise it, or use a part of them."
            )
        if paths.lengths.any():
            found.append(_steps(reports, paths, clocks, stepping))
    if not found:
        raise InputError(
            f"env.shortest_path_s={stepping.shortest_path_s:g}: no path is that long without a silence of over "
            f"{stepping.silence_s:g} s. Lower it, or raise env.silence_s.{time_advice}"
        )
    tensors: Any = {name: torch.from_numpy(np.concatenate([part[name] for part in found])) for name in found[0]}
    return Drives(list(users), cells, stepping.step_s, **tensors)


def to_drives(
    reports: Reports, users: dict[str, int], cells: list[str], stepping: Stepping, counts: Counter[str]
) -> Drives:
    """``reports`` are of one carrier, and ``users`` have their clocks. What is sorted or dropped is added to ``counts``."""
    counts[OUT_OF_ORDER] += count_disorder(reports)
    return cut_into_steps([reports.part(in_order(reports.user, reports.time_s))], users, cells, stepping, counts)
