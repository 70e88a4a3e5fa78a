"""Reads a user's file once for as long as it stays the same, and refuses what is missing or too large."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from torchmemq.core.settings.errors import InputError

Reader = TypeVar("Reader", bound=Callable[..., Any])


def file_reader(max_bytes: int) -> Callable[[Reader], Reader]:
    """For a function whose first argument is the path, and whose other arguments are hashable."""

    def decorate(read: Reader) -> Reader:
        @functools.lru_cache(maxsize=2)
        def cached(stamp: tuple[int, int], *arguments: Any) -> Any:
            return read(*arguments)

        @functools.wraps(read)
        def checked(path: Path, *arguments: Any) -> Any:
            try:
                status = path.stat()
                if status.st_size > max_bytes:
                    raise InputError(
                        f"{path}: it is larger than the limit of {max_bytes // 10**6:,} MB. Use a part of it."
                    )
                return cached((status.st_mtime_ns, status.st_size), path, *arguments)
            except OSError as error:
                raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None

        return cast(Reader, checked)

    return decorate
