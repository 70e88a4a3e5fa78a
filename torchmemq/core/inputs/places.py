"""Positions in a table: metres as they are, or latitude and longitude on a local plane."""

import functools
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.column import Column
from torchmemq.core.inputs.table import Table
from torchmemq.core.inputs.times import TIME_HEADINGS
from torchmemq.core.settings.errors import InputError

MAX_REACH_M = 250_000
PLACE_ROLES = {
    "x": ("x", "xm", "xmetres", "xmeters", "easting", "posx", "xcoord"),
    "y": ("y", "ym", "ymetres", "ymeters", "northing", "posy", "ycoord"),
    "latitude": ("latitude", "lat", "latitudedeg", "latdeg", "sitelatitude", "sitelat"),
    "longitude": ("longitude", "lon", "lng", "long", "longitudedeg", "londeg", "sitelongitude", "sitelon"),
    "lat_lon": ("latlon", "latlng", "latlong", "latitudelongitude"),
    "lon_lat": ("lonlat", "lnglat", "longitudelatitude"),
    "position": ("position", "geometry", "geom", "wkt", "coordinates", "geopoint2d", "geopoint", "location"),
}
TRACE_ROLES = PLACE_ROLES | {
    "time": TIME_HEADINGS,
    "date": ("date", "day"),
    "id": ("id", "user", "userid", "ue", "ueid", "tx", "node", "nodeid", "device", "deviceid", "vehicle", "vehicleid", "name"),
}  # fmt: skip
"""The columns that say who was where, and when."""
_IN_ONE = ("lat_lon", "lon_lat", "position")
PLACE_NEEDS = (*((role,) for role in _IN_ONE), ("x", "y"), ("latitude", "longitude"))
_DECIMAL = r"[-+]?\d+(?:\.\d+)?"
DEGREES = ("latitude", "longitude")


class Centre(NamedTuple):
    latitude: float
    longitude: float


def _degrees_in(cell: str, role: str) -> list[str] | None:
    """Latitude and longitude: labelled, as well-known text, or a bare pair in the order that the role names."""
    labelled = [
        re.search(rf"\b{name}\w*[\"']?\s*[:=]\s*[\"']?({_DECIMAL})", cell, re.I) for name in ("lat", "l(?:on|ng)")
    ]
    if all(labelled):
        return [own.group(1) for own in labelled if own]
    if point := re.fullmatch(
        rf"(?:SRID=4326;)?POINT ?Z? ?\( ?({_DECIMAL}) ({_DECIMAL})(?: {_DECIMAL})? ?\)", cell, re.I
    ):
        return [point.group(2), point.group(1)]
    pair = re.fullmatch(rf"[\[(]? ?({_DECIMAL})(?: ?[,;] ?| )({_DECIMAL}) ?[\])]?", cell)
    return list(pair.groups())[:: 1 if role == "lat_lon" else -1] if pair and role != "position" else None


def split_position(table: Table, *, optional: bool = False) -> None:
    """Where one column holds the whole position, give the table its two. An ``optional`` one may be blank."""
    role = next((own for own in _IN_ONE if own in table.cells), None)
    if role is None or any(all(own in table.cells for own in needed) for needed in PLACE_NEEDS[-2:]):
        return
    pairs = [_degrees_in(cell, role) if cell else ["", ""] for cell in table.cells[role]]
    if optional and not any(re.search(r"\d\.\d", cell) for cell in table.cells[role]):
        return
    if None in pairs:
        heading = table.headings[role]
        way_out = f"If it is latitude and then longitude, set env.columns={{lat_lon:{heading}}}; for the other order, lon_lat."
        raise table.fault(pairs.index(None), role, f"The columns are {', '.join(table.all_headings)[:200]}. {way_out}")
    for place, name in enumerate(DEGREES):
        table.cells[name] = Column([pair[place] for pair in pairs if pair])
        table.headings[name] = table.headings[role]


def place_roles(table: Table) -> tuple[str, str]:
    """Degrees are taken where a file has both kinds: they leave no doubt about the unit."""
    return DEGREES if all(role in table.cells for role in DEGREES) else ("x", "y")


def to_metres(
    table: Table, numbers: dict[str, NDArray[np.float64]], centre: Centre | None = None
) -> tuple[NDArray[np.float64], Centre | None]:
    """``[row, 2]``, east and north, and the centre of the projection: the given one, or else the middle row's."""
    roles = place_roles(table)
    first, second = (numbers[role] for role in roles)
    if roles == DEGREES:
        for role, limit in zip(DEGREES, (90, 360), strict=True):
            if (beyond := np.abs(numbers[role]) > limit).any():
                hint = "Are latitude and longitude swapped?" if limit == 90 else "Give degrees."
                raise table.fault(int(beyond.argmax()), role, f"That is beyond ±{limit}°. {hint}")
        centre = centre or Centre(*(float(np.quantile(own, 0.5, method="lower")) for own in (first, second)))
        metres, middle = project(first, second, centre), np.zeros(2)
    else:
        metres = np.stack([first, second], axis=-1)
        middle = np.median(metres, axis=0)
        if 0 < np.ptp(metres, axis=0).max() < 2 and np.abs(metres).max() <= 180:
            raise InputError(
                f"{table.path}: x and y span less than 2 m. If they are degrees, name them longitude and latitude."
            )
    if (reach := np.hypot(*(metres - middle).T)).max() > MAX_REACH_M:
        hint = "Are latitude and longitude swapped there?" if roles == DEGREES else "Check the row."
        problem = (
            f"That is {reach.max() / 1000:,.0f} km from the middle of the sites; the limit is {MAX_REACH_M // 1000} km."
        )
        raise table.fault(int(reach.argmax()), roles[0], f"{problem} {hint}")
    return metres, centre if roles == DEGREES else None


def project(latitude: NDArray[np.float64], longitude: NDArray[np.float64], centre: Centre) -> NDArray[np.float64]:
    """``[point, 2]``: metres east and north of the centre."""
    return np.stack(plane_around(centre)(longitude.tolist(), latitude.tolist()), axis=-1)


@functools.lru_cache(maxsize=8)
def plane_around(centre: Centre) -> Any:
    from pyproj import Proj

    return Proj(proj="aeqd", lat_0=centre.latitude, lon_0=centre.longitude, ellps="WGS84")
