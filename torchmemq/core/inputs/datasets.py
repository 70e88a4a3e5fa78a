"""Files that are parts of one table: a Parquet data set, or a folder with a JSON file for each record."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from torchmemq.core.inputs.columnar import of_records
from torchmemq.core.inputs.formats import Sheet, read_sheets, sheets_in_memory
from torchmemq.core.settings.errors import InputError

MAX_RECORD_BYTES = 10**6
_PARTITION, _SPARKS_PART = re.compile(r"([^=]+)=(.*)"), re.compile(r"part-\d{5}\b")
_PARQUET = (".parquet", ".pq")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def _record_in(path: Path) -> dict[str, Any] | None:
    """The file's one JSON object, if that holds a list and is no GeoJSON."""
    with suppress(OSError, ValueError, RecursionError), path.open("rb") as file:
        if file.peek(1)[:1] == b"{":
            record = json.loads(file.read(MAX_RECORD_BYTES))
            if record.keys().isdisjoint(("features", "geometry")) and any(
                isinstance(value, list) for value in record.values()
            ):
                return dict(record)
    return None


def _whole_of(path: Path, root: Path) -> Path:
    """The folder that stands for the file's table, or else the file. Nothing above ``root`` counts."""
    if path.suffix in _PARQUET:
        folder = path.parent
        while folder != root and _PARTITION.fullmatch(folder.name):
            folder = folder.parent
        return folder if folder != path.parent or _SPARKS_PART.match(path.name) else path
    return path.parent if _record_in(path) else path


def tables_among(paths: Sequence[Path], root: Path) -> dict[Path, list[Path]]:
    """The files of each table, by the path that names it."""
    tables: dict[Path, list[Path]] = {}
    for path in paths:
        tables.setdefault(_whole_of(path, root), []).append(path)
    # A lone JSON file is more likely a note on the logs.
    lone = {whole: parts[0] for whole, parts in tables.items() if not parts[1:] and parts[0].suffix not in _PARQUET}
    return {lone.get(whole, whole): parts for whole, parts in tables.items()}


def sheets_of_parts(folder: Path, parts: Sequence[Path], max_bytes: int) -> list[Sheet]:
    """A folder ``NAME=VALUE`` gives its files a column."""
    tables, records = [], []
    for path in parts:
        if record := _record_in(path):
            records.append(record)
            continue
        table = read_sheets(path, None, max_bytes, moving=True)[0].table
        if table is None:
            raise InputError(f"{path}: it is no Parquet file. Restore it, or remove it.")
        for name, _, value in (unquote(own).partition("=") for own in path.parent.relative_to(folder).parts):
            if name not in table.column_names:
                table = table.append_column(name, pa.repeat("" if value == _NO_VALUE else value, len(table)))
        tables.append(table)
    try:
        whole = pa.concat_tables(tables, promote_options="permissive") if tables else of_records(records)
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise InputError(f"{folder}: its files do not form one table ({error}). Give them the same columns.") from None
    return sheets_in_memory(folder, whole)
