"""One column of a table, held by Arrow, so that Python looks only at its distinct values, as text."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

BLANKS = ("", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf")


def _texts(array: Any) -> list[str]:
    """A whole number is written out, even if it is held as a float."""
    if pa.types.is_string(array.type):
        return list(array.to_pylist())
    texts = array.cast(pa.string()).fill_null("").to_pylist()
    if not pa.types.is_floating(array.type):
        return list(texts)
    pairs = zip(texts, array.fill_null(np.nan).to_pylist(), strict=True)
    return ["" if number != number else str(int(number)) if number.is_integer() else text for text, number in pairs]


class Column(Sequence[str]):
    def __init__(self, cells: Any) -> None:
        """From an Arrow array of text, numbers or moments, or any sequence of strings."""
        if isinstance(cells, Column):
            cells = cells.array
        elif isinstance(cells, pa.ChunkedArray):
            cells = cells.combine_chunks()
        array = cells if isinstance(cells, pa.Array) else pa.array(cells, pa.string())
        self.array: Any = array.fill_null("") if array.null_count and pa.types.is_string(array.type) else array
        self.holds_numbers = bool(pa.types.is_integer(array.type) or pa.types.is_floating(array.type))

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, row: Any) -> Any:
        if isinstance(row, slice):
            return _texts(self.array[row])
        return _texts(self.array.slice(range(len(self))[row], 1))[0]

    def __iter__(self) -> Iterator[str]:
        return iter(_texts(self.array))

    def __contains__(self, cell: object) -> bool:
        return cell in self.distinct

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    @cached_property
    def _encoded(self) -> Any:
        return self.array.dictionary_encode(null_encoding="encode")

    @cached_property
    def distinct(self) -> list[str]:
        """In the order in which they first occur."""
        return _texts(self._encoded.dictionary)

    @property
    def codes(self) -> NDArray[np.int32]:
        """``[row]``: the place of its value in ``distinct``."""
        return np.asarray(np.from_dlpack(self._encoded.indices), np.int32)

    def mapped(self, function: Callable[[str], Any], kind: DTypeLike) -> NDArray[Any]:
        """``[row]``: the function of each cell. It is called once for each distinct value."""
        return np.array([function(cell) for cell in self.distinct], kind)[self.codes]

    def part(self, wanted: Any) -> "Column":
        return Column(self.array.filter(pa.array(wanted, pa.bool_())))

    def moments_s(self) -> NDArray[np.float64] | None:
        """Seconds since 1970, if it is typed as moments and has no blank."""
        if not pa.types.is_timestamp(self.array.type) or self.array.null_count:
            return None
        per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[self.array.type.unit]
        whole, rest = np.divmod(self.array.cast(pa.int64()).to_numpy(), per_second)
        return np.asarray(whole + rest / per_second)

    def plain_numbers(self, *, optional: bool) -> NDArray[np.float64] | None:
        """``None`` unless all are written as a program would. Blanks in an ``optional`` column become NaN."""
        if pa.types.is_timestamp(self.array.type):
            return None
        try:
            if len(self) > 1000:
                # A cast takes long over each cell that fails, so a few are tried first.
                self.array[:: len(self) // 64].cast(pa.float64(), safe=False)
            numbers = self.array.cast(pa.float64(), safe=False)
            values = np.from_dlpack(numbers.fill_null(np.nan) if numbers.null_count else numbers)
        except pa.ArrowInvalid:
            is_blank = pc.is_in(pc.utf8_lower(self.array), pa.array(BLANKS))
            try:
                values = np.from_dlpack(pc.if_else(is_blank, "nan", self.array).cast(pa.float64()))
            except pa.ArrowInvalid:
                return None
        is_finite = np.isfinite(values)
        return np.where(is_finite, values, np.nan) if optional or is_finite.all() else None
