"""A table as people save it: any usual format, encoding, separator and decimal mark, with titles and empty rows."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import compress, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.formats import read_sheets
from torchmemq.core.inputs.header import find_header, rows_of
from torchmemq.core.inputs.names import key_of
from torchmemq.core.settings.errors import InputError

MAX_BYTES, BLOCK_CHARACTERS = 100 * 10**6, 2**23
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} '’]\d{{3}})+(?=$|[^\d{mark}])") for mark in ".,"}
_TOTALS = ("total", "totals", "grandtotal", "sum")
_PLAIN = bytes(set(range(33, 127)) - set(b'"#')) + b"\n"
_DIGITS = b"0123456789+-.eE"
_BLANKS = ("", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf")
_LINE_END = re.compile(r"\r\n?|\n|\Z")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _block_end(text: str, start: int) -> int:
    """The end of a line, outside quotation marks unless one is never closed."""
    end = start + BLOCK_CHARACTERS
    for _ in range(100):
        end = next(_LINE_END.finditer(text, min(end, len(text)))).end()
        if text.count('"', start, end) % 2 == 0:
            break
    return end


class Table:
    """The columns of a file that have a known role: ``cells[role]``, and the ``lines`` that they are on.

    Args:
        roles: for each role, the headings that stand for it, best first, in lower case and without punctuation.
        needs: the header is the first row that has all the roles of one of these sets.
        also: says which other headings are wanted, each as a role of its own.
        wanted: the columns in words, where ``needs`` does not say it all.
        in_blocks: for large files. ``cells`` then holds one block at a time, while ``blocks`` is gone through.
    """

    def __init__(
        self,
        path: Path,
        roles: Mapping[str, Sequence[str]],
        needs: Sequence[Sequence[str]],
        dialect: Dialect,
        *,
        also: Callable[[str], Any] = lambda heading: False,
        wanted: str = "",
        in_blocks: bool = False,
        max_bytes: int = MAX_BYTES,
    ) -> None:
        self.path, self.dialect, self.repeated_headers = path, dialect, 0
        try:
            sheets = read_sheets(path, dialect.encoding, max_bytes, moving="time" in roles)
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
        wanted = wanted or ", or ".join(" and ".join(needed) for needed in needs)
        found = find_header(path, sheets, roles, needs, dialect, wanted)
        (self._text, _, self._unit), self.separator, self._header_line, self._header, keys, names = found
        self.others = [
            own for own, key in zip(self._header, keys, strict=True) if key not in names.values() and also(own)
        ]
        names |= {f"column {own}": key_of(own) for own in self.others}
        if twice := next((name for name in names.values() if keys.count(name) > 1), None):
            raise InputError(f"{self.path}: two columns are named {twice}. Remove or rename one.")
        self._places = {role: keys.index(name) for role, name in names.items()}
        self.headings = {role: self._header[place] for role, place in self._places.items()}
        self.lines: Sequence[int] = []
        self.cells: dict[str, list[str]] = {}
        self.all_headings = self._header
        if not in_blocks:
            parts = [(self.lines, self.cells) for _ in self.blocks()]
            self.lines = [line for lines, _ in parts for line in lines]
            self.cells = {role: [cell for _, cells in parts for cell in cells[role]] for role in self._places}

    def where(self, line: int) -> str:
        return f"{self.path}, {self._unit} {line - (self._unit not in ('line', 'row'))}"

    def keep(self, wanted: Sequence[bool] | NDArray[np.bool_]) -> None:
        """Forget the other rows."""
        self.lines = list(compress(self.lines, wanted))
        self.cells = {role: list(compress(cells, wanted)) for role, cells in self.cells.items()}

    def blocks(self) -> Iterator[None]:
        """Puts each block of rows into ``cells`` and ``lines`` in turn."""
        text, before, empty = self._text, self._header_line, True
        start = next(islice(_LINE_END.finditer(text), before - 1, None)).end() if before else 0
        while start < len(text):
            end = _block_end(text, start)
            block = text[start:end].replace("\r\n", "\n").replace("\r", "\n")
            if not self._take_plain(block, before):
                self._take(rows_of(self.path, block, self.separator, before), last=end == len(text))
            start, before, empty = end, before + block.count("\n"), empty and not self.lines
            if self.lines:
                yield
        if empty:
            raise InputError(f"{self.path}: there are no rows below the header. Add some.")

    def _take_plain(self, block: str, before: int) -> bool:
        """As ``_take`` but many times faster, for what programs write: whole rows, with no quotes, spaces or remarks."""
        separator, width = self.separator, len(self._header)
        if separator == " " or not block.isascii() or block.encode().translate(None, _PLAIN + separator.encode()):
            return False
        lines = block.removesuffix("\n").split("\n")
        odd = {separator.join(self._header), separator * (width - 1)}
        if {line.count(separator) for line in lines} != {width - 1} or not odd.isdisjoint(lines):
            return False
        cells = separator.join(lines).split(separator)
        if key_of(next(filter(None, cells[-width:]))) in _TOTALS:
            return False
        self.lines = range(before + 1, before + 1 + len(lines))
        self.cells = {role: cells[place::width] for role, place in self._places.items()}
        return True

    def _take(self, rows: Iterator[tuple[int, list[str]]], *, last: bool) -> None:
        header, lines = self._header, []
        self.cells = {role: [] for role in self._places}
        width = max(place for place, heading in enumerate(header) if heading) + 1
        for line, cells in rows:
            if cells == header:
                self.repeated_headers += 1
                continue
            if any(cells[len(header) :]) or (self.separator == " " and len(list(filter(None, cells))) != width):
                raise InputError(
                    f"{self.where(line)}: it has {len(cells)} cells, and the header {len(header)}. "
                    f"Put quotation marks around text or numbers that hold a {self.separator!r}."
                )
            lines.append(line)
            for role, place in self._places.items():
                self.cells[role].append(cells[place] if place < len(cells) else "")
        self.lines = lines
        if last and lines and key_of(next(filter(None, cells))) in _TOTALS:
            raise InputError(f"{self.where(line)}: this is a row of totals. Remove it.")

    def fault(self, row: int, role: str, problem: str) -> InputError:
        cell = self.cells[role][row]
        value = f"is {cell[:40]!r}" if cell else "is missing"
        return InputError(f"{self.where(self.lines[row])}: {self.headings[role]} {value}. {problem}")

    def numbers(
        self, roles: Sequence[str], small: Sequence[str] = (), optional: Sequence[str] = ()
    ) -> dict[str, NDArray[np.float64]]:
        """These columns, which share one decimal mark.

        Those that are ``small`` cannot reach a thousand. Those that are ``optional`` may have blanks, which become NaN.
        """
        if self.separator == "," and self.dialect.decimal != ",":
            with suppress(ValueError):
                return {role: _plain_numbers(self.cells[role], role in optional) for role in roles}
        cleaned = {role: [_clean(cell) for cell in self.cells[role]] for role in roles}
        decimal = self.dialect.decimal or self._decimal_mark(cleaned, small)
        grouped, columns = _GROUPED["." if decimal == "," else ","], {}
        for role, cells in cleaned.items():
            columns[role] = np.full(len(cells), np.nan)
            for row, cell in enumerate(cells):
                if role in optional and cell.casefold() in _BLANKS:
                    continue
                if whole := grouped.match(cell):
                    cell = re.sub(r"[^-\d]", "", whole.group()) + cell[whole.end() :]
                plain = cell.replace(".", "?").replace(",", ".") if decimal == "," else cell
                if not _NUMBER.fullmatch(plain) or not np.isfinite(value := float(plain)):
                    raise self.fault(
                        row, role, f"Give a number, with {decimal!r} as the decimal mark, or remove the row."
                    )
                columns[role][row] = value
        return columns

    def _decimal_mark(self, columns: Mapping[str, list[str]], small: Sequence[str]) -> str:
        unclear = None
        for role, cells in columns.items():
            for row, cell in enumerate(cells):
                marks = [letter for letter in cell if letter in ".,"]
                if not marks:
                    continue
                if len(marks) > 1 and len(set(marks)) == 1:
                    return "." if marks[0] == "," else ","
                if len(marks) > 1 or role in small or not _GROUPED[marks[0]].fullmatch(cell):
                    return marks[-1]
                # Where commas separate the cells, a point is not a mark of thousands.
                if marks[0] == "." and self.separator == ",":
                    return "."
                unclear = unclear or (row, role)
        if unclear:
            raise self.fault(
                *unclear, "Its mark may set off decimals or thousands. Set env.decimal=point or env.decimal=comma."
            )
        return "."


def _plain_numbers(cells: list[str], optional: bool) -> NDArray[np.float64]:
    """Raises a ``ValueError`` unless all are written as a program would."""
    if "".join(cells).encode().translate(None, _DIGITS):
        raise ValueError
    values = np.array([cell or "nan" for cell in cells] if optional and "" in cells else cells, dtype=float)
    if np.isinf(values).any():
        raise ValueError
    return values


def _clean(cell: str) -> str:
    """Without what spreadsheets add to keep a number as text."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-").removeprefix("=").strip("'\" ").removesuffix("°")
