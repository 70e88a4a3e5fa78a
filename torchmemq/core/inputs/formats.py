"""Any file of rows as CSV text or as a typed table, for one reader. The format is known by content, not by name."""

import csv
import io
import json
import re
import struct
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from torchmemq.core.inputs.column import Column
from torchmemq.core.inputs.columnar import READERS, typed
from torchmemq.core.inputs.text import decoded, read_content, too_large
from torchmemq.core.settings.errors import InputError, OtherFile, missing_extra

MAX_CONVERTED_BYTES = 200 * 10**6
"""For the formats that are held in memory many times over while they are converted."""
SUFFIXES = (".csv", ".tsv", ".txt", ".log", ".geojson", ".gpx", ".kml", ".kmz", ".xlsx", ".xml")
TRACE_SUFFIXES = (".plt", ".movements")
COLUMNAR_SUFFIXES = (".parquet", ".pq", ".arrow", ".feather", ".jsonl", ".ndjson", ".json", ".mat")
_COLUMNAR = {b"PAR1": "Parquet", b"ARROW1": "Arrow", b"\xff\xff\xff\xff": "Arrow", b"MATLAB 5": "MATLAB"}
_JSON_LINES = re.compile(r"\s*\{[^\n]*\}[ \t\r]*\n\s*\{")
_FEATURE_LINES = re.compile(r'\s*\{(?=[^\n]*"type"\s*:\s*"Feature")[^\n]*\}[ \t\r]*\n\s*\{')
_OTHERS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook or another Office file",
    b"%PDF": "a PDF document",
    b"SQLite format 3": "a GeoPackage or another SQLite database",
    b"\x00\x00\x27\x0a": "a shapefile",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 7": "a MATLAB file of version 7.3",
    b"\x93NUMPY": "a NumPy array",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"\x1f\x8b": "an archive within an archive",
}
_ROOT = re.compile(r"\s*(?:(?:<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*>)\s*)*<(?:\w+:)?([\w-]+)[\s>/]", re.S | re.I)
_GEOLIFE = re.compile(r"[^\n]*\nWGS 84\s*\n(?:[^\n]*\n){4}(?=(?:[-+\d.]+,){5}[\d/-]+,[\d:]+\s)")
_POSITION = re.compile(r"(site)?(lat|latitude|lon|lng|long|longitude)(deg)?")


class Sheet(NamedTuple):
    text: str
    name: str = ""
    unit: str = "line"
    """What errors call a line of the text. Features and records are counted from the line after the header."""
    table: Any = None
    """An Arrow table with all the rows. The text then has only its names, and a few rows in case the header is there."""


def _of_table(given: Any) -> list[Sheet]:
    table = typed(given)
    is_text = all(kind == "string" for kind in map(str, table.schema.types))
    first_rows = zip(*map(Column, table[: 5 * is_text].columns), strict=True)
    return [Sheet(_as_csv([table.column_names, *first_rows]), unit="record", table=table)]


def _other(path: Path, kind: str) -> OtherFile:
    way_out = "Save it as CSV, Parquet, xlsx, GeoJSON, KML or GPX."
    return OtherFile(f"{path}: this is {kind}, which is not read. {way_out}", f"it is {kind}")


def _columnar(path: Path, kind: str, content: bytes, max_bytes: int) -> list[Sheet]:
    try:
        return _of_table(READERS[kind](content, max_bytes))
    except MemoryError:
        raise too_large(path, max_bytes) from None
    except Exception as error:  # SciPy has no one kind of error for a broken file.
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: it is no whole {kind} file ({cause}). Export it again.") from None


def sheets_in_memory(name: Path, table: Any) -> list[Sheet]:
    """From a table of pandas, Polars or Arrow."""
    try:
        return _of_table(table)
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{name}: it is no table ({cause}). Give a path, or a pandas, Polars or Arrow table."
        ) from None


def _as_csv(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        ["" if cell is None or cell != cell else " ".join(str(cell).split()) for cell in row] for row in rows
    )
    return text.getvalue()


def _of_records(records: list[dict[str, Any]], unit: str) -> list[Sheet]:
    header = list(dict.fromkeys(name for record in records for name in record))
    return [Sheet(_as_csv([header, *([record.get(name) for name in header] for record in records)]), unit=unit)]


@contextmanager
def _opened(path: Path, content: bytes, suffix: str) -> Iterator[tuple[Any, Path]]:
    """GDAL is shown a copy that stands alone, so it reads no neighbouring file, and never takes a name for an address."""
    try:
        import pyogrio
    except ImportError:
        raise missing_extra(f"Reading {path.name}", "pyogrio", "sites") from None
    if b"OGRVRT" in content[: 2**16].upper():
        raise _other(path, "a list of other sources for GDAL")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (copy := Path(folder, f"file.{suffix}")).write_bytes(content)
        try:
            yield pyogrio, copy
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
            cause = " ".join(str(error).replace(str(copy), path.name).split()).split("; It might help")[0]
            raise InputError(f"{path}: it is no whole {suffix} file ({cause[:200]}). Export it again.") from None


def _point(path: Path, number: int, shape: bytes | None) -> tuple[Any, ...]:
    """x and y from well-known binary."""
    if shape is None:
        return None, None
    order = "<" if shape[0] else ">"
    kind, count = struct.unpack_from(order + "II", shape, 1)
    if kind == 4 and count == 1:
        return _point(path, number, shape[9:])
    if kind != 1:
        raise OtherFile(f"{path}, feature {number}: it is no single point. Keep only points.", "it has lines or areas")
    return struct.unpack_from(order + "dd", shape, 5)


def _features(path: Path, content: bytes, suffix: str, layers: tuple[str, ...] = ()) -> list[dict[str, Any]]:
    """The points of all layers, with their properties. The geometry wins over properties that name a position."""
    records: list[dict[str, Any]] = []
    with _opened(path, content, suffix) as (pyogrio, copy):
        for layer in layers or range(len(pyogrio.list_layers(copy))):
            about, _, shapes, fields = pyogrio.raw.read(copy, layer=layer, force_2d=True, datetime_as_string=True)
            points = [_point(path, len(records) + n + 1, own) for n, own in enumerate(() if shapes is None else shapes)]
            if about["crs"] not in (None, "EPSG:4326", "EPSG:4979"):
                from pyproj import Transformer

                to_degrees = Transformer.from_crs(about["crs"], "EPSG:4326", always_xy=True).transform
                points = [own if own[0] is None else to_degrees(*own) for own in points]
            columns = {
                name: [json.dumps(own.tolist()) if hasattr(own, "tolist") else own for own in values.tolist()]
                for name, values in zip(about["fields"], fields, strict=True)
                if not _POSITION.fullmatch(re.sub(r"[\W_]", "", name.casefold()))
            }
            for n, (longitude, latitude) in enumerate(points):
                given = {name: own[n] for name, own in columns.items() if own[n] not in (None, "") and own[n] == own[n]}
                records.append(given | {"longitude": longitude, "latitude": latitude})
    return records


def _check_known(path: Path, crs: str) -> None:
    """GDAL would take the coordinates of a system that it does not know for degrees."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        CRS.from_user_input(crs)
    except CRSError:
        raise InputError(
            f"{path}: its crs {crs[:80]} is unknown. Give its EPSG code, or export it in WGS 84."
        ) from None


def _geojson(path: Path, text: str) -> list[Sheet]:
    def check(member: dict[str, Any]) -> Any:
        for own in (own for name, own in member.items() if name.lower() == "crs" and isinstance(own, dict)):
            if own.get("type") != "name" or not re.match(r"urn:|EPSG:", str(own.get("properties")), re.I):
                raise InputError(f"{path}: its crs points elsewhere. Name it, as EPSG:4326, or leave it out.")
            _check_known(path, own["properties"])
        # Only what these checks need is kept.
        return (
            member["name"]
            if member.keys() == {"name"}
            else {name: member.get(name) for name in ("type", "properties", "features")}
        )

    try:
        top = json.loads(text, object_hook=check)
    except (json.JSONDecodeError, RecursionError) as error:
        raise _other(path, f"JSON that is broken ({error})") from None
    if not isinstance(top, dict) or top["type"] not in ("FeatureCollection", "Feature"):
        raise _other(path, "JSON without GeoJSON's features")
    for number, own in enumerate(top["features"] if isinstance(top["features"], list) else (), 1):
        # GDAL would pass over it in silence.
        if not isinstance(own, dict) or own["type"] != "Feature":
            raise InputError(f'{path}, feature {number}: its type is not "Feature". Correct it, or remove it.')
    return _of_records(_features(path, text.encode(), "geojson"), "feature")


def _gpx(path: Path, content: bytes, moving: bool) -> list[Sheet]:
    records = _features(path, content, "gpx", ("track_points" if moving else "waypoints",))
    if not records:
        lacks = f"has no {'tracks' if moving else 'waypoints'}"
        raise OtherFile(f"{path}: this GPX file {lacks}. Give one that has.", f"it {lacks}")
    return _of_records(
        [own | {"user": own["track_fid"], "id": own["track_fid"]} for own in records] if moving else records, "point"
    )


def _sumo(path: Path, text: str) -> list[Sheet]:
    try:
        steps = ElementTree.fromstring(text).iter("timestep")
        return _of_records([own.attrib | {"time": step.get("time")} for step in steps for own in step], "record")
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: it is no whole file of SUMO's ({error}). Export it again.") from None


def _bonnmotion(path: Path, text: str) -> list[Sheet]:
    """A line for each mover, with the time, x and y of each waypoint, and under the heading #3D its height too."""
    width, rows = 4 if text.startswith("#3D") else 3, [["id", "time", "x", "y"]]
    for number, line in enumerate(text.splitlines(), 1):
        values = [] if line.startswith("#") else line.split()
        if len(values) % width:
            raise InputError(
                f"{path}, line {number}: its {len(values)} values are no waypoints of {width}. Complete it."
            )
        rows += ([f"{path.name} {number:06}", *values[first : first + 3]] for first in range(0, len(values), width))
    return [Sheet(_as_csv(rows), unit="waypoint")]


def _archive(path: Path, content: bytes, encoding: str | None, max_bytes: int, moving: bool) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            if sum(member.file_size for member in archive.infolist()) > max_bytes:
                raise too_large(path, max_bytes)
            if len(maps := [name for name in names if name.lower().endswith(".kml")]) == 1:
                return _of_text(path, decoded(path, archive.read(maps[0]), encoding), moving)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError):
        raise InputError(
            f"{path}: this is a workbook or an archive that is not whole. Restore it from a copy."
        ) from None
    if "xl/workbook.xml" not in names:
        raise _other(path, "an OpenDocument file" if "content.xml" in names else "a zip archive or a document")
    return _workbook(path, content)


def _workbook(path: Path, content: bytes) -> list[Sheet]:
    """Not through GDAL, which can drop a sheet's first row, and the time of a date."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise missing_extra(f"Reading {path.name}", "openpyxl", "sites") from None
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            closing(load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book,
        ):
            sheets = []
            for sheet in book.worksheets:
                # The size that a sheet states is often wrong.
                sheet.reset_dimensions()
                sheets.append(Sheet(_as_csv(sheet.iter_rows(values_only=True)), sheet.title, "row"))
            return sheets
    except (KeyError, ValueError, TypeError, SyntaxError, OSError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: it is no whole workbook ({error}). Save it again.") from None


def _of_text(path: Path, text: str, moving: bool) -> list[Sheet]:
    if path.name.lower().removesuffix(".gz").endswith(".movements"):
        return _bonnmotion(path, text)
    if preamble := _GEOLIFE.match(text[: 2**14]):
        return [Sheet("\n" * 5 + "latitude,longitude,zero,feet,days since 1899,date,time\n" + text[preamble.end() :])]
    root, is_json = _ROOT.match(text[: 2**14]), re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text[: 2**14])
    if not (is_json or (root and (text.lstrip().startswith(("<?", "<!")) or "</" in text[-200:]))):
        return [Sheet(text)]
    if len(text) > MAX_CONVERTED_BYTES:
        raise too_large(path, MAX_CONVERTED_BYTES)
    if not root and _FEATURE_LINES.match(text[: 2**20]):
        features = ",".join(line for line in text.split("\n") if line.strip())
        return _geojson(path, f'{{"type": "FeatureCollection", "features": [{features}]}}')
    if not root and _JSON_LINES.match(text[: 2**20]):
        return _columnar(path, "JSON Lines", text.encode(), MAX_CONVERTED_BYTES)
    if not root:
        return _geojson(path, text)
    kind, text = (
        root.group(1).lower(),
        re.sub(r"\A\s*<\?xml.*?\?>", '<?xml version="1.0" encoding="UTF-8"?>', text, flags=re.S),
    )
    if kind == "kml":
        return _of_records(_features(path, text.encode(), "kml"), "placemark")
    if kind in ("gpx", "fcd-export"):
        return _gpx(path, text.encode(), moving) if kind == "gpx" else _sumo(path, text)
    raise _other(path, "a web page" if kind == "html" else f"XML with the root <{kind[:40]}>")


def read_sheets(path: Path, encoding: str | None, max_bytes: int, *, moving: bool) -> list[Sheet]:
    """``moving`` asks for tracks, where a format also holds fixed points."""
    try:
        content = read_content(path, max_bytes)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if kind := next((kind for mark, kind in _COLUMNAR.items() if content.startswith(mark)), None):
        return _columnar(path, kind, content, max_bytes)
    if content.startswith(b"PK\x03\x04"):
        return _archive(path, content, encoding, min(max_bytes, MAX_CONVERTED_BYTES), moving)
    if kind := next((kind for mark, kind in _OTHERS.items() if content.startswith(mark)), None):
        raise _other(path, kind)
    declared = re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", content)
    text = decoded(path, content, encoding or (declared.group(1).decode() if declared else None))
    del content
    return _of_text(path, text.removeprefix("\ufeff"), moving)
