"""Parquet, Arrow, JSON and MATLAB files, and tables in memory, as flat Arrow tables that keep their types."""

import io
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_WKB_POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("x", "<f8"), ("y", "<f8")])
_POINT_STARTS = (b"\x01\x01\x00\x00\x00", b"\x01\xe9\x03\x00\x00")
"""Well-known binary of a point, and of one with a height."""


def _parquet(content: bytes, max_bytes: int) -> Any:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    about = file.metadata
    unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    # A constant column packs into nothing, and still takes room in each row.
    if max(unpacked, 2 * about.num_rows * about.num_columns) > max_bytes:
        raise MemoryError
    return file.read()


def _arrow(content: bytes, max_bytes: int) -> Any:
    opened = pa.ipc.open_file if content.startswith(b"ARROW1") else pa.ipc.open_stream
    return opened(pa.BufferReader(content)).read_all()


def _with_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_text(own) for name, own in value.items()}
    if isinstance(value, list):
        return list(map(_with_text, value))
    return value if value is None or isinstance(value, str) else json.dumps(value)


def of_records(records: list[Any]) -> Any:
    """Where a field is a number in one record and a word in another, all values are taken as text."""
    try:
        rows = pa.array(records)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):
        rows = pa.array(_with_text(records))
    return pa.Table.from_struct_array(rows)


def _json_lines(content: bytes, max_bytes: int) -> Any:
    from pyarrow.json import ReadOptions, read_json

    try:
        return read_json(pa.BufferReader(content), ReadOptions(block_size=len(content) + 1))
    except pa.ArrowInvalid as error:
        if "changed from" not in str(error):
            raise
        return of_records([json.loads(line) for line in content.splitlines() if line.strip()])


def _matlab(content: bytes, max_bytes: int) -> Any:
    """The variables that are vectors of the greatest length."""
    from scipy.io import loadmat

    variables = loadmat(io.BytesIO(content), squeeze_me=True).items()
    vectors = {name: value for name, value in variables if isinstance(value, np.ndarray) and value.ndim == 1}
    length = max(map(len, vectors.values()), default=0)
    return pa.table({name: vector for name, vector in vectors.items() if len(vector) == length})


READERS: dict[str, Callable[[bytes, int], Any]] = {
    "Parquet": _parquet,
    "Arrow": _arrow,
    "JSON Lines": _json_lines,
    "MATLAB": _matlab,
}
"""Each takes a file's content, and raises ``MemoryError`` if it would unpack to more than so many bytes."""


def _is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind))


def _simple(kind: Any) -> Any:
    """Arrow has few functions for the other forms of text."""
    if pa.types.is_dictionary(kind):
        return _simple(kind.value_type)
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _simple(field.type)) for field in kind])
    if _is_list(kind):
        return pa.large_list(_simple(kind.value_type))
    if pa.types.is_string_view(kind) or pa.types.is_large_string(kind):
        return pa.string()
    return pa.binary() if pa.types.is_binary_view(kind) or pa.types.is_large_binary(kind) else kind


def _flat(table: Any) -> Any:
    """A record gives a column for each of its fields, and a list of records, as the cells of a scan, a row for each."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    lists = [field.name for field in table.schema if _is_list(field.type) and pa.types.is_struct(field.type.value_type)]
    if not lists:
        return table
    plain, parts, parents = table.drop_columns(lists), [], []
    for name in lists:
        listed = table[name].combine_chunks()
        parents.append(pc.list_parent_indices(listed).to_numpy())
        parts.append(plain.take(parents[-1]).append_column(name, pc.list_flatten(listed)))
    with_empty_lists = np.setdiff1d(np.arange(len(table)), np.concatenate(parents))
    joined = pa.concat_tables([*parts, plain.take(with_empty_lists)], promote_options="default")
    return _flat(joined.take(np.concatenate([*parents, with_empty_lists]).argsort(kind="stable")))


def _with_degrees(table: Any, about: dict[str, Any]) -> Any:
    """GeoParquet's points. ``about`` is the table's own word on them."""
    name = about.get("primary_column", "geometry")
    if name not in table.column_names or not pa.types.is_binary(table[name].type):
        return table
    shapes = table[name].to_pylist()
    if not all(shape is None or shape.startswith(_POINT_STARTS) for shape in shapes):
        raise ValueError(f"its {name} holds more than points")
    nowhere = np.array((1, 1, np.nan, np.nan), _WKB_POINT).tobytes()
    points = np.frombuffer(b"".join((shape or nowhere)[: _WKB_POINT.itemsize] for shape in shapes), _WKB_POINT)
    x, y = points["x"].copy(), points["y"].copy()
    if crs := about.get("columns", {}).get(name, {}).get("crs"):
        from pyproj import Transformer

        x, y = Transformer.from_crs(json.dumps(crs), "EPSG:4326", always_xy=True).transform(x, y)
    rest = table.drop_columns([own for own in table.column_names if own.casefold() in (name, "longitude", "latitude")])
    return rest.append_column("longitude", pa.array(x)).append_column("latitude", pa.array(y))


def _readable(column: Any) -> Any:
    """Numbers and moments stay as they are. Any other column becomes text, or blank if it has no such form."""
    kind = column.type
    if pa.types.is_duration(kind):
        return pc.divide(column.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.float64(), safe=False), 1e9)
    if pa.types.is_integer(kind) or pa.types.is_timestamp(kind) or kind in (pa.float32(), pa.float64()):
        return column
    try:
        return pc.utf8_trim_whitespace(column.cast(pa.string()))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.nulls(len(column), pa.string())


def _from_pandas(frame: Any) -> Any:
    def is_mixed(column: Any) -> bool:
        return column.dtype == np.dtype(object) and not column.map(lambda own: isinstance(own, _NESTED)).any()

    # Columns of objects may mix numbers and text, which Arrow refuses.
    frame = frame.astype({name: "string" for name, column in frame.items() if is_mixed(column)})
    return pa.Table.from_pandas(frame, preserve_index=any(frame.index.names))


_NESTED = (dict, list, np.ndarray, bytes)


def typed(given: Any) -> Any:
    """From anything that Arrow takes as a table."""
    table = _from_pandas(given) if type(given).__module__.partition(".")[0] == "pandas" else pa.table(given)
    about = json.loads((table.schema.metadata or {}).get(b"geo", b"{}"))
    table = pa.table([column.cast(_simple(column.type)) for column in table.columns], table.column_names)
    table = _flat(_with_degrees(table, about))
    return pa.table(list(map(_readable, table.columns)), table.column_names)
