"""GeoJSON that a GIS opens: flat fields, and no metres that pass for degrees."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchmemq.core.storage.files import FORMAT, write_bytes

_LOCAL_METRES = {"type": "name", "properties": {"name": 'LOCAL_CS["local metres",UNIT["metre",1]]'}}


def feature(shape: str, coordinates: Any, properties: Mapping[str, Any]) -> dict[str, Any]:
    return {"type": "Feature", "geometry": {"type": shape, "coordinates": coordinates}, "properties": properties}


def write_map(path: Path, features: Sequence[Mapping[str, Any]], *, degrees: bool) -> None:
    """A file in metres names a local system of coordinates, or GDAL would take them for degrees."""
    about = {"units": "degrees"} if degrees else {"units": "metres", "crs": _LOCAL_METRES}
    text = json.dumps({"type": "FeatureCollection", "format": FORMAT, **about, "features": features})
    write_bytes(path, text.replace("<", "\\u003c").encode())
