"""Measurement logs: what each user measured of each cell, and where. A row holds one cell (long), or all (wide)."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.finding import files_at
from torchmemq.core.inputs.names import key_of, name_of
from torchmemq.core.inputs.places import DEGREES, TRACE_ROLES, place_roles, split_position
from torchmemq.core.inputs.table import Table
from torchmemq.core.inputs.times import Times
from torchmemq.core.settings.errors import InputError

MAX_BYTES = 4 * 10**9
WEAKEST_DBM = -180.0
_ROLES = TRACE_ROLES | {
    "time": (*(name for name in TRACE_ROLES["time"] if name[-2:] in ("ms", "us", "ns")), *TRACE_ROLES["time"]),
    "id": (*(name for name in TRACE_ROLES["id"] if name not in ("id", "name", "node", "nodeid")), "imsi", "drive"),
    "cell": ("cell", "cellid", "cid", "pci", "physcellid", "physicalcellid", "eci", "nci", "ci"),
    "rsrp": ("rsrp", "rsrpdbm", "ssrsrp", "ssrsrpdbm", "ltersrp", "rsrpmw", "rsrpindex", "dbm"),
    "carrier": ("carrier", "freq", "frequency", "earfcn", "nrarfcn", "arfcn"),
    "serving": ("serving", "isserving", "type", "celltype", "role", "registered", "isregistered"),
    "serving_cell": ("servingcell", "servingcellid", "servingpci"),
}
_WIDE = re.compile(
    r"(?:rsrp[\W_]+(?:(?:cell|pci)[\W_]*)?(.+?)|(?:rsrp|cell|pci|cid|bs|site)?[\W_]*(\d+))(?:[\W_]*(?:rsrp|dbm))*\W*",
    re.I,
)
_WANTED = "time, cell and rsrp; or time and one for each cell, as rsrp_12"
_SERVES = ("pcell", "serving", "servingcell", "primary", "primaryserving", "1", "true", "yes", "y")
_NO_CELL = ("", "-", "nan", "na", "n/a", "null", "none", *map(str, (-1, 2**16 - 1, 2**28 - 1, 2**31 - 1, 2**63 - 1)))


class Reports(NamedTuple):
    """One element for each report of one cell. Users, carriers and cells are numbers into a ``Log``'s names."""

    time_s: NDArray[np.float64]
    user: NDArray[np.int32]
    carrier: NDArray[np.int32]
    cell: NDArray[np.int32]
    rsrp_dbm: NDArray[np.float32]
    serves: NDArray[np.bool_]
    place: NDArray[np.float64]
    """``[report, 2]``: latitude and longitude, or x and y. NaN without a fix."""

    def part(self, which: NDArray[Any]) -> "Reports":
        return Reports._make(column[which] for column in self)

    @classmethod
    def joined(cls, parts: Iterable["Reports"]) -> "Reports":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


def log_files(path: Path) -> list[Path]:
    return files_at(path, "log", MAX_BYTES)


def _numbered(cells: Sequence[str], numbers: dict[str, int], prefix: str = "") -> NDArray[np.int32]:
    known = {cell: numbers.setdefault(prefix + name_of(cell), len(numbers)) for cell in dict.fromkeys(cells)}
    return np.fromiter(map(known.__getitem__, cells), np.int32, len(cells))


class Log:
    """The reports of some files. ``counts`` says what was mended or left out. Each file has its own users."""

    def __init__(self, paths: Sequence[Path], dialect: Dialect, rsrp_unit: str) -> None:
        self.users: dict[str, int] = {}
        self.clocks: list[int] = []
        """For each user. A file with a user column has its own clock, and all other files share one."""
        self.carriers: dict[str, int] = {}
        self.cells: dict[str, int] = {}
        self.counts: Counter[str] = Counter()
        self.degrees: bool | None = None
        self._rsrp_unit, root = rsrp_unit, os.path.commonpath([path.parent for path in paths])
        parts = [self._read(path, str(path.relative_to(root)), dialect) for path in paths]
        self.reports = Reports.joined(parts)

    def _read(self, path: Path, name: str, dialect: Dialect) -> Reports:
        needs = [("time", "cell", "rsrp"), ("time",)]
        table = Table(
            path, _ROLES, needs, dialect, also=_WIDE.fullmatch, wanted=_WANTED, in_blocks=True, max_bytes=MAX_BYTES
        )
        long = {"cell", "rsrp"} <= table.headings.keys()
        if not long and not table.others:
            raise InputError(f"{path}: it has no RSRP. Name the columns {_WANTED}.")
        times = Times(table)
        reports = Reports.joined(self._blocks(table, times, name, long))
        self.clocks += [(len(self.clocks) + 1) * ("id" in table.headings)] * (len(self.users) - len(self.clocks))
        self.counts["repeated headers"] += table.repeated_headers
        rsrp = self._dbm(path, reports.rsrp_dbm)
        nameless = [number for cell, number in self.cells.items() if cell.casefold() in _NO_CELL]
        usable = (rsrp >= WEAKEST_DBM) & (rsrp < -1) & ~np.isin(reports.cell, nameless)
        self.counts["reports with a blank or a sentinel"] += int((~usable).sum())
        time_s = times.seconds()[reports.time_s.astype(np.int64)]
        return reports._replace(time_s=time_s, rsrp_dbm=rsrp).part(usable)

    def _blocks(self, table: Table, times: Times, name: str, long: bool) -> Iterator[Reports]:
        """In place of their times, the reports have their rows."""
        for _ in table.blocks():
            split_position(table, optional=True)
            cells, rows, places = table.cells, len(table.lines), place_roles(table)
            levels = ["rsrp"] if long else [f"column {heading}" for heading in table.others]
            places_given = list(places) if all(role in cells for role in places) else []
            roles = [*levels, *places_given]
            numbers = table.numbers([*roles, *times.roles()], small=[*levels, *DEGREES], optional=roles)
            if "" in cells.get("id", ()):
                raise table.fault(cells["id"].index(""), "id", "Fill it in, or remove the row.")
            user = _numbered(
                [user.casefold() for user in cells.get("id", [""] * rows)], self.users, name + " " * ("id" in cells)
            )
            carrier = _numbered(cells.get("carrier", [""] * rows), self.carriers)
            rsrp = np.stack([numbers[role] for role in levels], axis=-1).clip(-1e30, 1e30).astype(np.float32)
            if long:
                row, cell, level = np.arange(rows), _numbered(cells["cell"], self.cells), rsrp[:, 0]
            else:
                ids = ["".join(match.groups("")) for match in map(_WIDE.fullmatch, table.others) if match]
                row, column = np.nonzero(~np.isnan(rsrp))
                cell, level = _numbered(ids, self.cells)[column], rsrp[row, column]
            time = times.rows + np.arange(rows, dtype=float)
            times.take(numbers)
            place = self._place(table, numbers) if places_given else np.full((rows, 2), np.nan)
            yield Reports(
                time[row], user[row], carrier[row], cell, level, self._serves(table, long, row, cell), place[row]
            )

    def _serves(self, table: Table, long: bool, row: NDArray[Any], cell: NDArray[np.int32]) -> NDArray[np.bool_]:
        """From a column that flags the serving cell's rows, or one that names it."""
        named = table.cells.get("serving_cell") or (None if long else table.cells.get("serving"))
        if named:
            return _numbered(named, self.cells)[row] == cell
        flags = table.cells.get("serving", [""] * len(table.lines))
        serves = {flag: key_of(name_of(flag)) in _SERVES for flag in set(flags)}
        return np.fromiter(map(serves.__getitem__, flags), bool, len(flags))[row]

    def _place(self, table: Table, numbers: dict[str, NDArray[np.float64]]) -> NDArray[np.float64]:
        roles = place_roles(table)
        if self.degrees not in (None, roles == DEGREES):
            raise InputError(f"{table.path}: some logs are in degrees, and others in metres. Use one kind for all.")
        self.degrees, place = roles == DEGREES, np.stack([numbers[role] for role in roles], axis=-1)
        lost = np.isnan(place).any(-1)
        if self.degrees:
            beyond = (np.abs(place) > (90, 360)).any(-1)
            if (swapped := beyond & (np.abs(place) <= (180, 90)).all(-1)).any():
                raise table.fault(
                    int(swapped.argmax()), roles[0], "That is beyond ±90°. Are latitude and longitude swapped?"
                )
            lost |= beyond | (place == 0).all(-1)
        self.counts["rows without a fix"] += int(lost.sum())
        return np.where(np.expand_dims(lost, -1), np.nan, place)

    def _dbm(self, path: Path, level: NDArray[np.float32]) -> NDArray[np.float32]:
        """LTE's index 0 to 97 and NR's 0 to 127 are those of 3GPP TS 36.133 and TS 38.133."""
        unit = self._rsrp_unit
        with np.errstate(all="ignore"):
            if unit == "mw":
                return 10 * np.log10(level)
            if unit != "dbm":
                most, offset = (97, 141) if unit == "lte_index" else (126, 157)
                return np.where((level >= 0) & (level <= most), level - offset, np.nan).astype(np.float32)
        usual, positive = ((level >= WEAKEST_DBM) & (level < -1)).sum(), level[(level > 0) & (level < 127)]
        if len(positive) > usual:
            kind, setting = ("in mW", "mw") if np.median(positive) < 1 else ("an index", "lte_index or nr_index")
            raise InputError(
                f"{path}: RSRP such as {positive[0]:g} is not in dBm. If it is {kind}, set env.rsrp_unit={setting}."
            )
        if not usual:
            raise InputError(
                f"{path}: no RSRP lies between {WEAKEST_DBM:g} and −1 dBm. Check the column, or remove the file."
            )
        return level
