"""A table as people save it: any usual format, encoding, separator and decimal mark, with titles and empty rows."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from torchmemq.core.inputs.blocks import LINE_END, Block, block_end, block_of_rows, block_of_table, regular_block
from torchmemq.core.inputs.column import BLANKS, Column
from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.formats import read_sheets
from torchmemq.core.inputs.header import Header, find_header, rows_of
from torchmemq.core.inputs.names import key_of
from torchmemq.core.settings.errors import InputError, OtherFile

MAX_BYTES, BLOCK_CHARACTERS = 100 * 10**6, 2**23
BLOCK_ROWS, FOOTER_LINES = 2**17, 50
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} '’]\d{{3}})+(?=$|[^\d{mark}])") for mark in ".,"}
_TOTALS = ("total", "totals", "grandtotal", "sum")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Table:
    """The columns of a file that have a known role: ``cells[role]``, and the ``lines`` that they are on.

    Args:
        roles: for each role, the headings that stand for it, best first, in lower case and without punctuation.
        needs: the header is the first row that has all the roles of one of these sets.
        also: says which other headings are wanted, each as a role of its own.
        wanted: the columns in words, where ``needs`` does not say it all.
        in_blocks: for large files. ``cells`` then holds one block at a time, while ``blocks`` is gone through.
        header: for a caller that has found the header in its own way. It then gives the roles with ``assign``.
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
        header: Header | None = None,
    ) -> None:
        self.path, self.dialect, self.repeated_headers = path, dialect, 0
        self.surplus_width, self.long_rows = 0, 0
        """A row may go on beyond the header in groups of so many cells. They are left out, and the rows counted."""
        if header is None:
            sheets = read_sheets(path, dialect.encoding, max_bytes, moving="time" in roles)
            wanted = wanted or ", or ".join(" and ".join(needed) for needed in needs)
            header = find_header(path, sheets, roles, needs, dialect, wanted)
        (self._text, _, self._unit, self._typed), self.separator, self._before, self.all_headings, self._keys, names = (
            header
        )
        self._start = next(islice(LINE_END.finditer(self._text), self._before - 1, None)).end() if self._before else 0
        self._first: list[Block] = []
        self._later: Iterator[Block] = iter(())
        unused = (
            heading for heading, key in zip(header.headings, header.keys, strict=True) if key not in names.values()
        )
        self.others = [heading for heading in unused if also(heading)]
        names |= {f"column {heading}": key_of(heading) for heading in self.others}
        self.assign({role: self._keys.index(name) for role, name in names.items()})
        self.lines: Sequence[int] = []
        self.cells: dict[str, Column] = {}
        if not in_blocks:
            self.read_all()

    def read_all(self) -> None:
        """Put all the rows into ``cells`` and ``lines``."""
        parts = [(self.lines, self.cells) for _ in self.blocks()]
        self.lines = [line for lines, _ in parts for line in lines]
        self.cells = {
            role: Column(pa.concat_arrays([cells[role].array for _, cells in parts])) for role in self._places
        }

    def assign(self, places: Mapping[str, int], settled: Sequence[int] = ()) -> None:
        """Say which column, counted from 0, has each role. Only those that are ``settled`` may share a heading."""
        for key in (self._keys[place] for place in places.values() if place not in settled):
            if self._keys.count(key) > 1:
                raise InputError(f"{self.path}: two columns are named {key}. Remove or rename one.")
        self._places = dict(places)
        self.headings = {role: self.all_headings[place] for role, place in places.items()}

    def skip_cut_row(self) -> bool:
        """Whether the file breaks off within a row, which is then left out."""
        if self._typed is not None or self._text[-1:].isspace():
            return False
        tail = self._text[max(self._start, len(self._text) - 2**16) :].splitlines()[1:][-FOOTER_LINES:]
        if len(tail) < 5 or tail[-1][0] != tail[-2][:1]:
            return False
        *shapes, last = ((line.count(self.separator), len(line.rpartition(self.separator)[2])) for line in tail)
        if is_cut := last < min(shapes):
            self._text = self._text[: -len(tail[-1])]
        return is_cut

    def skip_remarks(self) -> tuple[list[str], int]:
        """For tables with a number in every row. Returns a row of units below the header, and the lines of a footer."""

        def cells_of(line: str) -> list[str]:
            return next((cells for _, cells in rows_of(self.path, line, self.separator)), [])

        def has_number(line: str) -> bool:
            return any(_NUMBER.fullmatch(_clean(cell).replace(",", ".")) for cell in cells_of(line))

        if self._typed is not None:
            return [], 0
        second_end = next(LINE_END.finditer(self._text, self._start)).end()
        second_line, units = self._text[self._start : second_end], []
        if not re.search(r"\d", second_line) and cells_of(second_line) != self.all_headings:
            units, self._start, self._before = cells_of(second_line), second_end, self._before + 1
        last_lines = self._text[max(self._start, len(self._text) - 2**14) :].splitlines(keepends=True)[-FOOTER_LINES:]
        footer: list[str] = []
        while last_lines and not has_number(last_lines[-1]):
            footer.append(last_lines.pop())
        if footer and last_lines:
            self._text = self._text[: -sum(map(len, footer))]
            return units, sum(bool(cells_of(line)) for line in footer)
        return units, 0

    def where(self, line: int) -> str:
        return f"{self.path}, {self._unit} {line - (self._unit not in ('line', 'row'))}"

    def keep(self, wanted: Sequence[bool] | NDArray[np.bool_]) -> None:
        """Forget the other rows."""
        self.lines = list(compress(self.lines, wanted))
        self.cells = {role: Column(cells).part(wanted) for role, cells in self.cells.items()}

    def first_columns(self) -> list[Column]:
        """All the columns of the first block, for a look at their values before ``assign``."""
        if not self._first:
            # Made only now and used up by ``blocks``: it refers to the table, whose text would outlive it in a cycle.
            self._later = self._parsed()
            self._first = list(islice(self._later, 1))
        if not self._first:
            raise OtherFile(f"{self.path}: there are no rows below the header. Add some.", "it has no rows")
        return self._first[0].columns

    def blocks(self) -> Iterator[None]:
        """Puts each block of rows into ``cells`` and ``lines`` in turn."""
        self.first_columns()
        block: Block | None = self._first.pop()
        while block:
            self.lines = block.lines
            self.cells = {role: block.columns[place] for role, place in self._places.items()}
            yield
            block = next(self._later, None)

    def _parsed(self) -> Iterator[Block]:
        if self._typed is not None:
            rows_before = range(max(0, self._before - 1), len(self._typed), BLOCK_ROWS)
            blocks = (block_of_table(self._typed.slice(rows, BLOCK_ROWS), rows + 1) for rows in rows_before)
            yield from (block for block in blocks if block.lines)
            return
        text, start, before = self._text, self._start, self._before
        while start < len(text):
            end = block_end(text, start + BLOCK_CHARACTERS, start)
            part = text[start:end]
            if "\r" in part:
                part = part.replace("\r\n", "\n").replace("\r", "\n")
            block = regular_block(part, self.separator, self.all_headings, before)
            block = block or block_of_rows(self._checked_rows(part, before), self.all_headings)
            self.repeated_headers += block.repeated_headers
            if block.lines and end == len(text):
                self._refuse_totals(block)
            if block.lines:
                yield block
            start, before = end, before + (part.count("\n") if end < len(text) else 0)

    def _checked_rows(self, text: str, before: int) -> Iterator[tuple[int, list[str]]]:
        header = self.all_headings
        width, has_quotes = max(place for place, heading in enumerate(header) if heading) + 1, '"' in text
        for line, cells in rows_of(self.path, text, self.separator, before):
            is_misaligned = self.separator == " " and len(list(filter(None, cells))) != width
            surplus = cells[len(header) :]
            if has_quotes:
                self._refuse_open_quote(line, cells, width)
            if any(surplus) and self.surplus_width and len(surplus) % self.surplus_width <= (not surplus[-1]):
                self.long_rows += 1
            elif cells != header and (any(surplus) or is_misaligned):
                raise InputError(
                    f"{self.where(line)}: it has {len(cells)} cells, and the header {len(header)}. "
                    f"Put quotation marks around text or numbers that hold a {self.separator!r}."
                )
            yield line, cells

    def _refuse_open_quote(self, last_line: int, cells: list[str], width: int) -> None:
        """A cell may hold several lines, but none that looks like a whole row."""
        for swallowed in (cell.split("\n")[1:] for cell in cells if "\n" in cell):
            if 2 * sum(line.count(self.separator) >= width - 1 for line in swallowed) > len(swallowed):
                raise InputError(
                    f"{self.where(last_line - len(swallowed))}: a quotation mark is not closed, and hides "
                    f"{len(swallowed):,} rows. Close it, or remove it."
                )

    def _refuse_totals(self, block: Block) -> None:
        first_cell = next((column[-1] for column in block.columns if column[-1]), "")
        if key_of(first_cell) in _TOTALS:
            raise InputError(f"{self.where(block.lines[-1])}: this is a row of totals. Remove it.")

    def fault(self, row: int, role: str, problem: str) -> InputError:
        cell = self.cells[role][row]
        value = f"is {cell[:40]!r}" if cell else "is missing"
        return InputError(f"{self.where(self.lines[row])}: {self.headings[role]} {value}. {problem}")

    def numbers(
        self, roles: Sequence[str], small: Sequence[str] = (), optional: Sequence[str] = ()
    ) -> dict[str, NDArray[np.float64]]:
        """These columns. One that does not show its own decimal mark has that of the others.

        Those that are ``small`` cannot reach a thousand. Those that are ``optional`` may have blanks, which become NaN.
        """
        columns, found = {role: Column(self.cells[role]) for role in roles}, {}
        for role, column in columns.items():
            point_is_decimal = self.dialect.decimal != "," and (self.separator == "," or role in small)
            is_plain = point_is_decimal or column.holds_numbers
            values = column.plain_numbers(optional=role in optional) if is_plain else None
            if values is None:
                decimal = (
                    "." if column.holds_numbers else self.dialect.decimal or self._decimal_mark(role, columns, small)
                )
                values = self._written_numbers(role, column, decimal, optional=role in optional)
            found[role] = values
        return found

    def _written_numbers(self, role: str, column: Column, decimal: str, *, optional: bool) -> NDArray[np.float64]:
        grouped = _GROUPED["." if decimal == "," else ","]

        def number(written: str) -> float:
            cell = _clean(written)
            if optional and cell.casefold() in BLANKS:
                return np.nan
            if whole := grouped.match(cell):
                cell = re.sub(r"[^-\d]", "", whole.group()) + cell[whole.end() :]
            plain = cell.replace(".", "?").replace(",", ".") if decimal == "," else cell
            if not _NUMBER.fullmatch(plain) or not np.isfinite(value := float(plain)):
                problem = f"Give a number, with {decimal!r} as the decimal mark, or remove the row."
                raise self.fault(column.index(written), role, problem)
            return value

        return column.mapped(number, np.float64)

    def _decimal_mark(self, role: str, columns: Mapping[str, Column], small: Sequence[str]) -> str:
        marked = [cell for cell in columns[role].distinct if "." in cell or "," in cell]
        for other in dict.fromkeys([role, *columns] if marked else []):
            marks = (self._mark_shown_by(_clean(cell), is_small=other in small) for cell in columns[other].distinct)
            if mark := next(filter(None, marks), None):
                return mark
        if marked:
            problem = "Its mark may set off decimals or thousands. Set env.decimal=point or env.decimal=comma."
            raise self.fault(columns[role].index(marked[0]), role, problem)
        return "."

    def _mark_shown_by(self, cell: str, *, is_small: bool) -> str | None:
        marks = [letter for letter in cell if letter in ".,"]
        if not marks:
            return None
        if len(marks) > 1 and len(set(marks)) == 1:
            return "." if marks[0] == "," else ","
        if len(marks) > 1 or is_small or not _GROUPED[marks[0]].fullmatch(cell):
            return marks[-1]
        # Where commas separate the cells, a point is not a mark of thousands.
        return "." if marks[0] == "." and self.separator == "," else None


def _clean(cell: str) -> str:
    """Without what spreadsheets add to keep a number as text."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").removeprefix("=").strip("'\" ")
    return text.removesuffix("°").removesuffix("dBm").rstrip()
