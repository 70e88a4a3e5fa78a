"""What one row of a log leaves open, and others settle: a neighbour's carrier, a fix, the day, and who is who."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.times import DAY_S, NO_DATE_S
from torchmemq.handover.logs.reports import Reports, in_order, scan_starts
from torchmemq.handover.portable import FIX_LASTS_S

UNKNOWN = 0
"""The number of a carrier, technology, operator or cell that is not named."""
_NEAR_MIDNIGHT_S = 3600


def from_the_serving_cell(values: NDArray[Any], reports: Reports, zero: int | None) -> NDArray[Any]:
    """A report without a value gets the serving cell's: from its own scan, or else from the last one.

    ``zero`` is the number of the name 0, which counts as no value where no serving cell has it.
    """
    if zero is not None and reports.serves.any() and not (values[reports.serves] == zero).any():
        values = np.where(values == zero, UNKNOWN, values)
    lacks = values == UNKNOWN
    if lacks.all() or not lacks.any():
        return values
    order = in_order(reports.user, reports.time_s)
    user, ordered = reports.user[order], values[order]
    scan = scan_starts(user, reports.time_s[order]).cumsum()
    gives = ordered != UNKNOWN
    if (gives & reports.serves[order]).any():
        gives &= reports.serves[order]
    report = np.arange(len(values))
    earlier = np.maximum.accumulate(np.where(gives, report, 0))
    later = np.minimum.accumulate(np.where(gives, report, len(values) - 1)[::-1])[::-1]
    has_earlier = gives[earlier] & (user[earlier] == user)
    later_is_nearer = gives[later] & (scan[later] == scan) & (~has_earlier | (scan[earlier] != scan))
    giver = np.where(later_is_nearer, later, np.where(has_earlier, earlier, report))
    filled = values.copy()
    filled[order] = np.where(ordered == UNKNOWN, ordered[giver], ordered)
    return filled


def without_placeholder(operator: NDArray[Any], serves: NDArray[np.bool_]) -> NDArray[Any]:
    """Neighbours that all have one operator, which never serves, have a tool's word for none."""
    of_neighbours = operator[~serves]
    is_placeholder = serves.any() and len(of_neighbours) and (of_neighbours == of_neighbours[0]).all()
    return (
        np.where(serves, operator, UNKNOWN) if is_placeholder and of_neighbours[0] not in operator[serves] else operator
    )


def cut_into_drives(
    user: NDArray[Any], names: list[tuple[str, ...]], time_s: NDArray[np.float64], drive_s: float
) -> tuple[NDArray[Any], list[tuple[str, ...]]]:
    """Each stretch of a user's time becomes a user of its own."""
    start_s = np.full(len(names), np.inf)
    np.minimum.at(start_s, user, time_s)
    stretch = ((time_s - start_s[user]) / drive_s).astype(np.int64)
    pairs, drive = np.unique(np.stack([user, stretch], axis=1), axis=0, return_inverse=True)
    return drive.ravel(), [(*names[number], f"part {part + 1}") for number, part in pairs.tolist()]


def with_separate_fixes(
    place: NDArray[np.float64], user: NDArray[Any], time_s: NDArray[np.float64], has_report: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """By row. Some tools write the position in rows of its own, which then holds for the reports that follow."""
    has_fix = ~np.isnan(place[:, 0])
    gives = has_fix & ~has_report
    if not gives.any() or has_fix[has_report].all():
        return place
    order = np.lexsort((~gives, time_s, user))
    giver = np.empty_like(order)
    giver[order] = order[np.maximum.accumulate(np.where(gives[order], np.arange(len(order)), 0))]
    takes = ~has_fix & gives[giver] & (user[giver] == user) & (time_s - time_s[giver] <= FIX_LASTS_S)
    return np.where(takes[:, None], place[giver], place)


def past_midnight(time_s: NDArray[np.float64], user: NDArray[Any]) -> NDArray[np.float64]:
    """A clock without a date that runs up to midnight, and on from it, has entered the next day."""
    of_day_s = time_s - (NO_DATE_S if time_s[0] >= NO_DATE_S else 0)
    if not (0 <= of_day_s.min() < _NEAR_MIDNIGHT_S and DAY_S - _NEAR_MIDNIGHT_S < of_day_s.max() <= DAY_S):
        return time_s
    time_s = time_s.copy()
    for rows in (user == number for number in np.unique(user)):
        times = np.unique(of_day_s[rows])
        gaps = np.diff(times, append=times[0] + DAY_S)
        time_s[rows & (of_day_s <= times[gaps.argmax()]) & (gaps.argmax() < len(times) - 1)] += DAY_S
    return time_s


def take_turns(user: NDArray[Any], time_s: NDArray[np.float64]) -> bool:
    """Whether these users seldom interrupt each other. An RNTI changes at a handover, so such are one user."""
    order = np.lexsort((user, time_s))
    changes, is_later = np.diff(user[order]) != 0, np.diff(time_s[order]) > 0
    return bool(changes.sum() <= is_later.sum() / 4 and (changes & ~is_later).sum() <= (changes & is_later).sum() + 1)
