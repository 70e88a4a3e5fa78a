"""A text file in any usual encoding, plain or compressed with gzip."""

import codecs
import gzip
import logging
import re
import zlib
from pathlib import Path

from torchmemq.core.settings.errors import InputError

_GZIP = b"\x1f\x8b"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY, _WIDE = re.compile("[\udc80-\udcff]"), re.compile("[^\0-\x7f\udc80-\udcff]")
_log = logging.getLogger("torchmemq")


def unpacked_size(path: Path) -> int:
    """In bytes, without reading the file. For gzip it is what the file says of itself, which may be too little."""
    with path.open("rb") as file:
        packed, size = file.read(2) == _GZIP, file.seek(0, 2)
        file.seek(max(0, size - 4))
        return max(size, int.from_bytes(file.read(), "little") * packed)


def too_large(path: Path, max_bytes: int) -> InputError:
    return InputError(f"{path}: unpacked, it is larger than the limit of {max_bytes // 10**6:,} MB. Use a part of it.")


def read_content(path: Path, max_bytes: int) -> bytes:
    with path.open("rb") as file:
        if file.peek(2)[:2] != _GZIP:
            return file.read()
        try:
            with gzip.open(file) as unpacking:
                content = bytearray()
                while len(content) <= max_bytes and (part := unpacking.read(2**24)):
                    content += part
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path}: it cannot be unpacked ({error}). Restore it from a copy.") from None
    if len(content) > max_bytes:
        raise too_large(path, max_bytes)
    return bytes(content)


def decoded(path: Path, content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if not marked and content[:200].count(0) > len(content[:200]) // 8:
        marked = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        try:
            return content.decode(marked or encoding or "utf-8")
        except UnicodeDecodeError:
            if marked or encoding:
                raise
            text = content.decode("utf-8", "surrogateescape")
            stray = len(_STRAY.findall(text))
            if len(_WIDE.findall(text)) > 2 * stray:
                _log.warning("%s: %d bytes are not UTF-8, and are read as Windows-1252.", path, stray)
                return _STRAY.sub(lambda byte: byte.group().encode("utf-8", "surrogateescape").decode("cp1252"), text)
            text = content.decode("cp1252")
            _log.warning("%s: not UTF-8, so read as Windows-1252. If names look wrong, set env.encoding.", path)
            return text
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(
            f"{path}: its text cannot be decoded ({error}). Set env.encoding, or save it as UTF-8."
        ) from None
