"""A column of times: plain numbers, or dates as people write them."""

import itertools
import logging
import re
import warnings
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from torchmemq.core.inputs.column import Column
from torchmemq.core.inputs.names import key_of
from torchmemq.core.inputs.table import Table
from torchmemq.core.settings.errors import InputError

_NUMERIC_DATE = re.compile(r"(\d{1,2})([-./])(\d{1,2})\2(\d{4}|\d{2})(?!\d)\.?,?(.*)")
_PLAIN_NUMBER = re.compile(r"[-+−'=\"]*[\d\s'’]*([.,]\d{3})*([.,]\d*)?([eE][-+]?\d+)?\"?")
_CLOCK = re.compile(r"(\d{1,2}):(\d\d:\d\d(?:[.,]\d+)?)")
_YEAR_FIRST = re.compile(r"(\d{4})[-./_]?(\d\d)[-./_]?(\d\d)[-_ T](\d\d)[-.:_]?(\d\d)[-.:_]?(\d\d)(?:[.,:_](\d+))?")
_HAS_DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{2,4}[ T_]\d")
_NO_DATE = datetime(2000, 1, 1)
NO_DATE_S = _NO_DATE.replace(tzinfo=UTC).timestamp()
"""The midnight from which a clock without a date is counted."""
DAY_S = 86_400
UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_SPELLINGS = {"sec": "s", "seconds": "s", "millis": "ms", "milliseconds": "ms", "minutes": "min", "hours": "h"}
_SPELLINGS |= {"msec": "ms", "micros": "us", "nanos": "ns"} | {unit: unit for unit in (*UNITS_S, "hhmmss")}
TIME_HEADINGS: tuple[str, ...] = ("time", "timestamp", "datetime", "times", "timesec", "t", "seconds")
TIME_HEADINGS += (*(name + unit for name in ("time", "timestamp") for unit in _SPELLINGS), "unixtime", "epoch", "date")
_MATLABS_1970 = 719_529
_EPOCH_S = (3e8, 4.2e9)
"""From 1979 to 2103."""


def is_numeric(table: Table, role: str) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(table.cells[role][0]))


def _moment(cell: str, day_first: bool) -> datetime:
    if clock := _CLOCK.fullmatch(cell):
        cell = f"{_NO_DATE.date()} {clock[1]:0>2}:{clock[2]}"
    elif parts := _YEAR_FIRST.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{}.{}".format(*parts.groups("0"))
    elif date := _NUMERIC_DATE.fullmatch(cell):
        first, _, second, year, rest = date.groups()
        day, month = (first, second) if day_first else (second, first)
        cell = f"{datetime(int(year) + 2000 * (len(year) == 2), int(month), int(day)):%Y-%m-%d} {rest.strip()}".strip()
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        with warnings.catch_warnings():
            # A zone's name that it does not know would be dropped with a warning.
            warnings.simplefilter("error")
            return parser.parse(cell, default=_NO_DATE, yearfirst=True)


def _seconds(table: Table, role: str, day_first: bool) -> NDArray[np.float64]:
    column, have_zones = Column(table.cells[role]), set()

    def seconds_of(cell: str) -> float:
        try:
            if _PLAIN_NUMBER.fullmatch(cell):
                raise ValueError("a number among dates")
            moment = _moment(" ".join(cell.split()), day_first)
        except (ValueError, OverflowError, Warning):
            problem = "Give a time such as 2024-03-01 12:00:05, or seconds in every row."
            raise table.fault(column.index(cell), role, problem) from None
        have_zones.add(moment.tzinfo is not None)
        if len(have_zones) > 1:
            raise table.fault(column.index(cell), role, "Only some times have a zone. Give it for all or for none.")
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()

    return column.mapped(seconds_of, np.float64)


def read_dates(table: Table, role: str) -> NDArray[np.float64]:
    """Seconds since 1970. Day and month may come in either order, if only one works or both give the same intervals."""
    if (moments_s := Column(table.cells[role]).moments_s()) is not None:
        return moments_s
    if table.dialect.day_first is not None or not any(map(_NUMERIC_DATE.fullmatch, Column(table.cells[role]).distinct)):
        return _seconds(table, role, bool(table.dialect.day_first))
    readings, faults = [], []
    for day_first in (True, False):
        try:
            readings.append(_seconds(table, role, day_first))
        except InputError as fault:
            faults.append(fault)
    if not readings:
        raise faults[0]
    if (differs := readings[0] - readings[0].min() != readings[-1] - readings[-1].min()).any():
        raise table.fault(
            int(differs.argmax()), role, "The day or the month may come first. Set env.day_first to true or false."
        )
    return readings[0]


def _day_s(path: Path, cell: str, day_first: bool | None, alone: bool) -> float:
    """A date beside a time that is a number. Six digits are read only if they have to be: if the file has other dates."""
    try:
        if cell.isdecimal() and len(cell) < 5:
            return int(cell) * DAY_S
        if cell.isdecimal() and len(cell) < 8:
            if day_first is None:
                raise ValueError
            moment = datetime.strptime(cell.zfill(6), "%d%m%y" if day_first else "%y%m%d")
        elif (date := _NUMERIC_DATE.fullmatch(cell)) and day_first is None and date[1] != date[3]:
            raise ValueError
        else:
            moment = _moment(cell, bool(day_first))
        return moment.replace(tzinfo=UTC).timestamp()
    except (ValueError, OverflowError, Warning):
        if alone:
            return 0.0
        raise InputError(
            f"{path}: the date {cell[:40]!r} is not clear. Write it as 2024-03-01, or set env.day_first to true or false."
        ) from None


def _clock_s(times: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Seconds of the day, if these can be hhmmss."""
    hours, minutes, seconds = times // 10_000, times // 100 % 100, times % 100
    possible = times.min() >= 0 and hours.max() < 24 and minutes.max() < 60 and seconds.max() < 60
    return hours * 3600 + minutes * 60 + seconds if possible else None


def _unit_in(heading: str) -> str:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())
    after_time = re.sub("^time(stamp)?", "", key_of(heading))
    return _SPELLINGS.get(after_time) or _SPELLINGS.get(words[-1] if words[1:] else "", "auto")


class Times:
    """A table's times, block by block. What a number means is decided from the whole column."""

    def __init__(self, table: Table) -> None:
        self._table, self._parts, self._dates = table, list[NDArray[np.float64]](), list[str]()
        self._dated = table.headings.get("date", table.headings["time"]) != table.headings["time"]
        self._padded, self.rows = False, 0
        self.unit_is_guessed = False
        """Whether numbers were taken for seconds, though nothing shows that they are."""

    def roles(self) -> list[str]:
        """What the present block must have read as numbers."""
        return ["time"] * is_numeric(self._table, "time")

    def take(self, numbers: dict[str, NDArray[np.float64]]) -> None:
        table, cells = self._table, self._table.cells
        if "time" in numbers:
            self._dates += cells["date"] if self._dated else []
            self._padded |= bool(re.fullmatch(r"0\d{5}(\.\d*)?", cells["time"][int(numbers["time"].argmax())]))
        elif self._dated and cells["time"].moments_s() is None:
            dated = zip(cells["date"], cells["time"], strict=True)
            # A time that has a date of its own needs no second one.
            cells["time"] = Column([time if _HAS_DATE.match(time) else f"{date} {time}" for date, time in dated])
        self._parts.append(numbers["time"] if "time" in numbers else read_dates(table, "time"))
        self._numeric, self.rows = "time" in numbers, self.rows + len(table.lines)

    def seconds(self) -> NDArray[np.float64]:
        times = np.concatenate(self._parts)
        if not self._numeric:
            return times
        seconds = self._in_seconds(times)
        if not self._dates or seconds.max() > DAY_S:
            return seconds
        dates, which = np.unique(self._dates, return_inverse=True)
        spans = sorted((seconds[which == n].min(), seconds[which == n].max()) for n in range(len(dates)))
        table, runs_on = self._table, all(one[1] < other[0] for one, other in itertools.pairwise(spans))
        days = np.array([_day_s(table.path, own, table.dialect.day_first, len(dates) == 1) for own in dates.tolist()])[
            which
        ]
        # Times that go on counting from one date to the next are no times of day.
        return (
            seconds if len(dates) > 1 and runs_on and (np.diff(days[seconds.argsort()]) >= 0).all() else seconds + days
        )

    def _in_seconds(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        path, heading, unit = self._table.path, self._table.headings["time"], self._table.dialect.time_unit
        if unit == "auto":
            unit = _unit_in(heading)
            if unit not in ("auto", "s") and 1e9 < times.min() <= times.max() < 2.2e9:
                raise InputError(f"{path}: {heading} has numbers that look like seconds since 1970. Set env.time_unit.")
        if unit == "hhmmss":
            if (clock := _clock_s(times)) is None:
                raise InputError(f"env.time_unit=hhmmss: {path} has times that are no time of day. Give another unit.")
            return clock
        if unit != "auto":
            return times * UNITS_S[unit]
        distinct, example = np.unique(times), f"{path}: {heading} has numbers such as {times[0]:.15g}"
        gaps = np.diff(distinct)
        if distinct[0] > 25_000 and distinct[-1] < 60_000 and len(gaps) and np.median(gaps) < 0.009:
            # As seconds, these would be over a hundred records a second.
            logging.getLogger("torchmemq").warning("%s, which are read as a spreadsheet's days.", example)
            return (times * DAY_S).round(2)
        if (
            distinct[0] > _MATLABS_1970
            and distinct[-1] < _MATLABS_1970 + 50_000
            and len(gaps) > 0
            and np.median(gaps) < 0.001
        ):
            logging.getLogger("torchmemq").warning("%s, which are read as MATLAB's days.", example)
            return ((times - _MATLABS_1970) * DAY_S).round(3)
        if len(gaps) and (clock := _clock_s(times)) is not None:
            # A clock's digits skip 40 at every minute, which shows unless the records are whole minutes apart.
            skips = len(np.unique(distinct // 100)) > 1 and distinct[0] >= 100 and np.median(gaps) < 40
            if self._padded or (skips and len(distinct) > 5):
                if self._padded and self._dated:
                    return clock
                raise InputError(f"{example}, which may be a clock's digits. Set env.time_unit to hhmmss or s.")
        if distinct[0] < 1e10 and distinct[-1] < 1e11:
            self.unit_is_guessed = not _EPOCH_S[0] < distinct[0] <= distinct[-1] < _EPOCH_S[1]
            return times
        if 1.97e13 < distinct[0] <= distinct[-1] < 2.11e13 and (clock := _clock_s(times % 10**6)) is not None:
            dates, which = np.unique(times // 10**6, return_inverse=True)
            return clock + np.array([_day_s(path, f"{own:.0f}", None, alone=False) for own in dates])[which]
        for length_s in (1e-3, 1e-6, 1e-9):
            if _EPOCH_S[0] < distinct[0] * length_s <= distinct[-1] * length_s < _EPOCH_S[1]:
                return times * length_s
        raise InputError(f"{example}, and up to {distinct[-1]:.15g}, whose unit is not clear. Set env.time_unit.")


def from_numbers(table: Table, times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Seconds since the earliest, for a table that is read whole."""
    own = Times(table)
    own.take({"time": times})
    return (seconds := own.seconds()) - seconds.min()
