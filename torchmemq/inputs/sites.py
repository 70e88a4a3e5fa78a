"""Base stations from a CSV file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.inputs.caching import file_reader
from torchmemq.inputs.places import DEGREES, PLACE_NEEDS, PLACE_ROLES, Centre, place_roles, to_metres
from torchmemq.inputs.table import Dialect, Table
from torchmemq.settings.errors import InputError

MAX_SITES = 5000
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


@file_reader(max_bytes=20 * 10**6)
def read_sites(path: Path, dialect: Dialect) -> Sites:
    table = Table(path, _ROLES, PLACE_NEEDS, dialect)
    if len(table.lines) > MAX_SITES:
        raise InputError(
            f"{path}: it has {len(table.lines):,} sites, and the limit is {MAX_SITES:,}. Keep one district."
        )
    reach = [role for role in ("radius", "radius_km") if role in table.cells][:1]
    numbers = table.numbers([*place_roles(table), *reach], small=(*DEGREES, "radius_km"))
    position_m, centre = to_metres(table, numbers)
    radius_m = None
    for role in reach:
        radius_m = numbers[role] * (1000 if role == "radius_km" else 1)
        if (radius_m <= 0).any():
            raise table.fault(int(radius_m.argmin()), role, "Give a radius above 0, or remove the row.")
    names = [" ".join(name.split()) for name in table.cells.get("name", [""] * len(position_m))]
    return Sites(position_m, radius_m, [name or str(index) for index, name in enumerate(names)], centre)
