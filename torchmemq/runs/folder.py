"""The files of a run's folder."""

import hashlib
import platform
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchmemq.core.settings import registry
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage import files
from torchmemq.core.storage.files import CONFIG, METRICS, POLICY, SUMMARY
from torchmemq.runs.result import Result
from torchmemq.runs.rows import Row

LIBRARIES = ("torchmemq", "torch", "tensordict", "numba", "numpy", "hydra-core", "wandb", "safetensors")
_RECORD = {
    "settings": dict,
    "overrides": list,
    "group": str,
    "runs_per_chunk": int,
    "inputs": dict,
    "import_paths": list,
}


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other processes out of the folder, and clear what a killed one left half written."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder}: another process is training there. Wait for it, or stop it.") from None
    except OSError as error:
        raise files.unwritable(folder, error) from None
    try:
        for partial in (*folder.glob("*.partial"), *folder.glob("checkpoints/*.partial")):
            partial.unlink()
        yield
    finally:
        lock.release()


def input_digests(config: Config) -> dict[str, str]:
    """The SHA-256 of each file that the environment reads."""
    digests = {}
    for path in registry.find("env", config.env.name).input_files(config.env):
        try:
            with path.open("rb") as file:
                digests[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Put the file back.") from None
    return digests


def check_inputs(config: Config, record: Mapping[str, Any]) -> None:
    digests = input_digests(config)
    for path in digests | record["inputs"]:
        if record["inputs"].get(path) != digests.get(path):
            raise InputError(f"{path}: it has changed since the run began. Put the old file back, or start a new run.")


def check_unused(folder: Path, *, may_resume: bool = True) -> None:
    if any((folder / name).exists() for name in (CONFIG, SUMMARY, METRICS, POLICY, "checkpoints")):
        or_resume = f", or use resume={folder}" * (may_resume and (folder / CONFIG).exists())
        raise InputError(f"{folder}: it already holds a run, which is kept. Choose another folder{or_resume}.")


def _version_of(library: str) -> str:
    """A checkout can be run without being installed, and then has no version."""
    try:
        return version(library)
    except PackageNotFoundError:
        return "not installed"


def new_record(
    config: Config, overrides: Sequence[str], group: str, chunk: int, import_paths: Sequence[str]
) -> dict[str, Any]:
    """The content of ``config.json``: the resolved settings, the versions, and what else resuming needs."""
    return {
        "settings": config.to_dict(),
        "overrides": list(overrides),
        "versions": {"python": platform.python_version(), **{name: _version_of(name) for name in LIBRARIES}},
        "group": group,
        "runs_per_chunk": chunk,
        "inputs": input_digests(config),
        "model": registry.find("env", config.env.name).cost_model(config.env),
        "import_paths": list(import_paths),
    }


def read_record(folder: Path) -> dict[str, Any]:
    record = files.read_json(folder / CONFIG)
    if not all(isinstance(record.get(name), kind) for name, kind in _RECORD.items()):
        raise InputError(f"{folder / CONFIG}: this file was not written by torchmemq. Give the folder of a run.")
    return record


def is_finished(folder: Path) -> bool:
    """Its report is drawn and W&B is told, too."""
    return has_results(folder) and bool(files.read_json(folder / CONFIG).get("finished", True))


def has_results(folder: Path) -> bool:
    """Those of its settings. While a run is being extended, it has the old ones."""
    if not (folder / SUMMARY).exists():
        return False
    try:
        trained = files.read_tensors(folder / POLICY, "policy", prefix=None)[1]["settings"]
    except InputError:
        return True
    return bool(trained["trainer"]["steps"] == read_record(folder)["settings"]["trainer"]["steps"])


def runs_below(folder: Path, *marks: str) -> list[Path]:
    """The folders that hold ``config.json``, or one of these other files, in natural order."""
    found = {path.parent for name in (CONFIG, *marks) for path in folder.rglob(name)}
    ours = (path for path in found if "wandb" not in path.relative_to(folder).parts)
    return sorted(ours, key=lambda path: [part.zfill(12) if part.isdigit() else part for part in path.parts])


def set_aside(folder: Path) -> Path:
    """Keeps a run's results in a folder of their own, so that it can be trained anew."""
    aside = next(path for number in count(1) if not (path := folder / f"outdated_{number}").exists())
    try:
        aside.mkdir()
        for name in (POLICY, METRICS, files.YARDSTICKS):
            if (folder / name).exists():
                shutil.copy(folder / name, aside)
        for name in (SUMMARY, "checkpoints"):
            if (folder / name).exists():
                (folder / name).rename(aside / name)
    except OSError as error:
        raise files.unwritable(aside, error) from None
    return aside


def write_metrics(folder: Path, rows: list[Row], file: str = METRICS) -> None:
    header = list(dict.fromkeys(name for row in rows for name in row))
    files.write_csv(folder / file, header, ([row.get(name) for name in header] for row in rows))


def write_result(folder: Path, result: Result) -> None:
    """The summary comes last: a folder that has one is complete."""
    tensors = {
        f"run{run}/{name}": own for run, stored in enumerate(result.policies) for name, own in stored.tensors.items()
    }
    first = result.policies[0]
    files.write_tensors(folder / POLICY, tensors, "policy", {"kind": first.kind, "settings": result.config.to_dict()})
    write_metrics(folder, result.rows)
    write_metrics(folder, result.yardsticks, files.YARDSTICKS)
    if write_more := registry.part(registry.find("env", result.config.env.name), "more_files"):
        write_more(folder, result)
    files.write_json(folder / SUMMARY, result.summary())
