"""The settings that settle what a user's file leaves open. Sites, traces and logs share them."""

from typing import Any, Literal, NamedTuple

from pydantic import Field

from torchmemq.core.settings.base import Settings


class FileSettings(Settings):
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    day_first: bool | None = None
    time_unit: Literal["auto", "s", "ms", "us", "ns", "min", "h", "hhmmss"] = "auto"
    columns: list[str] | dict[str, str] | None = Field(None, min_length=1)
    """A list names the columns of a file without a header. A mapping gives a usual heading for one of the file's own."""
    sheet: str | int | None = None


class Dialect(NamedTuple):
    """``FileSettings`` as a key of a cache. ``None`` asks for something to be worked out."""

    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    time_unit: str = "auto"
    columns: tuple[str, ...] = ()
    renamed: tuple[tuple[str, str], ...] = ()
    sheet: str | None = None

    @classmethod
    def of(cls, settings: Any) -> "Dialect":
        decimal, columns = {"point": ".", "comma": ",", None: None}[settings.decimal], settings.columns or ()
        listed, renamed = ((), tuple(columns.items())) if isinstance(columns, dict) else (tuple(columns), ())
        sheet = None if settings.sheet is None else str(settings.sheet)
        return cls(settings.encoding, decimal, settings.day_first, settings.time_unit, listed, renamed, sheet)
