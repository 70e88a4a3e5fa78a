"""The reports of one file, or of one table in memory. Each has its own users."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.column import Column
from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.formats import Sheet
from torchmemq.core.inputs.header import Found, header_where, no_header
from torchmemq.core.inputs.names import key_of, name_of
from torchmemq.core.inputs.places import DEGREES, place_roles, split_position
from torchmemq.core.inputs.table import Table
from torchmemq.core.inputs.times import Times
from torchmemq.core.settings.errors import InputError, OtherFile
from torchmemq.handover.logs import mending
from torchmemq.handover.logs.choosing import layout_of
from torchmemq.handover.logs.layout import (
    BY_ROW,
    Field,
    Group,
    Layout,
    fields_of,
    has_levels,
    has_time,
    technology_in,
)
from torchmemq.handover.logs.mending import UNKNOWN
from torchmemq.handover.logs.reports import Reports
from torchmemq.handover.logs.values import check_dbm, in_dbm, known_name, says_serving, wifi_band
from torchmemq.handover.portable import WEAKEST_DBM, is_level

SENTINELS = "reports with a blank or a sentinel"
_WANTED = "time, cell and rsrp; or time and one for each cell, as rsrp_12"


class Names(dict[str, int]):
    """Numbers for names, in the order in which they are met. ``UNKNOWN`` is that of no name."""

    def __init__(self) -> None:
        super().__init__({"": UNKNOWN})

    def number(self, name: str) -> int:
        return self.setdefault(name, len(self))

    def of(self, column: Column, name: Callable[[str], str] = known_name) -> NDArray[np.int32]:
        return column.mapped(lambda cell: self.number(name(cell)), np.int32)


@dataclass
class LogFile:
    """Each array has an element for each report. Those that the file lacks take no memory."""

    path: Path
    layout: Layout
    reports: Reports
    technology: NDArray[np.int32]
    operator: NDArray[np.int32]
    global_id: NDArray[np.int32]
    height_m: NDArray[np.float32]
    degrees: bool | None
    unit_is_guessed: bool
    """That of time."""
    is_cut_off: bool


class _Rows(NamedTuple):
    user: NDArray[np.int32]
    operator: NDArray[np.int32]
    place: NDArray[np.float64]
    height_m: NDArray[np.float32]


class _Heard(NamedTuple):
    row: NDArray[np.int64]
    cell: NDArray[np.int32]
    level: NDArray[np.float32]
    serves: NDArray[np.bool_]
    carrier: NDArray[np.int32]
    technology: NDArray[np.int32]
    global_id: NDArray[np.int32]


def _role(field: Field) -> str:
    return f"column {field.place}"


def _compact(values: NDArray[Any]) -> NDArray[Any]:
    is_constant = len(values) and np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=True)
    return np.broadcast_to(values[0].copy(), values.shape) if is_constant else values


def _technology(column: Field | None, value: str) -> str:
    return (column and technology_in(column, value)) or known_name(value)


class FileReader:
    """It numbers users, cells and layers alike in all that it reads. ``counts`` says what was mended or left out."""

    def __init__(self, dialect: Dialect, rsrp_unit: str, carrier: str | None, drive_s: float | None) -> None:
        self.users: dict[str, int] = {}
        self.clocks: list[int] = []
        """For each user. A file with a user column has its own clock, and all other files share one."""
        self.cells, self.carriers, self.technologies, self.operators, self.global_ids = (Names() for _ in range(5))
        self.counts: Counter[str] = Counter()
        self._dialect, self._rsrp_unit, self._carrier, self._drive_s = dialect, rsrp_unit, carrier, drive_s
        self._unmet, self._headings = dict(dialect.renamed), ""

    def _table(self, path: Path, sheets: list[Sheet]) -> Table:
        def with_all(*tests: Callable[[list[Field]], bool]) -> Callable[[list[str]], Found | None]:
            def recognise(headings: list[str]) -> Found | None:
                fields = fields_of(headings, self._dialect.renamed)
                return (list(map(key_of, headings)), {}) if all(test(fields) for test in tests) else None

            return recognise

        header = header_where(path, sheets, self._dialect, with_all(has_time, has_levels))
        header = header or header_where(path, sheets, self._dialect, with_all(has_time))
        if not header:
            raise no_header(path, sheets, _WANTED, "time,cell,rsrp", "time")
        return Table(path, {}, [], self._dialect, in_blocks=True, header=header)

    def _laid_out(self, table: Table) -> Layout:
        """Also gives the table its roles."""
        units, footer_lines = table.skip_remarks()
        fields = fields_of(table.all_headings, self._dialect.renamed)
        if last_rank := fields[-1].meaning.rank:
            width = sum(field.meaning.rank == last_rank for field in fields)
            table.surplus_width = width * (width > 1)
        layout = layout_of(table.path, fields, table.first_columns(), self._carrier)
        met = {field.given_as for field in fields}
        self._unmet = {role: heading for role, heading in self._unmet.items() if heading not in met}
        self._headings = self._headings or ", ".join(table.all_headings)[:300]
        used = [field for group in layout.groups for field in group if isinstance(field, Field)]
        table.assign(
            {role: field.place for role, field in layout.fields.items()}
            | {_role(field): field.place for field in used},
            settled=[group.level.place for group in layout.groups if group.cell],
        )
        if any(time_unit := units[layout.fields["time"].place :][:1]):
            table.headings["time"] += f" ({time_unit[0]})"
        self.counts["lines of units or remarks"] += bool(units) + footer_lines
        return layout

    def _read(self, path: Path, name: str, sheets: list[Sheet]) -> LogFile:
        table = self._table(path, sheets)
        is_cut_off = table.skip_cut_row()
        layout = self._laid_out(table)
        times, users, degrees = Times(table), dict[tuple[str, ...], int](), None
        all_rows, all_heard = [], []
        for _ in table.blocks():
            split_position(table, optional=True)
            levels = [_role(group.level) for group in layout.groups]
            places = [*place_roles(table)] if set(place_roles(table)) <= table.cells.keys() else []
            roles, degrees = [*levels, *places], tuple(places) == DEGREES if places else degrees
            numbers = table.numbers([*roles, *times.roles()], small=[*levels, *DEGREES], optional=roles)
            all_rows.append(self._rows(table, numbers, users, has_places=bool(places)))
            all_heard += [self._heard(table, layout, group, numbers, times.rows) for group in layout.groups]
            times.take(numbers)
        rows = _Rows._make(map(np.concatenate, zip(*all_rows, strict=True)))
        heard = self._usable(path, layout, _Heard._make(map(np.concatenate, zip(*all_heard, strict=True))))
        self.counts["repeated headers"] += table.repeated_headers
        self.counts["rows with more neighbours than headings"] += table.long_rows

        time_s = mending.past_midnight(times.seconds(), rows.user)
        user = self._users(name, layout, users, rows.user, time_s)
        has_report = np.bincount(heard.row, minlength=len(time_s)) > 0
        place = mending.with_separate_fixes(rows.place, user, time_s, has_report)
        height_m = mending.with_separate_fixes(rows.height_m[:, None].astype(float), user, time_s, has_report)[:, 0]
        row = heard.row
        reports = Reports(
            time_s[row], _compact(user[row]), heard.carrier, heard.cell, heard.level, heard.serves, place[row]
        )
        carrier, technology, operator = (
            _compact(mending.from_the_serving_cell(values, reports, names.get("0")))
            for values, names in (
                (heard.carrier, self.carriers),
                (heard.technology, self.technologies),
                (mending.without_placeholder(rows.operator[row], reports.serves), self.operators),
            )
        )
        global_id, heights = _compact(heard.global_id), _compact(height_m[row].astype(np.float32))
        of_reports = reports._replace(carrier=carrier), technology, operator, global_id, heights
        return LogFile(path, layout, *of_reports, degrees, times.unit_is_guessed, is_cut_off)

    def _rows(
        self,
        table: Table,
        numbers: dict[str, NDArray[np.float64]],
        users: dict[tuple[str, ...], int],
        *,
        has_places: bool,
    ) -> _Rows:
        """``users`` numbers the file's users by their names."""
        cells, count = table.cells, len(table.lines)
        user_roles = [role for role in cells if role.startswith("user ")]
        if user_roles and "" in cells[user_roles[0]]:
            raise table.fault(cells[user_roles[0]].index(""), user_roles[0], "Fill it in, or remove the row.")
        # Where the operator is named, it chooses the network. Two SIMs of one operator are then two users.
        user_roles += ["sim"] * ("sim" in cells and "operator" in cells)
        combination = np.zeros(count, np.int64)
        for role in user_roles:
            combination = np.unique(combination * count + cells[role].codes, return_inverse=True)[1]
        first_rows = np.unique(combination, return_index=True)[1].tolist() if user_roles else [0]
        names = [tuple(name_of(cells[role][row].casefold()) for role in user_roles) for row in first_rows]
        user = np.array([users.setdefault(name, len(users)) for name in names], np.int32)[combination]
        network = cells.get("operator") or cells.get("sim")
        operator = self.operators.of(network) if network else np.zeros(count, np.int32)
        place = self._place(table, numbers) if has_places else np.full((count, 2), np.nan)
        return _Rows(user, operator, place, self._height_m(table))

    def _height_m(self, table: Table) -> NDArray[np.float32]:
        """Heights that are no numbers count as none, since nothing else depends on them."""
        try:
            height_m = table.numbers(["height"], optional=["height"])["height"] if "height" in table.cells else None
        except InputError:
            height_m = None
        if height_m is None:
            return np.full(len(table.lines), np.nan, np.float32)
        return np.where(np.abs(height_m) < 30_000, height_m, np.nan).astype(np.float32)

    def _users(
        self,
        file: str,
        layout: Layout,
        users: dict[tuple[str, ...], int],
        user: NDArray[np.int32],
        time_s: NDArray[np.float64],
    ) -> NDArray[np.int32]:
        """From the file's own numbers to the log's. A further column counts only if it tells more users apart."""
        fields = [field for role, field in layout.fields.items() if role.startswith("user ")]
        names = list(users)
        if fields and fields[-1].quantity == "rnti" and not fields[-1].given_as and mending.take_turns(user, time_s):
            names = [name[: len(fields) - 1] + name[len(fields) :] for name in names]
            fields.pop()
        if len({name[: bool(fields)] for name in names}) == len(set(names)):
            names = [name[: bool(fields)] for name in names]
        if self._drive_s:
            user, names = mending.cut_into_drives(user, names, time_s, self._drive_s)
        numbers = [self.users.setdefault(" ".join((file, *name)), len(self.users)) for name in names]
        self.clocks += [(len(self.clocks) + 1) * bool(fields)] * (len(self.users) - len(self.clocks))
        return np.array(numbers, np.int32)[user]

    def _heard(
        self, table: Table, layout: Layout, group: Group, numbers: dict[str, NDArray[np.float64]], rows_before: int
    ) -> _Heard:
        cells, count = table.cells, len(table.lines)
        level = numbers[_role(group.level)].clip(-1e30, 1e30).astype(np.float32)
        is_wifi = group.cell is not None and group.cell.quantity == "bssid"

        def numbered(
            field: Field | None, names: Names, name: Callable[[str], str], otherwise: str = ""
        ) -> NDArray[np.int32]:
            return names.of(cells[_role(field)], name) if field else np.full(count, names.number(otherwise), np.int32)

        def cell_name(value: str) -> str:
            return known_name(value).lower() if is_wifi else known_name(value)

        def carrier_name(value: str) -> str:
            return wifi_band(known_name(value)) if is_wifi else known_name(value)

        cell = numbered(group.cell, self.cells, cell_name, known_name(group.level.cell))
        if group.channel and group.cell:
            pairs = zip(*(map(known_name, cells[_role(own)]) for own in (group.channel, group.cell)), strict=True)
            cell = self.cells.of(Column(["/".join(pair) * all(pair) for pair in pairs]))
        if "neighbouring" in cells:
            serves = ~cells["neighbouring"].mapped(says_serving, bool)
        elif "serving_cell" in cells:
            serves = self.cells.of(cells["serving_cell"], cell_name) == cell
        else:
            serves = cells["serving"].mapped(says_serving, bool) if "serving" in cells else np.full(count, group.serves)
        heard = _Heard(
            rows_before + np.arange(count),
            cell,
            level,
            serves,
            numbered(group.carrier, self.carriers, carrier_name),
            numbered(
                None if group.technology else group.kind,
                self.technologies,
                partial(_technology, group.kind),
                group.technology,
            ),
            numbered(group.global_id, self.global_ids, known_name),
        )
        if layout.name == BY_ROW and len(layout.groups) == 1:
            return heard
        return _Heard._make(column[~np.isnan(level)] for column in heard)

    def _usable(self, path: Path, layout: Layout, heard: _Heard) -> _Heard:
        if self._rsrp_unit == "dbm":
            check_dbm(path, heard.level)
        dbm = in_dbm(heard.level, self._rsrp_unit)
        has_level = is_level(dbm)
        usable = has_level & (heard.cell != UNKNOWN)
        if not has_level.any():
            problem = f"no RSRP lies between {WEAKEST_DBM:g} and −1 dBm"
            raise OtherFile(f"{path}: {problem}. Check the column, and env.rsrp_unit.", problem)
        if not usable.any():
            problem = "no report has both a cell and its RSRP"
            raise OtherFile(f"{path}: {problem}. Check these columns.", problem)
        # Where a row has room for several cells, a sentinel in place of a level only fills that room.
        is_report = np.ones_like(usable) if layout.name == BY_ROW and len(layout.groups) == 1 else has_level
        self.counts[SENTINELS] += int((is_report & ~usable).sum())
        heard = heard._replace(level=dbm)
        if len(layout.groups) > 1:
            by_row = heard.row.argsort(kind="stable")
            return _Heard._make(column[by_row[usable[by_row]]] for column in heard)
        return heard if usable.all() else _Heard._make(column[usable] for column in heard)

    def _place(self, table: Table, numbers: dict[str, NDArray[np.float64]]) -> NDArray[np.float64]:
        roles = place_roles(table)
        first, second = (numbers[role] for role in roles)
        lost = np.isnan(first + second)
        if roles == DEGREES:
            beyond = ~lost & ((np.abs(first) > 90) | (np.abs(second) > 360))
            if beyond.any():
                _check_degrees(table, first, second, beyond)
            lost |= beyond | ((first == 0) & (second == 0))
        self.counts["rows without a fix"] += int(lost.sum())
        place = np.stack([first, second], axis=-1)
        place[lost] = np.nan
        return place


def _check_degrees(table: Table, latitude: NDArray[Any], longitude: NDArray[Any], beyond: NDArray[np.bool_]) -> None:
    """One value that is out of range is a sentinel. Many different ones are no degrees."""
    if (swapped := beyond & (np.abs(latitude) <= 180) & (np.abs(longitude) <= 90)).any() and np.abs(
        latitude
    ).max() <= 180:
        raise table.fault(int(swapped.argmax()), "latitude", "That is beyond ±90°. Are latitude and longitude swapped?")
    if len(np.unique(latitude[beyond] + longitude[beyond])) > 3:
        north, east = (table.headings[role] for role in DEGREES)
        role = "latitude" if abs(latitude[beyond.argmax()]) > 90 else "longitude"
        way_out = f"If they are metres, set env.columns={{x:'{east}',y:'{north}'}}."
        raise table.fault(int(beyond.argmax()), role, f"These are no degrees. {way_out}")
