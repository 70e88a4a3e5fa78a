"""A CSV file as people save it: any usual encoding, separator and decimal mark, with titles and empty rows."""

import codecs
import csv
import io
import logging
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.settings.errors import InputError

HEADER_WITHIN_ROWS = 50
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} '’]\d{{3}})+(?=$|[^\d{mark}])") for mark in ".,"}
_TOTALS = ("total", "totals", "grandtotal", "sum")
_UNPRINTED = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\ufeff]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_log = logging.getLogger("torchmemq")


class Dialect(NamedTuple):
    """What a file may leave ambiguous. ``None`` asks for it to be worked out."""

    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None


def _decode(path: Path, encoding: str | None) -> str:
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: this is a workbook or an archive. Save or unpack it as CSV.")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if not marked and content[:200].count(0) > len(content[:200]) // 8:
        marked = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        try:
            return content.decode(marked or encoding or "utf-8")
        except UnicodeDecodeError:
            if marked or encoding:
                raise
            text = content.decode("cp1252")
            _log.warning("%s: not UTF-8, so read as Windows-1252. If names look wrong, set env.encoding.", path)
            return text
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(
            f"{path}: its text cannot be decoded ({error}). Set env.encoding, or save it as UTF-8."
        ) from None


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def _rows(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotation marks.") from None


class Table:
    """The columns of a file that have a known role.

    Args:
        roles: for each role, the headings that stand for it, best first, in lower case and without punctuation.
        needs: the header is the first row that has all the roles of one of these sets.
    """

    def __init__(
        self, path: Path, roles: Mapping[str, Sequence[str]], needs: Sequence[Sequence[str]], dialect: Dialect
    ) -> None:
        self.path, self.dialect = path, dialect
        text = _decode(path, dialect.encoding)
        text = _UNPRINTED.sub("", text)
        for self.separator in ",;\t| ":
            rows = _rows(path, text, self.separator)
            for _, header in islice(rows, HEADER_WITHIN_ROWS):
                keys = list(map(_key, header))
                found = {role: next((name for name in names if name in keys), None) for role, names in roles.items()}
                if any(all(found[role] for role in needed) for needed in needs):
                    self._take(header, keys, {role: name for role, name in found.items() if name}, rows)
                    return
        wanted = ", or ".join(" and ".join(needed) for needed in needs)
        raise InputError(f"{path}: no header in the first {HEADER_WITHIN_ROWS} rows. Name the columns {wanted}.")

    def _take(
        self, header: list[str], keys: list[str], names: dict[str, str], rows: Iterator[tuple[int, list[str]]]
    ) -> None:
        if twice := next((name for name in names.values() if keys.count(name) > 1), None):
            raise InputError(f"{self.path}: two columns are named {twice}. Remove or rename one.")
        places = {role: keys.index(name) for role, name in names.items()}
        self.headings = {role: header[place] for role, place in places.items()}
        self.lines: list[int] = []
        self.cells: dict[str, list[str]] = {role: [] for role in places}
        width = max(place for place, heading in enumerate(header) if heading) + 1
        for line, cells in rows:
            if cells == header:
                continue
            if any(cells[len(header) :]) or (self.separator == " " and len(list(filter(None, cells))) != width):
                raise InputError(
                    f"{self.path}, line {line}: it has {len(cells)} cells, and the header {len(header)}. "
                    f"Put quotation marks around text or numbers that hold a {self.separator!r}."
                )
            self.lines.append(line)
            for role, place in places.items():
                self.cells[role].append(cells[place] if place < len(cells) else "")
        if self.lines and _key(next(filter(None, cells))) in _TOTALS:
            raise InputError(f"{self.path}, line {line}: this is a row of totals. Remove it.")
        if not self.lines:
            raise InputError(f"{self.path}: there are no rows below the header. Add some.")

    def fault(self, row: int, role: str, problem: str) -> InputError:
        cell = self.cells[role][row]
        value = f"is {cell[:40]!r}" if cell else "is missing"
        return InputError(f"{self.path}, line {self.lines[row]}: {self.headings[role]} {value}. {problem}")

    def numbers(self, roles: Sequence[str], small: Sequence[str] = ()) -> dict[str, NDArray[np.float64]]:
        """These columns, which share one decimal mark. Those that are ``small`` cannot reach a thousand."""
        cleaned = {role: [_clean(cell) for cell in self.cells[role]] for role in roles}
        decimal = self.dialect.decimal or self._decimal_mark(cleaned, small)
        grouped, columns = _GROUPED["." if decimal == "," else ","], {}
        for role, cells in cleaned.items():
            columns[role] = np.empty(len(cells))
            for row, cell in enumerate(cells):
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


def _clean(cell: str) -> str:
    """Without what spreadsheets add to keep a number as text."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-").removeprefix("=").strip("'\" ").removesuffix("°")
