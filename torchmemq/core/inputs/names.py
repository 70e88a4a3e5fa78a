"""Headings and names, without the differences that nobody can see or means."""

import functools
import re
import unicodedata
from typing import Any

_INVISIBLE = re.compile(r"[\xad\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]")
_DASHES = re.compile(r"[\u2010-\u2015\u2212]")


def key_of(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def name_of(cell: Any) -> str:
    """The same for ``7``, ``007``, ``7.0`` and ``="7"``, and for text that only looks different."""
    return _name_of(str(cell))


@functools.lru_cache(maxsize=4096)
def _name_of(written: str) -> str:
    text = _DASHES.sub("-", _INVISIBLE.sub("", unicodedata.normalize("NFKC", written))).replace("’", "'")
    text = " ".join(text.removeprefix("=").strip("'\" ").split())
    whole = re.fullmatch(r"(-?\d{1,30}|[1-9]\d{0,2}(?:[ ,]\d{3})+)(?:[.,]0{1,2})?", text)
    return str(int(re.sub("[ ,]", "", whole.group(1)))) if whole else text
