"""One column of a table as text, held by Arrow, so that Python looks only at its distinct values."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

BLANKS = ("", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf")


class Column(Sequence[str]):
    def __init__(self, cells: Any) -> None:
        """From an Arrow array, or any sequence of strings."""
        if isinstance(cells, Column):
            cells = cells.array
        self.array: Any = cells if isinstance(cells, pa.Array) else pa.array(cells, pa.string())

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, row: Any) -> Any:
        return self.array[row].to_pylist() if isinstance(row, slice) else self.array[row].as_py()

    def __iter__(self) -> Iterator[str]:
        return iter(self.array.to_pylist())

    def __contains__(self, cell: object) -> bool:
        return cell in self.distinct

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    @cached_property
    def _encoded(self) -> Any:
        return self.array.dictionary_encode()

    @cached_property
    def distinct(self) -> list[str]:
        """In the order in which they first occur."""
        return self._encoded.dictionary.to_pylist()

    @property
    def codes(self) -> NDArray[np.int32]:
        """``[row]``: the place of its value in ``distinct``."""
        return np.asarray(np.from_dlpack(self._encoded.indices), np.int32)

    def mapped(self, function: Callable[[str], Any], kind: DTypeLike) -> NDArray[Any]:
        """``[row]``: the function of each cell. It is called once for each distinct value."""
        return np.array([function(cell) for cell in self.distinct], kind)[self.codes]

    def part(self, wanted: Any) -> "Column":
        return Column(self.array.filter(pa.array(wanted, pa.bool_())))

    def plain_numbers(self, *, optional: bool) -> NDArray[np.float64] | None:
        """``None`` unless all are written as a program would. Blanks in an ``optional`` column become NaN."""
        try:
            values = np.from_dlpack(self.array.cast(pa.float64()))
        except pa.ArrowInvalid:
            is_blank = pc.is_in(pc.utf8_lower(self.array), pa.array(BLANKS))
            try:
                values = np.from_dlpack(pc.if_else(is_blank, "nan", self.array).cast(pa.float64()))
            except pa.ArrowInvalid:
                return None
        is_finite = np.isfinite(values)
        return np.where(is_finite, values, np.nan) if optional or is_finite.all() else None
