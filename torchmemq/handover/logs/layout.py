"""The columns of a log with their meanings, and the layouts that they form.

All three layouts are read as *groups* of columns, each of which reports one cell in a row: one group where a row is a
cell, one for each rank where a row is a scan, and one for each cell where the heading names it.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchmemq.core.inputs.names import key_of
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.logs.headings import (
    Meaning,
    cell_in,
    meaning_of,
    technology_of,
)
from torchmemq.handover.logs.values import known_name

BY_ROW, BY_RANK, BY_COLUMN = "a row for each cell", "a row for each scan", "a column for each cell"
ROLES = (
    "time, date, cell, rsrp, carrier, technology, operator, sim, user, serving, serving_cell, neighbour_cell, "
    "neighbour_rsrp, neighbour_carrier, lat, lon, x, y, lat_lon, lon_lat, height and ignore"
)
_GIVEN = -1000
"""The preference of a column that ``env.columns`` names."""
_ANDROIDS_TYPES = {"GSM": (1, 2, 16), "UMTS": (3, 8, 9, 10, 15), "LTE": (13, 19), "NR": (20,), "WiFi": (18,)}
"""The values of TelephonyManager's ``NETWORK_TYPE_…``."""


class Field(NamedTuple):
    """One column of the file."""

    place: int
    heading: str
    meaning: Meaning
    cell: str | None
    """Whose levels it would hold, if there were a column for each cell."""
    given_as: str = ""

    @property
    def quantity(self) -> str:
        return self.meaning.quantity


class Group(NamedTuple):
    level: Field
    cell: Field | None = None
    """``None`` where the level's heading names the cell."""
    global_id: Field | None = None
    carrier: Field | None = None
    kind: Field | None = None
    """The column that names the technology, if the headings do not."""
    technology: str = ""
    serves: bool = False
    channel: Field | None = None
    """In GSM, where the channel is a part of a cell's name."""


@dataclass
class Layout:
    name: str
    groups: list[Group]
    fields: dict[str, Field]
    """What holds for a whole row, by role."""
    may_be_ranks: bool = False
    """Whether columns that are taken for cells are numbered in turn, and always in order of strength."""
    accuracy_m: float = 0.0
    """Of the usual fix, if the log gives it."""
    unmatched_serving: str = ""
    """The heading of a serving cell's id that matches no cell."""

    def described(self) -> dict[str, str]:
        """The headings by role, in words."""
        found: dict[str, list[str]] = {role.partition(" ")[0]: [] for role in self.fields}
        for role, field in self.fields.items():
            found[role.partition(" ")[0]].append(field.heading)
        for group in self.groups:
            prefix = "" if self.name != BY_RANK else "serving_" if group.serves else "neighbour_"
            roles = {"cell": group.cell, "rsrp": group.level, "carrier": group.carrier, "technology": group.kind}
            for role, used in (roles | {"global id": group.global_id}).items():
                if used and used.heading not in found.setdefault(prefix + role, []):
                    found[prefix + role].append(used.heading)
        return {role: f"{names[0]}, and the like" if names[2:] else ", ".join(names) for role, names in found.items()}


def technology_in(field: Field, value: str) -> str:
    if "networktype" in key_of(field.heading) and value.isdecimal() and not field.given_as:
        return next((name for name, numbers in _ANDROIDS_TYPES.items() if int(value) in numbers), "")
    return technology_of(value)


def _is_ignored(role: str) -> bool:
    return key_of(role).startswith(("ignore", "other"))


def check_roles(renamed: Iterable[tuple[str, str]]) -> None:
    for role, _ in renamed:
        if not (meaning_of(role).quantity or cell_in(role) or _is_ignored(role)):
            raise InputError(f"env.columns: there is no role {role}. The roles are {ROLES}.")


def _field(place: int, heading: str, renamed: Sequence[tuple[str, str]]) -> Field:
    """In ``env.columns``, a star stands for the rank, or for the cell."""
    for role, pattern in renamed:
        starred = re.fullmatch("(.+)".join(map(re.escape, pattern.split("*", 1))), heading, re.I)
        if starred or ("*" not in pattern and key_of(pattern) == key_of(heading)):
            if _is_ignored(role):
                return Field(place, heading, Meaning(), None, pattern)
            meaning = meaning_of(role)._replace(preference=_GIVEN)
            if not (starred and starred.groups()):
                return Field(place, heading, meaning, cell_in(role), pattern)
            cell = starred[1] if meaning.quantity == "level" and not meaning.side else None
            return Field(place, heading, meaning._replace(rank=known_name(starred[1])), cell, pattern)
    return Field(place, heading, meaning_of(heading), cell_in(heading))


def fields_of(headings: Sequence[str], renamed: Sequence[tuple[str, str]]) -> list[Field]:
    return [_field(place, heading, renamed) for place, heading in enumerate(headings)]


def has_time(fields: Sequence[Field]) -> bool:
    return any(field.quantity in ("time", "date") for field in fields)


def has_levels(fields: Sequence[Field]) -> bool:
    return any(field.quantity == "level" or field.cell for field in fields)
