"""From reports at any times to paths of equal steps."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchmemq.core.settings.errors import InputError
from torchmemq.handover.drives import Drives
from torchmemq.handover.logs.crowds import TICKS_OF_A_CLOCK
from torchmemq.handover.logs.reports import Reports

MAX_STEPS = 5_000_000
FIX_LASTS_S = 5.0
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


def to_drives(
    reports: Reports, users: dict[str, int], cells: list[str], stepping: Stepping, counts: Counter[str]
) -> Drives:
    """``reports`` are of one carrier, and ``users`` have their clocks. What is sorted or dropped is added to ``counts``."""
    step_s, silence_s, shortest_s, candidates, shared = stepping
    by_user = np.argsort(reports.user, kind="stable")
    counts["rows out of order"] += int(
        ((np.diff(reports.time_s[by_user]) < 0) & (np.diff(reports.user[by_user]) == 0)).sum()
    )
    order = np.lexsort((reports.time_s, reports.user))
    time, user = reports.time_s[order], reports.user[order]
    begins = np.append(True, (np.diff(user) != 0) | (np.diff(time) > silence_s + _ROUNDING * step_s))
    path = np.cumsum(begins) - 1
    clock = np.array(list(users.values()))[user] if shared else path
    zero = np.full(clock.max() + 1, np.inf)
    np.minimum.at(zero, clock, time)
    tick = ((time - zero[clock]) / step_s + _ROUNDING).clip(max=TICKS_OF_A_CLOCK - 2).astype(np.int64)
    within = tick - tick[begins][path]
    lengths = within[np.append(begins[1:], True)] + 1
    short = lengths < max(2, shortest_s / step_s - _ROUNDING)
    counts[f"paths under {shortest_s:g} s"] += int(short.sum())
    if short.all():
        raise InputError(
            f"env.shortest_path_s={shortest_s:g}: no path is that long without a silence of over {silence_s:g} s. "
            "Check env.time_unit, or raise env.silence_s."
        )
    if (lengths := lengths * ~short).sum() > MAX_STEPS:
        raise InputError(
            f"env.step_s={step_s:g}: the logs have more than {MAX_STEPS:,} steps. Raise it, or use a part of them."
        )
    ends, kept = np.cumsum(lengths), ~short[path]
    step, reports = ((ends - lengths)[path] + within)[kept], reports.part(order[kept])
    start, steps = np.repeat(ends - lengths, lengths), int(ends[-1])
    hold = int(silence_s / step_s + _ROUNDING)
    cell, rsrp_dbm, age = _candidates(step, reports, np.repeat(ends, lengths), hold, candidates)

    def latest(values: NDArray[Any], has: NDArray[np.bool_], none: float, steps_ago: float) -> NDArray[Any]:
        """Each step's value from the last report that has one."""
        source = np.full(steps, -1)
        np.maximum.at(source, step[has], np.flatnonzero(has))
        last = _last_seen(source >= 0, start, steps_ago)
        return np.where(last >= 0, values[source[last]].T, none).T.copy()

    position = latest(reports.place, ~np.isnan(reports.place[:, 0]), np.nan, FIX_LASTS_S / step_s)
    logged = latest(reports.cell.astype(np.int64), reports.serves, -1, hold)
    drive = np.repeat(user[begins], lengths).astype(np.int64)
    parts: Any = map(torch.from_numpy, (drive, start == np.arange(steps), cell, rsrp_dbm, age, position, logged))
    ticks = np.repeat((clock * TICKS_OF_A_CLOCK + tick)[begins], lengths) + np.arange(steps) - start
    drives = Drives(list(users), cells, step_s, *parts)
    return replace(drives, tick=torch.from_numpy(ticks)) if shared else drives
