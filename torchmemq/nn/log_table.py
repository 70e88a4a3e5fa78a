"""Opens a user's log, from a file or from memory, as a ``Table`` whose roles are the user's own headings."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.formats import Sheet, read_sheets, sheets_in_memory
from torchmemq.core.inputs.header import Found, header_where, widest_row
from torchmemq.core.inputs.names import key_of
from torchmemq.core.inputs.table import Table
from torchmemq.core.settings.errors import InputError
from torchmemq.nn.transitions import names_of
from torchmemq.qlearning.envs.external.seat import brief

MAX_BYTES = 10**9


class LogTable(Table):
    """``parts`` has the roles that each wanted heading stands for: itself, or one for each element of its cells."""

    parts: dict[str, list[str]]
    given_headings: list[str]
    is_file = True

    def where(self, line: int) -> str:
        """Count a table in memory from 0, as ``iloc`` does."""
        return super().where(line) if self.is_file else f"{self.path}, row {line - 2}"


@contextmanager
def without_settings() -> Iterator[None]:
    """Replace the readers' advice on settings of the command line, which a module does not have."""
    try:
        yield
    except InputError as fault:
        way_out = "Read the file with pandas or Polars, and give the table."
        raise InputError(re.sub(r"Set env\.\w+[ =,].*", way_out, str(fault))) from None


def _place(name: str, headings: Sequence[str]) -> int | None:
    """Find a heading as it is written, or else without regard to case, spaces and punctuation."""
    keys = list(map(key_of, headings))
    return headings.index(name) if name in headings else keys.index(key_of(name)) if key_of(name) in keys else None


def _split_column(name: str, column: Any) -> dict[str, Any]:
    """Return a column by its name, or one for each part if its cells are arrays."""
    if type(column).__module__.partition(".")[0] in ("pandas", "polars", "pyarrow"):
        column = column.to_numpy(zero_copy_only=False) if hasattr(column, "to_pylist") else column.to_numpy()
    array = np.asarray(column.detach().cpu() if isinstance(column, Tensor) else column, order="C")
    if array.dtype == object and array.ndim == 1 and all(isinstance(cell, list | tuple | np.ndarray) for cell in array):
        array = np.array(array.tolist())
    if not array.ndim:
        raise InputError(f"transitions: {name} is {brief(column)}. Give a column, with a value for each row.")
    if array.ndim > 1:
        return {f"{name}[{n}]": part for n, part in enumerate(array.reshape(len(array), -1).T.copy())}
    if array.dtype == object:
        return {name: [cell if isinstance(cell, str) else "" if cell is None else str(cell) for cell in array]}
    return {name: array}


def _in_memory(table: Any, wanted: Collection[str]) -> tuple[list[Sheet], dict[str, list[str]]]:
    names = {str(name): name for name in names_of(table)}
    try:
        split = {name: _split_column(name, table[names[name]]) for name in wanted if name in names}
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError("transitions: the cells of a column differ in length. Give each part a column.") from None
    columns = {part: column for parts in split.values() for part, column in parts.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = {name: len(column) for name, column in columns.items()}
        raise InputError(f"transitions has columns of the lengths {brief(lengths)}. Give one of each for every sample.")
    return sheets_in_memory(Path("transitions"), columns), {name: list(parts) for name, parts in split.items()}


def open_log(source: Any, needed: Collection[str], optional: Collection[str]) -> LogTable:
    """Read the columns with these headings, from a path or from a table."""
    is_file, wanted = isinstance(source, str | os.PathLike), list(dict.fromkeys([*needed, *optional]))
    path = Path(source if is_file else "transitions").expanduser()
    if is_file:
        sheets, parts = read_sheets(path, None, MAX_BYTES, moving=False), {name: [name] for name in wanted}
        headings = widest_row(path, sheets)
    else:
        headings = list(map(str, names_of(source)))
        _refuse_lacking(path, [name for name in needed if name not in headings], headings)
        sheets, parts = _in_memory(source, wanted)

    def recognise(row: list[str]) -> Found | None:
        has_all = all(_place(part, row) is not None for name in needed for part in parts[name])
        return (list(map(key_of, row)), {}) if has_all else None

    if (header := header_where(path, sheets, Dialect(), recognise)) is None:
        _refuse_lacking(path, [name for name in needed if _place(name, headings) is None] or list(needed), headings)
    assert header is not None
    table = LogTable(path, {}, [], Dialect(), header=header, in_blocks=True)
    table.given_headings = list(header.headings if is_file else headings)
    found = {part: _place(part, header.headings) for names in parts.values() for part in names}
    places = {part: place for part, place in found.items() if place is not None}
    table.parts, table.is_file = {name: of_name for name, of_name in parts.items() if of_name[0] in places}, is_file
    table.assign(places, settled=[place for part, place in places.items() if header.headings.count(part) == 1])
    table.read_all()
    return table


def _refuse_lacking(path: Path, lacking: Sequence[str], headings: Sequence[str]) -> None:
    if lacking:
        raise InputError(
            f"{path} lacks {', '.join(lacking)}. It has {', '.join(headings)[:300] or 'no columns'}. "
            'Name your own in columns, as columns={"observation": ["stock", "coming"], "action": "order"}.'
        )
