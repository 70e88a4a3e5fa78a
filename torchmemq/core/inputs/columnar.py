"""Parquet, Arrow, JSON Lines and MATLAB files, and tables in memory, as CSV text."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv


def _parquet(content: bytes, max_bytes: int) -> Any:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    about = file.metadata
    unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    # A constant column packs into nothing, and still takes two characters in each row.
    if max(unpacked, 2 * about.num_rows * about.num_columns) > max_bytes:
        raise MemoryError
    return file.read()


def _arrow(content: bytes, max_bytes: int) -> Any:
    return pa.ipc.open_file(pa.BufferReader(content)).read_all()


def _json_lines(content: bytes, max_bytes: int) -> Any:
    from pyarrow import json

    return json.read_json(pa.BufferReader(content), json.ReadOptions(block_size=len(content) + 1))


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


def _holds_records(kind: Any) -> bool:
    return (pa.types.is_list(kind) or pa.types.is_large_list(kind)) and pa.types.is_struct(kind.value_type)


def _flat(table: Any) -> Any:
    """A record gives a column for each of its fields, and a list of records, as the cells of a scan, a row for each."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    lists = [field.name for field in table.schema if _holds_records(field.type)]
    if not lists:
        return table
    plain, parts = table.drop_columns(lists), []
    for name in lists:
        listed = table[name].combine_chunks()
        parts.append(plain.take(pc.list_parent_indices(listed)).append_column(name, pc.list_flatten(listed)))
    return _flat(pa.concat_tables(parts, promote_options="default"))


def _as_text(column: Any) -> Any:
    if pa.types.is_duration(column.type):
        return pc.divide(column.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.float64(), safe=False), 1e9)
    try:
        return column.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.nulls(len(column), pa.string())


def as_csv(table: Any) -> str:
    """From anything that Arrow takes as a table. Columns that have no form as text are left blank."""
    if type(table).__module__.partition(".")[0] == "pandas":
        # Columns of objects may mix numbers and text, which Arrow refuses.
        table = table.astype({name: "string" for name, kind in table.dtypes.items() if kind == np.dtype(object)})
        table = pa.Table.from_pandas(table, preserve_index=any(table.index.names))
    flat, text = _flat(pa.table(table)), io.BytesIO()
    csv.write_csv(pa.table([_as_text(column) for column in flat.columns], flat.column_names), text)
    return text.getvalue().decode()
