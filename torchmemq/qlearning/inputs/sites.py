"""Base stations from a file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.caching import file_reader
from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.names import key_of, name_of
from torchmemq.core.inputs.places import (
    DEGREES,
    PLACE_NEEDS,
    PLACE_ROLES,
    Centre,
    place_roles,
    project,
    split_position,
    to_metres,
)
from torchmemq.core.inputs.table import MAX_BYTES, Table
from torchmemq.core.settings.errors import InputError

MAX_SITES = 5000
HOW_TO_CROP = (
    "Keep one district with env.within_m=500 and env.centre=[LATITUDE,LONGITUDE], or some rows with env.where."
)
_ROLES = PLACE_ROLES | {
    "radius": ("radius", "radiusm", "range", "rangem", "coverageradius", "coverageradiusm"),
    "radius_km": ("radiuskm", "rangekm"),
    "name": ("name", "sitename", "stationname", "site", "station", "label", "siteid", "id", "cell", "cellid"),
}


class Sites(NamedTuple):
    position_m: NDArray[np.float64]
    radius_m: NDArray[np.float64] | None
    names: list[str]
    centre: Centre | None
    """Of the projection, if the file has degrees."""


class Selection(NamedTuple):
    """A selection says which rows are sites, and what is needed of them."""

    where: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Headings, each with the values that it may have."""
    centre: tuple[float, float] | None = None
    within_m: float | None = None
    radii: bool = True


EVERY_ROW = Selection()


def _filter(table: Table, heading: str, values: tuple[str, ...]) -> None:
    if (cells := table.cells.get(f"where {heading}")) is None:
        raise InputError(
            f"env.where: {table.path} has no column {heading}. It has {', '.join(table.all_headings)[:200]}."
        )
    wanted = {name_of(value).casefold() for value in values}
    matches = {cell: name_of(cell).casefold() in wanted for cell in dict.fromkeys(cells)}
    if not any(matches.values()):
        raise InputError(
            f"env.where: no site left in {table.path} has {heading}={values[0]}. They have {', '.join(matches)[:200]}."
        )
    table.keep([matches[cell] for cell in cells])


def _crop(table: Table, centre: tuple[float, float] | None, within_m: float) -> None:
    roles = place_roles(table)
    first, second = table.numbers(roles, small=DEGREES).values()
    centre = centre or (float(np.median(first)), float(np.median(second)))
    if roles == DEGREES and abs(centre[0]) > 90:
        raise InputError(f"env.centre={list(centre)}: the latitude comes first, and is within ±90°. Swap the two.")
    metres = project(first, second, Centre(*centre)) if roles == DEGREES else np.stack([first, second], -1) - centre
    if not (near := (reach_m := np.hypot(*metres.T)) <= within_m).any():
        raise InputError(
            f"env.within_m={within_m:g}: the nearest site is {reach_m.min():,.0f} m from {list(centre)}. "
            f"Raise it, or give env.centre as {' and '.join(roles)}."
        )
    table.keep(near)


@file_reader(MAX_BYTES)
def read_sites(path: Path, dialect: Dialect, selection: Selection = EVERY_ROW) -> Sites:
    roles = _ROLES | {f"where {heading}": (key_of(heading),) for heading, _ in selection.where}
    table = Table(path, roles, PLACE_NEEDS, dialect, wanted="x and y, or latitude and longitude")
    for heading, values in selection.where:
        _filter(table, heading, values)
    split_position(table)
    if selection.within_m:
        _crop(table, selection.centre, selection.within_m)
    if len(table.lines) > MAX_SITES:
        raise InputError(f"{path}: it has {len(table.lines):,} sites, and the limit is {MAX_SITES:,}. {HOW_TO_CROP}")
    reach = [role for role in ("radius", "radius_km") if role in table.cells][: int(selection.radii)]
    numbers = table.numbers([*place_roles(table), *reach], small=(*DEGREES, "radius_km"))
    position_m, centre = to_metres(table, numbers)
    radius_m = None
    for role in reach:
        radius_m = numbers[role] * (1000 if role == "radius_km" else 1)
        if (radius_m <= 0).any():
            raise table.fault(
                int(radius_m.argmin()), role, "Give a radius above 0, remove the row, or set env.radius_m for all."
            )
    names = [" ".join(name.split()) for name in table.cells.get("name", [""] * len(position_m))]
    return Sites(position_m, radius_m, [name or str(index) for index, name in enumerate(names)], centre)
