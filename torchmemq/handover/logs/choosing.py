"""Which column of a log holds what, from the meanings of the headings and the values below them."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchmemq.core.inputs.column import Column
from torchmemq.core.inputs.names import key_of
from torchmemq.core.settings.errors import InputError, OtherFile
from torchmemq.handover.logs.headings import (
    RSSI_PREFERENCE,
    SERVING,
    Meaning,
    technology_of,
    words_of,
)
from torchmemq.handover.logs.layout import BY_COLUMN, BY_RANK, BY_ROW, Field, Group, Layout, technology_in
from torchmemq.handover.logs.values import is_flag, known_name, says_serving

_IDS = ("pci", "bssid", "cell")
_PLACES = ("latitude", "longitude", "x", "y", "lat_lon", "lon_lat", "position", "height")
_SAME_LEVEL_DB = 3.0


class _Chooser:
    def __init__(self, path: Path, fields: list[Field], columns: list[Column], wanted_carrier: str | None) -> None:
        self.path, self.fields, self.columns, self.wanted_carrier = path, fields, columns, wanted_carrier

    def of(self, *quantities: str) -> list[Field]:
        """The best first."""
        found = (field for field in self.fields if field.quantity in quantities)
        return sorted(found, key=lambda field: field.meaning.preference)

    def names(self, field: Field) -> list[str]:
        """The first of its distinct values, without blanks and sentinels."""
        return [name for name in map(known_name, self.columns[field.place].distinct[:200]) if name]

    def filled(self, fields: list[Field]) -> list[Field]:
        """Those that have values, if any has."""
        if len(fields) < 2 or fields[0].given_as:
            return fields
        return [field for field in fields if self.names(field)] or fields

    def median(self, field: Field) -> float:
        numbers = self.columns[field.place].plain_numbers(optional=True)
        return np.nan if numbers is None or np.isnan(numbers).all() else float(np.nanmedian(numbers))

    def meeting(self, ids: list[Field]) -> list[Field]:
        """Those that share names with the ids of another side or rank, if any does. A neighbour serves sooner or later."""
        if len(ids) < 2 or ids[0].given_as:
            return ids
        places = {field.meaning[2:4] for field in ids}
        is_serving = any(side in ("", SERVING) and not rank for side, rank in places)
        others = [field for field in self.of(*_IDS) if field.meaning[2:4] not in places]
        theirs = {name for field in others if is_serving or not field.meaning.rank for name in self.names(field)}
        has_local = any(field.quantity != "cell" for field in ids)

        def meets(field: Field) -> bool:
            shared = len(theirs.intersection(names := self.names(field)))
            # A sector's number may equal a neighbour's PCI by chance.
            return shared > max(1, len(names) / 2) if has_local and field.quantity == "cell" else shared > 0

        return list(filter(meets, ids)) or ids

    def is_copied(self, group: Group) -> bool:
        """Whether the rows of a scan all have one level, whatever their cell."""
        assert group.cell
        columns = (self.columns[field.place] for field in (self.time(), group.cell, group.level))
        same_time, same_cell, same_level = (np.diff(column.codes) == 0 for column in columns)
        compared = same_level[same_time & ~same_cell]
        return len(compared) >= 10 and bool(compared.all())

    def time(self) -> Field:
        return (self.of("time") or self.of("date"))[0]

    def rival_of(self, fields: list[Field], role: str) -> Field | None:
        """Return a field that is as good as the best, and says something else."""
        best, *others = self.filled(fields)
        for other in others:
            is_as_good = other.meaning == best.meaning
            is_repeated = key_of(other.heading) == key_of(best.heading) and role == "rsrp"
            if is_repeated and abs(self.median(other) - self.median(best)) <= _SAME_LEVEL_DB:
                continue
            if is_as_good and not self.columns[other.place].array.equals(self.columns[best.place].array):
                return other
        return None

    def only(self, candidates: list[list[Field]], role: str) -> list[Field]:
        """Return the best of each list. If any has a rival, the advice settles them all at once."""
        best = [self.filled(fields)[0] for fields in candidates]
        in_doubt = {
            field: rival
            for field, fields in zip(best, candidates, strict=True)
            if (rival := self.rival_of(fields, role))
        }
        if not in_doubt:
            return best
        field, rival = next(iter(in_doubt.items()))
        chosen = ",".join(f"{_role_of(one, role)}:{_quoted(one.heading)}" for one in in_doubt)
        has_given = any(one.given_as for one in self.fields)
        advice = f"by adding {chosen} to env.columns" if has_given else f"as env.columns={{{chosen}}}"
        raise InputError(
            f"{self.path}: both {field.heading} and {rival.heading} may be the {role}. Choose one, {advice}."
        )

    def partners(self, level: Field, *quantities: str) -> list[Field]:
        """The columns that speak of the same cell as the level. Those that name the same side come alone, if any do."""
        _, _, side, rank, technology = level.meaning
        fields = [field for field in self.of(*quantities) if field.meaning.rank == rank]
        fields = [field for field in fields if not technology or field.meaning.technology in ("", technology)]
        fields.sort(key=lambda field: (not field.given_as, field.meaning.technology != technology))
        if same_side := [field for field in fields if field.meaning.side == side]:
            return same_side
        return [field for field in fields if rank or {side, field.meaning.side} == {"", SERVING}]

    def of_the_row(self, level: Field, quantity: str) -> list[Field]:
        """Its partners, or else the serving cell's."""
        as_serving = level._replace(meaning=level.meaning._replace(side=SERVING, rank=""))
        return self.partners(level, quantity) or self.partners(as_serving, quantity)

    def is_numeric(self, field: Field) -> bool:
        return all(re.fullmatch(r"[\d.,]+", name) for name in self.names(field))

    def carrier(self, level: Field) -> Field | None:
        def preference(field: Field) -> tuple[bool, ...]:
            return not field.given_as, self.wanted_carrier not in self.names(field), not self.is_numeric(field)

        return min(self.filled(self.of_the_row(level, "carrier")), key=preference, default=None)

    def first_that(self, fields: list[Field], fits: Callable[[list[str]], bool]) -> Field | None:
        return next((field for field in fields if fits(self.names(field))), None)

    def names_technologies(self, field: Field) -> bool:
        names = self.names(field)
        return 2 * sum(bool(technology_in(field, name)) for name in names) > len(names)

    def group(self, level: Field, ids: list[Field]) -> Group:
        kinds = self.of_the_row(level, "kind")
        kind = next(filter(self.names_technologies, kinds), None)
        kind = next((field for field in kinds if field.given_as and not self.is_a_flag(field)), kind)
        if not ids:
            return Group(level, None, None, self.carrier(level), kind)
        ids = [field for field in ids if not self.is_a_flag(field)] or ids
        meeting = self.meeting(self.filled(ids))
        local = [field for field in meeting if field.quantity != "cell"]
        cell = ids[0] if ids[0].given_as else self.only([local or meeting], "cell")[0]
        if "bsic" in words_of(cell.heading) and not cell.given_as and (channel := self.carrier(level)):
            return Group(level, cell, technology="GSM", channel=channel)
        others = [field for field in self.filled(ids) if field.quantity == "cell" and local and not cell.given_as]
        technology = level.meaning.technology or cell.meaning.technology
        return Group(level, cell, next(iter(others), None), self.carrier(level), kind, technology)

    def is_a_flag(self, field: Field) -> bool:
        """Whether it marks the serving cell's rows."""
        names = self.names(field)
        if field.quantity == "kind":
            has_other_codes = any(name.isdecimal() and int(name) > 2 for name in names)
            return any(map(says_serving, names)) and not has_other_codes and names != ["1"]
        if field.meaning.side != SERVING or not names or not all(map(is_flag, names)):
            return False
        plain_ids = [other for other in self.of(*_IDS) if not other.meaning.side]
        cells_are_0_and_1 = bool(plain_ids) and set(self.names(plain_ids[0])) == {"0", "1"}
        return field.quantity == "flag" or (bool(plain_ids) and not cells_are_0_and_1)

    def groups_with_ids(self) -> list[Group]:
        by_cell: dict[tuple[str, ...], list[Field]] = {}
        for level in self.of("level"):
            if self.partners(level, *_IDS):
                by_cell.setdefault(level.meaning[2:], []).append(level)
        if any(of_cell[0].given_as and place[:2] == ("", "") for place, of_cell in by_cell.items()):
            # A level that is given without a side stands in for those whose headings name the serving cell.
            by_cell = {
                place: of_cell
                for place, of_cell in by_cell.items()
                if place[:2] != (SERVING, "") or of_cell[0].given_as
            }
        levels = self.only(list(by_cell.values()), "rsrp")
        if any(level.given_as and not level.meaning.side for level in levels):
            levels = [level for level in levels if level.given_as or level.meaning.rank]
        groups = [self.group(level, self.partners(level, *_IDS)) for level in levels]

        def is_rssi(group: Group) -> bool:
            is_wifi = group.cell is not None and group.cell.quantity == "bssid"
            return group.level.meaning.preference >= RSSI_PREFERENCE and not is_wifi

        groups = [group for group in groups if not is_rssi(group)] or groups
        has_neighbours = any(
            group.level.meaning.rank or group.level.meaning.side not in ("", SERVING) for group in groups
        )
        if groups[1:] and not has_neighbours:
            groups = [group for group in groups if group.level.given_as or not self.is_copied(group)] or groups
        groups = [group._replace(serves=self._serves(group, has_neighbours)) for group in _with_technologies(groups)]
        return self._without_stray_serving(groups)

    def _without_stray_serving(self, groups: list[Group]) -> list[Group]:
        """Of several sets of columns for one technology's serving cell, those whose ids are of the neighbours' kind."""
        heard = {name for group in groups if group.cell and not group.serves for name in self.names(group.cell)}
        serving = [group for group in groups if group.serves]
        met = [group for group in serving if group.cell and not heard.isdisjoint(self.names(group.cell))]
        technologies = {group.technology for group in met}
        return [group for group in groups if not group.serves or group in met or group.technology not in technologies]

    def _serves(self, group: Group, has_neighbours: bool) -> bool:
        assert group.cell
        sides = {group.level.meaning.side, group.cell.meaning.side}
        return SERVING in sides or (has_neighbours and sides == {""} and not group.level.meaning.rank)

    def serving(self, groups: list[Group], name: str) -> dict[str, Field]:
        """A column that flags the serving cell's rows, or one that names it."""
        if any(group.serves for group in groups):
            return {}
        sided = [field for field in self.of("flag", *_IDS) if field.meaning.side == SERVING and not field.meaning.rank]
        fields = sorted(sided + self.of("kind"), key=lambda field: not field.given_as)
        flags = [field for field in fields if name == BY_ROW and self.is_a_flag(field)]
        if flags:
            return {
                "serving": max(flags, key=lambda flag: bool(flag.given_as) or any(map(says_serving, self.names(flag))))
            }
        if name == BY_ROW and (flags := self.of("neighbouring")) and all(map(is_flag, self.names(flags[0]))):
            return {"neighbouring": flags[0]}
        cells = {
            name
            for group in groups
            for name in (self.names(group.cell) if group.cell else [known_name(group.level.cell)])
        }
        named = self.first_that(sided, lambda names: not cells.isdisjoint(names))
        return {"serving_cell": named} if named else {}

    def of_rows(self, groups: list[Group]) -> dict[str, Field]:
        found = {quantity: fields[0] for quantity in _PLACES if (fields := self.filled(self.of(quantity)))}
        if "x" in found and found["x"].given_as:
            found = {role: field for role, field in found.items() if role in ("x", "y", "height")}
        dates = self.of("date")
        found["time"] = self.time()
        if dates and dates[0] is not found["time"]:
            found["date"] = dates[0]
        carriers = [group.carrier for group in groups]
        in_words = [
            field for field in self.of("carrier") if "carrier" in key_of(field.heading) and field not in carriers
        ]
        operators = self.of("operator") + [field for field in in_words if not self.is_numeric(field)]
        for role, fields in (("operator", operators), ("sim", self.of("sim"))):
            if field := self.first_that(fields, lambda names: bool(names) and not all(map(technology_of, names))):
                found[role] = field
        users = [field for field in self.of("user", "drive", "rnti") if field.given_as]
        users = (
            users
            or [field for field in self.of("user") if self.names(field)]
            or self.of("drive")[:1] + self.of("rnti")[:1]
        )
        return found | {f"user {number}": field for number, field in enumerate(users)}

    def are_sorted(self, levels: list[Field]) -> bool:
        names = [known_name(level.cell) for level in levels]
        in_turn = names in ([str(first + rank) for rank in range(len(names))] for first in (0, 1))
        columns = [self.columns[level.place].plain_numbers(optional=True) for level in levels] if in_turn else []
        numbers = [column for column in columns if column is not None]
        return len(numbers) > 1 and not levels[0].given_as and not (np.diff(numbers, axis=0) > 0).any()


def _role_of(field: Field, role: str) -> str:
    """Return the key of ``env.columns`` that gives a column the side and the rank that its heading has."""
    side, rank = field.meaning.side, field.meaning.rank
    return "_".join(filter(None, ["" if side == SERVING else side, rank.replace(".", "_"), role]))


def _quoted(heading: str) -> str:
    return heading if re.fullmatch(r"[A-Za-z_]\w*", heading, re.ASCII) else f"'{heading}'"


def _with_technologies(groups: list[Group]) -> list[Group]:
    """A plain RSRP beside NR's own is LTE's. Otherwise, what some headings say of the technology holds for the rest."""
    named = {group.technology for group in groups} - {"", "WiFi"}
    places = {group.level.meaning[2:4] for group in groups if group.technology == "NR"}
    is_beside_nr = any(not group.technology and group.level.meaning[2:4] in places for group in groups)
    usual = "LTE" if is_beside_nr else named.pop() if len(named) == 1 else ""
    return [group if group.technology or group.kind else group._replace(technology=usual) for group in groups]


def layout_of(path: Path, fields: list[Field], columns: list[Column], wanted_carrier: str | None = None) -> Layout:
    """``columns`` are the first rows' values. Of several columns of carriers, one that has the wanted one is taken."""
    chooser = _Chooser(path, fields, columns, wanted_carrier)
    by_heading = [field for field in fields if field.cell is not None]
    by_heading = [field for field in by_heading if field.given_as] or by_heading
    ids = [cell for level in chooser.of("level") for cell in chooser.partners(level, *_IDS)]
    if by_heading and all(cell.meaning.side == SERVING for cell in ids):
        unnumbered = [level._replace(meaning=Meaning("level")) for level in by_heading]
        shared = chooser.group(unnumbered[0], [])
        name, groups = BY_COLUMN, [shared._replace(level=level) for level in unnumbered]
    else:
        groups = chooser.groups_with_ids()
        is_by_rank = any(group.level.meaning.rank or group.serves for group in groups)
        name = BY_RANK if is_by_rank else BY_ROW
    if not groups:
        lacks, role = ("names no cell", "cell") if chooser.of("level") else ("has no RSRP", "rsrp")
        headings = ", ".join(field.heading for field in fields)[:200]
        raise OtherFile(
            f"{path}: it {lacks}. Its columns are {headings}. Name one, as env.columns={{{role}:HEADING}}.",
            f"it {lacks}",
        )
    may_be_ranks = name == BY_COLUMN and chooser.are_sorted(by_heading)
    serving = chooser.serving(groups, name)
    layout = Layout(name, groups, chooser.of_rows(groups) | serving, may_be_ranks)
    layout.accuracy_m = next(map(chooser.median, chooser.of("accuracy")), 0.0)
    if not (serving or any(group.serves for group in groups)):
        named = (field for field in chooser.of(*_IDS) if field.meaning.side == SERVING and chooser.names(field))
        layout.unmatched_serving = next((field.heading for field in named), "")
    return layout
