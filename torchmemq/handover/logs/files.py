"""The reports of a set of files, or of tables in memory."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from torchmemq.core.inputs.datasets import sheets_of_parts, tables_among
from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.formats import read_sheets, sheets_in_memory
from torchmemq.core.settings.errors import InputError, OtherFile
from torchmemq.handover.logs.layout import check_roles
from torchmemq.handover.logs.one_file import FileReader, LogFile
from torchmemq.handover.logs.reports import MAX_BYTES, Reports

MOST_UNREADABLE = 1 / 3
"""Of a folder's bytes. Up to this share, files that cannot be read are named and left out."""


class Log(FileReader):
    """``skipped`` says why a file is no log, and ``unreadable`` why another cannot be read.

    ``paths`` may be tables by name. ``carrier`` helps to choose among several columns of carriers.
    """

    def __init__(
        self,
        paths: Sequence[Path] | Mapping[Path, Any],
        dialect: Dialect,
        rsrp_unit: str,
        carrier: str | None = None,
        drive_s: float | None = None,
    ) -> None:
        super().__init__(dialect, rsrp_unit, carrier, drive_s)
        check_roles(dialect.renamed)
        self.files: list[LogFile] = []
        self.skipped: dict[Path, OtherFile] = {}
        self.unreadable: dict[Path, InputError] = {}
        root = Path(os.path.commonpath([path.parent for path in paths]))
        self.parts = {path: [path] for path in paths} if isinstance(paths, Mapping) else tables_among(paths, root)
        """The files of each table."""
        for path, parts in self.parts.items():
            try:
                if isinstance(paths, Mapping):
                    sheets = sheets_in_memory(path, paths[path])
                elif parts == [path]:
                    sheets = read_sheets(path, dialect.encoding, MAX_BYTES, moving=True)
                else:
                    sheets = sheets_of_parts(path, parts, MAX_BYTES)
                name = path.resolve().name if path == root else str(path.relative_to(root))
                self.files.append(self._read(path, name, sheets))
            except OtherFile as other:
                self.skipped[path] = OtherFile(str(other), other.reason)
            except InputError as fault:
                self.unreadable[path] = InputError(str(fault))
                if isinstance(paths, Mapping) or self.share_of_bytes(self.unreadable) > MOST_UNREADABLE:
                    raise next(iter(self.unreadable.values())) from None
        self._check_whole()
        self.degrees = next((file.degrees for file in self.files if file.degrees is not None), None)
        if other_kind := next((file for file in self.files if file.degrees not in (None, self.degrees)), None):
            raise InputError(
                f"{other_kind.path}: some logs are in degrees, and others in metres. Use one kind for all."
            )

    @property
    def reports(self) -> Reports:
        return Reports.joined(file.reports for file in self.files)

    @cached_property
    def _bytes(self) -> dict[Path, int]:
        return {path: sum(map(os.path.getsize, filter(os.path.exists, parts))) for path, parts in self.parts.items()}

    def share_of_bytes(self, paths: Iterable[Path]) -> float:
        return sum(self._bytes[path] for path in paths) / max(1, sum(self._bytes.values()))

    def _check_whole(self) -> None:
        if self.unreadable and not self.files:
            raise next(iter(self.unreadable.values()))
        if not self.files:
            # A table that lacks one column is nearer to a log than a README is.
            raise min(self.skipped.values(), key=lambda other: "no header" in str(other))
        first = self.files[0]
        for role, heading in self._unmet.items():
            raise InputError(
                f"env.columns={{{role}:{heading}}}: no log has that heading. {first.path} has {self._headings}."
            )
        if all(file.layout.may_be_ranks for file in self.files):
            level = first.layout.groups[0].level
            pattern = "*".join(level.heading.rsplit(level.cell or "", 1))
            raise InputError(
                f"{first.path}: {level.heading} and the next may be ranks, since they are always in order of strength, "
                f"or cells. For cells, set env.columns={{rsrp:'{pattern}'}}. For ranks, add the columns of their ids."
            )
