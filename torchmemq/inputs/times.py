"""A column of times: plain numbers, or dates as people write them."""

import logging
import re
import warnings
from datetime import UTC, datetime

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from torchmemq.inputs.table import Table
from torchmemq.settings.errors import InputError

_NUMERIC_DATE = re.compile(r"(\d{1,2})([-./])(\d{1,2})\2(\d{4}|\d{2})(?!\d)\.?,?(.*)")
_PLAIN_NUMBER = re.compile(r"[-+−'=\"]*[\d\s'’]*([.,]\d{3})*([.,]\d*)?([eE][-+]?\d+)?\"?")
_NO_DATE = datetime(2000, 1, 1)


def is_numeric(table: Table, role: str) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(table.cells[role][0]))


def from_numbers(table: Table, times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Seconds. Spreadsheets count days since 1900, which as seconds would be 100 records a second."""
    gaps = np.diff(np.unique(times))
    if times.min() > 25_000 and times.max() < 60_000 and len(gaps) and np.median(gaps) < 0.009:
        logging.getLogger("torchmemq").warning(
            "%s: times such as %s are read as a spreadsheet's days.", table.path, times[0]
        )
        return (times * 86_400).round(2)
    return times


def _moment(cell: str, day_first: bool) -> datetime:
    if date := _NUMERIC_DATE.fullmatch(cell):
        first, _, second, year, clock = date.groups()
        day, month = (first, second) if day_first else (second, first)
        cell = f"{datetime(int(year) + 2000 * (len(year) == 2), int(month), int(day)):%Y-%m-%d} {clock.strip()}".strip()
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        with warnings.catch_warnings():
            # A zone's name that it does not know would be dropped with a warning.
            warnings.simplefilter("error")
            return parser.parse(cell, default=_NO_DATE, yearfirst=True)


def _seconds(table: Table, role: str, day_first: bool) -> NDArray[np.float64]:
    known: dict[str, float] = {}
    zoned = None
    for row, cell in enumerate(table.cells[role]):
        if cell not in known:
            try:
                if _PLAIN_NUMBER.fullmatch(cell):
                    raise ValueError("a number among dates")
                moment = _moment(" ".join(cell.split()), day_first)
            except (ValueError, OverflowError, Warning):
                raise table.fault(
                    row, role, "Give a time such as 2024-03-01 12:00:05, or seconds in every row."
                ) from None
            if zoned not in (None, moment.tzinfo is not None):
                raise table.fault(row, role, "Only some times have a zone. Give it for all or for none.")
            zoned = moment.tzinfo is not None
            known[cell] = (moment if zoned else moment.replace(tzinfo=UTC)).timestamp()
    return np.array([known[cell] for cell in table.cells[role]])


def read_dates(table: Table, role: str) -> NDArray[np.float64]:
    """Seconds since 1970. Day and month may come in either order, if only one works or both give the same intervals."""
    if table.dialect.day_first is not None or not any(map(_NUMERIC_DATE.fullmatch, table.cells[role])):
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


def join_date(table: Table) -> None:
    """Where the date has a column of its own, put it before each time of day."""
    if table.headings.get("date", table.headings["time"]) != table.headings["time"]:
        parts = zip(table.cells["date"], table.cells["time"], strict=True)
        table.cells["time"] = [f"{date} {time}" for date, time in parts]
