"""A part of a table's text as columns. Arrow parses what is regular, and Python's reader what people made by hand."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from torchmemq.core.inputs.column import Column

LINE_END = re.compile(r"\r\n?|\n|\Z")
_PRINTED = bytes(range(32, 256)) + b"\t\n"


class Block(NamedTuple):
    lines: Sequence[int]
    columns: list[Column]
    repeated_headers: int


def block_end(text: str, at_least: int, start: int) -> int:
    """The end of a line, outside quotation marks unless one is never closed."""
    end = at_least
    for _ in range(100):
        end = next(LINE_END.finditer(text, min(end, len(text)))).end()
        if end == len(text) or text.count('"', start, end) % 2 == 0:
            break
    return end


def _rows_equal_to(arrays: list[Any], cells: Sequence[str]) -> Any:
    equal = pc.equal(arrays[0], cells[0])
    for array, cell in zip(arrays[1:], cells[1:], strict=True):
        if not equal.true_count:
            break
        equal = pc.and_(equal, pc.equal(array, cell))
    return equal


def regular_block(text: str, separator: str, header: list[str], before: int) -> Block | None:
    """``None`` unless each line is one row with as many cells as the header. ``before`` lines precede the text."""
    content = text.encode(errors="replace")
    has_spaces = b" " in content
    if separator == " " or content.translate(None, _PRINTED) or "\ufeff" in text:
        return None
    if has_spaces and f'{separator} "' in text:
        return None
    names = [str(place) for place in range(len(header))]
    try:
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(use_threads=False, column_names=names, block_size=len(content) + 1),
            csv.ParseOptions(delimiter=separator),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if not len(table) or len(table) != content.count(b"\n") + (not content.endswith(b"\n")):
        return None
    arrays = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
    if has_spaces or not text.isascii() or (separator != "\t" and b"\t" in content):
        arrays = [pc.utf8_trim_whitespace(array) for array in arrays]
    if b"#" in content and pc.starts_with(arrays[0], "#").true_count:
        return None
    is_header = _rows_equal_to(arrays, header)
    is_no_row = pc.or_(is_header, _rows_equal_to(arrays, [""] * len(header)))
    lines: Sequence[int] = range(before + 1, before + 1 + len(table))
    if is_no_row.true_count:
        is_row = pc.invert(is_no_row)
        lines = np.array(lines)[is_row.to_numpy(zero_copy_only=False)].tolist()
        arrays = [array.filter(is_row) for array in arrays]
    return Block(lines, list(map(Column, arrays)), is_header.true_count)


def block_of_table(table: Any, before: int) -> Block:
    """Without the rows that are blank throughout."""
    lines: Sequence[int] = range(before + 1, before + 1 + len(table))
    if all(column.null_count for column in table.columns):
        is_row = np.any([column.is_valid().to_numpy() for column in table.columns], axis=0)
        table, lines = table.filter(is_row), np.array(lines)[is_row].tolist()
    return Block(lines, list(map(Column, table.columns)), 0)


def block_of_rows(rows: Iterator[tuple[int, list[str]]], header: list[str]) -> Block:
    """Rows that end early have blanks for the rest."""
    lines, padded, repeated_headers = [], [], 0
    for line, cells in rows:
        if cells == header:
            repeated_headers += 1
        else:
            lines.append(line)
            padded.append((cells + [""] * len(header))[: len(header)])
    columns = zip(*padded, strict=True) if padded else [()] * len(header)
    return Block(lines, list(map(Column, columns)), repeated_headers)
