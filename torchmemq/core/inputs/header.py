"""Finds a table's header, its separator and, in a workbook, its sheet."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.formats import Sheet
from torchmemq.core.inputs.names import key_of
from torchmemq.core.settings.errors import InputError, OtherFile

WITHIN_ROWS = 50
SEPARATORS = ",;\t| "
OPENCELLID = "radio mcc net area cell unit lon lat range samples changeable created updated averageSignal"
_RADIOS = ("GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT")
_UNPRINTED = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\ufeff]")
Roles = Mapping[str, Sequence[str]]
Found = tuple[list[str], dict[str, str]]


class Header(NamedTuple):
    sheet: Sheet
    separator: str
    line: int
    """The last line before the rows."""
    headings: list[str]
    keys: list[str]
    """As ``env.columns`` renames them."""
    found: dict[str, str]
    """The key of each role that the file has."""


def rows_of(path: Path, text: str, separator: str, before: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line, of which ``before`` precede the text."""
    reader = csv.reader(io.StringIO(_UNPRINTED.sub("", text), newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                yield before + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {before + reader.line_num}: {error}. Check its quotation marks.") from None


def _first_rows(path: Path, sheet: Sheet) -> Iterator[tuple[str, int, list[str]]]:
    # Most lines are short, and a search through a megabyte would take longer than parsing a small file.
    enough = next(islice(re.finditer("\n", sheet.text[: 2**20]), 4 * WITHIN_ROWS, None), None)
    beginning = sheet.text[: enough.end() if enough else 2**20]
    for separator in SEPARATORS if sheet.unit == "line" else ",":
        with suppress(InputError):
            for line, cells in islice(rows_of(path, beginning, separator), WITHIN_ROWS):
                # Words within a cell of another kind of table are no headings.
                if len(cells) > 1 and not (separator == " " and re.search(r"[{};]|,\S", " ".join(cells))):
                    yield separator, line, cells


def _candidates(path: Path, sheet: Sheet, dialect: Dialect) -> Iterator[tuple[str, int, list[str]]]:
    """The file's own rows, and then the headings that a file without any may be given."""
    rows = []
    for row in _first_rows(path, sheet):
        rows.append(row)
        yield row
    for separator, line, cells in rows:
        if len(cells) == len(OPENCELLID.split()) and cells[0].upper() in _RADIOS:
            yield separator, line - 1, OPENCELLID.split()
    for separator, line, cells in rows:
        if len(list(filter(None, cells)) if separator == " " else cells) == len(dialect.columns):
            yield separator, line - any(re.search(r"^\W?\d", cell) for cell in cells), list(dialect.columns)


def header_where(
    path: Path, sheets: list[Sheet], dialect: Dialect, recognise: Callable[[list[str]], Found | None]
) -> Header | None:
    """The first row that ``recognise`` takes for a header. It gives the columns' keys, and the key of each role."""
    if dialect.sheet is not None and any(sheet.name for sheet in sheets):
        names = ", ".join(sheet.name for sheet in sheets)
        if not (sheets := [sheet for sheet in sheets if sheet.name == dialect.sheet or len(sheets) == 1]):
            raise InputError(f"env.sheet={dialect.sheet}: {path} has no such sheet. Choose from {names}.")
    headers = []
    for sheet in sheets:
        for separator, line, headings in _candidates(path, sheet, dialect):
            if found := recognise(headings):
                headers.append(Header(sheet, separator, line, headings, *found))
                break
    if headers[1:]:
        names = ", ".join(header.sheet.name for header in headers)
        raise InputError(f"{path}: several sheets have the columns. Set env.sheet to one of {names}.")
    return headers[0] if headers else None


def widest_row(path: Path, sheets: list[Sheet]) -> list[str]:
    """Return the first row with the most cells, which is most likely the header."""
    rows = [row for sheet in sheets for row in _first_rows(path, sheet)]
    return max((cells for separator, _, cells in rows if separator == rows[0][0]), key=len, default=[])


def no_header(path: Path, sheets: list[Sheet], wanted: str, in_order: str, usual: str) -> OtherFile:
    """``in_order`` and ``usual`` are examples for the two forms of ``env.columns``."""
    widest = widest_row(path, sheets)
    begins = f" It has {len(widest)} columns: {', '.join(widest)[:200]}." if widest else ""
    return OtherFile(
        f"{path}: no header in the first {WITHIN_ROWS} rows names the columns {wanted}.{begins} Name them in order, "
        f"as env.columns=[{in_order},other], or by heading, as env.columns={{{usual}:HEADING}}.",
        f"it has no column of {usual}",
    )


def find_header(
    path: Path, sheets: list[Sheet], roles: Roles, needs: Sequence[Sequence[str]], dialect: Dialect, wanted: str
) -> Header:
    """The first row that has all the roles of one of ``needs``."""
    renamed = {key_of(heading): key_of(usual) for usual, heading in dialect.renamed}

    def recognise(headings: list[str]) -> Found | None:
        keys = list(map(key_of, headings))
        chosen = [renamed[key] for key in keys if key in renamed]
        keys = [renamed.get(key) or ("" if key in chosen else key) for key in keys]
        present = {role: [name for name in names if name in keys] for role, names in roles.items()}
        found = {role: min(names, key=lambda name: name not in chosen) for role, names in present.items() if names}
        return (keys, found) if any(set(needed) <= found.keys() for needed in needs) else None

    if header := header_where(path, sheets, dialect, recognise):
        return header
    raise no_header(path, sheets, wanted, ",".join(needs[-1]), key_of(roles[needs[-1][-1]][0]))
