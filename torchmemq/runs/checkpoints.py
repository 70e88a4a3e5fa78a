"""Checkpoints: one file for each chunk of runs, replaced only once its successor is safely on disk."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchmemq.core.settings.base import flatten
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.migration import completed
from torchmemq.core.storage import files
from torchmemq.core.storage.packing import pack, unpack
from torchmemq.core.storage.stateful import check_finite
from torchmemq.runs.chunk import Chunk
from torchmemq.runs.rows import Row

CHANGEABLE = (
    "wandb.",
    "device",
    "objective",
    *(
        f"trainer.{name}"
        for name in (
            "steps",
            "backend",
            "threads",
            "progress",
            "report",
            "animation",
            "all_measures",
            "checkpoint_seconds",
        )
    ),
)
"""The settings that may differ when a run is resumed."""


def check_same(stored: Mapping[str, Any], wanted: Mapping[str, Any], source: Path) -> None:
    """Refuse the first setting that conflicts with those that any release stored in ``source``."""
    before = flatten(completed(stored))
    for name, value in flatten(wanted).items():
        if before.get(name, value) != value and not name.startswith(CHANGEABLE):
            raise InputError(
                f"{name}={value}: {source} has {name}={before[name]}. Leave the setting out, or start a new run."
            )


class Checkpoints:
    def __init__(self, folder: Path, config: Config) -> None:
        self._folder, self._config = folder / "checkpoints", config

    def _path(self, chunk: Chunk) -> Path:
        runs = chunk.env.batch.run_ids
        return self._folder / f"runs_{runs[0]}-{runs[-1]}.safetensors"

    def stored_rows(self) -> list[Row]:
        """The rows of all checkpoints, each of which is checked on the way: that it is whole, and against the settings."""
        rows = []
        for path in sorted(self._folder.glob("*.safetensors")):
            tensors, about = files.read_tensors(path, "checkpoint")
            check_finite(tensors, str(path))
            check_same(about["settings"], self._config.to_dict(), path)
            rows += about["rows"]
        return rows

    def save(self, chunk: Chunk) -> None:
        state = chunk.state_dict()
        check_finite(state, f"step {chunk.step}")
        about = {"settings": self._config.to_dict(), "rows": chunk.rows, "notes": chunk.notes, "seconds": chunk.seconds}
        files.write_tensors(self._path(chunk), pack(state), "checkpoint", about)

    def load(self, chunk: Chunk) -> None:
        """Put the chunk where its checkpoint left it, if it has one."""
        if not (path := self._path(chunk)).exists():
            return
        tensors, about = files.read_tensors(path, "checkpoint")
        try:
            state = unpack(tensors)
            check_finite(state, str(path))
            chunk.load_state_dict(state)
        except (KeyError, IndexError, RuntimeError) as error:
            raise InputError(f"{path}: it does not fit this algorithm, at {error}. Restore the right file.") from None
        chunk.rows, chunk.notes, chunk.seconds = about["rows"], about["notes"], about["seconds"]
