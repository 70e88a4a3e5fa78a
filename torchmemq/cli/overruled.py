"""Finds what a user's YAML file sets, and a later group of Hydra's sets again."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchmemq.cli.composing import config_folder, users_folders
from torchmemq.core.settings.base import flatten


def _set_by(path: Path, group: str) -> dict[str, Any]:
    content: Any = OmegaConf.to_container(OmegaConf.load(path))
    header = path.read_text(encoding="utf-8").partition("\n")[0]
    if "@package" in header and "_global_" not in header:
        return {}
    own = {name: value for name, value in content.items() if name not in ("defaults", "hydra")}
    return flatten(own, "" if "@package" in header else f"{group}.")


def overruled(composed: DictConfig, hydra: DictConfig) -> list[str]:
    """A line for each such file. A built-in file counts too, if the command line asks for it beside a user's."""
    given = {override.lstrip("+~").partition("=")[0] for override in hydra.overrides.task}
    chosen = {group: f"{group}/{option}.yaml" for group, option in hydra.runtime.choices.items() if "/" not in group}
    paths = {group: Path(folder, file) for folder in users_folders(hydra) for group, file in chosen.items()}
    if not (paths := {group: path for group, path in paths.items() if path.exists()}):
        return []
    users = {name for group, path in paths.items() for name in _set_by(path, group)}
    paths = {group: config_folder() / chosen[group] for group in given & chosen.keys()} | paths
    final: Any = OmegaConf.to_container(composed)
    final, said = flatten(final), []
    for group, path in sorted(paths.items()):
        asked = _set_by(path, group) if path.exists() else {}
        lost = [
            f"{name}={value} (it is {final[name]})"
            for name, value in asked.items()
            if name in users - given and value not in (None, "???") and final.get(name, value) != value
        ]
        if lost:
            said.append(f"{chosen[group]} lost to a later group in {', '.join(lost)}. Give that on the command line.")
    return said
