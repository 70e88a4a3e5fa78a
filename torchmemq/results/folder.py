"""The files of a run's folder."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from torchmemq.config import Config
from torchmemq.errors import InputError
from torchmemq.results import files
from torchmemq.results.files import CONFIG, METRICS, POLICY, SUMMARY
from torchmemq.results.result import Result
from torchmemq.results.rows import Row

LIBRARIES = ("torchmemq", "torch", "tensordict", "numba", "numpy", "hydra-core", "wandb", "safetensors")


def begin(folder: Path, config: Config, overrides: Sequence[str]) -> None:
    """Claim a folder, and record the resolved settings and the versions."""
    if any((folder / name).exists() for name in (CONFIG, SUMMARY, METRICS, POLICY)):
        raise InputError(f"{folder}: it already holds a run, which is kept. Choose another folder.")
    versions = {"python": platform.python_version(), **{name: version(name) for name in LIBRARIES}}
    files.write_json(
        folder / CONFIG, {"settings": config.to_dict(), "overrides": list(overrides), "versions": versions}
    )


def write_metrics(folder: Path, rows: list[Row]) -> None:
    header = list(dict.fromkeys(name for row in rows for name in row))
    files.write_csv(folder / METRICS, header, ([row.get(name) for name in header] for row in rows))


def write_result(folder: Path, result: Result) -> None:
    """The summary comes last: a folder that has one is complete."""
    write_metrics(folder, result.rows)
    tensors = {
        f"run{run}/{name}": tensor
        for run, stored in enumerate(result.policies)
        for name, tensor in stored.tensors.items()
    }
    files.write_tensors(
        folder / POLICY, tensors, "policy", {"kind": result.policies[0].kind, "settings": result.config.to_dict()}
    )
    files.write_json(folder / SUMMARY, result.summary())
