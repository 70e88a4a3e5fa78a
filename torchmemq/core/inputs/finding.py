"""The files that a setting names: one, those in and below a folder, or the matches of a pattern."""

import glob
import os
from pathlib import Path

from torchmemq.core.inputs.formats import SUFFIXES
from torchmemq.core.inputs.text import unpacked_size
from torchmemq.core.settings.errors import InputError

MAX_FILES = 100_000
Stamped = tuple[tuple[Path, int, int], ...]


def files_below(folder: Path) -> list[Path]:
    """Without hidden files, and those with which Office marks an open one."""
    return sorted(path for path in folder.rglob("*") if not path.name.startswith((".", "~$")) and not path.is_dir())


def files_at(path: Path, what: str, max_bytes: int, suffixes: tuple[str, ...] = SUFFIXES) -> list[Path]:
    """Too many or too large ones are refused before anything is read. ``what`` is ``log`` or ``trace``."""
    present = []
    if os.path.isdir(path):
        present = files_below(path)
        found = [file for file in present if file.name.lower().removesuffix(".gz").endswith(suffixes)]
    else:
        named = [path] if os.path.exists(path) else map(Path, glob.glob(str(path), recursive=True))
        found = sorted(file for file in named if not file.is_dir())
    if not found and (endings := sorted({file.suffix for file in present} - {""})):
        raise InputError(
            f"{path}: there is no {what} there, only files that end in {', '.join(endings[:8])}. "
            f"Export them as CSV, or name them by a pattern, as {path / ('*' + endings[0])}."
        )
    if not found:
        raise InputError(f"{path}: there is no {what} there. Give a file, a folder of them, or a pattern.")
    try:
        if len(found) > MAX_FILES or sum(map(unpacked_size, found)) > max_bytes:
            limit = f"{max_bytes // 10**9} GB" if max_bytes >= 10**9 else f"{max_bytes // 10**6} MB"
            raise InputError(
                f"{path}: {what}s are limited to {limit} unpacked, in {MAX_FILES:,} files. Use a part of them."
            )
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Check the path.") from None
    return found


def stamped(files: list[Path]) -> Stamped:
    """With their times and sizes, as the key of a cache: a file that changes is read again."""
    return tuple((own, own.stat().st_mtime_ns, own.stat().st_size) for own in files)
