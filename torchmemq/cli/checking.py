"""Looks over the command line before Hydra acts on it, so that a slip gets one line with the way out."""

import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException, HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmemq.cli.composing import config_folder
from torchmemq.settings.base import flatten, suggestion
from torchmemq.settings.errors import InputError
from torchmemq.storage.files import CONFIG


def _first_job(arguments: Sequence[str], groups: dict[str, list[str]]) -> list[str]:
    """The arguments with each sweep at its first value. Every option of a group is checked on the way."""
    first = []
    for argument in arguments:
        try:
            (override,) = OverridesParser.create().parse_overrides([argument])
        except HydraException:
            raise InputError(
                f"{argument}: this cannot be read as SETTING=VALUE. Quote a value with spaces or signs, as \"name='a (1)'\"."
            ) from None
        key = override.key_or_group
        if override.is_discrete_sweep():
            values = list(override.sweep_string_iterator())
        elif override.is_sweep_override():
            continue
        else:
            values = [] if override.is_delete() else [override.get_value_element_as_str()]
        for value in values:
            if key in groups and value not in (*groups[key], "null"):
                raise InputError(f"{key}={value}: there is no such {key}. {suggestion(value, groups[key])}")
        first += [f"{argument.partition('=')[0]}={values[0]}"] if values else [argument] * override.is_delete()
    return first


def _unknown_setting(name: str, arguments: list[str], groups: dict[str, list[str]]) -> InputError:
    chosen = [argument for argument in arguments if argument.partition("=")[0] in (*groups, "hydra.searchpath")]
    settings: Any = OmegaConf.to_container(compose("config", chosen))
    known = [own for own in (*flatten(settings), *groups, "resume") if not own.startswith(("network.", "presets."))]
    if name.startswith("env.kwargs."):
        return InputError(f"{name}: this adds an argument. Write it as +{name}=VALUE.")
    ending = [own for own in known if own.endswith("." + name)]
    return InputError(f"{name}: there is no such setting here. {suggestion(ending[0] if ending else name, known)}")


def _check_folder(composed: DictConfig, sweeping: bool) -> None:
    folder = Path(composed.hydra.sweep.dir if sweeping else composed.hydra.run.dir)
    if sweeping and os.path.isdir(folder) and next(folder.rglob(CONFIG), None):
        raise InputError(
            f"{folder}: it already holds runs, which are kept. Choose another folder, or use resume={folder}."
        )
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.exists(path))
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        setting = "hydra.sweep.dir" if sweeping else "hydra.run.dir"
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Set {setting} to a folder that can."
        ) from None


def check_arguments(arguments: Sequence[str], user_folder: str | None, *, sweeping: bool) -> list[str]:
    """Returns the overrides of the first job."""
    folders = [config_folder(), *([Path(user_folder).absolute()] if user_folder else [])]
    if not folders[-1].is_dir():
        raise InputError(f"--config-dir {user_folder}: there is no such folder. Check the path.")
    groups: dict[str, list[str]] = {}
    for path in sorted(path for folder in folders for path in folder.glob("*/*.yaml")):
        groups.setdefault(path.parent.name, []).append(path.stem)
    first = _first_job(arguments, groups) + [f"hydra.searchpath=['file://{folder}']" for folder in folders[1:]]
    with initialize_config_dir(str(config_folder()), version_base="1.3", job_name="train"):
        try:
            composed = compose("config", first, return_hydra_config=True)
            sweeping = sweeping or "MULTIRUN" in str(composed.hydra.mode)
            for override in () if sweeping else OverridesParser.create().parse_overrides(list(arguments)):
                if override.is_sweep_override():
                    raise InputError(
                        f"{override.input_line}: these are several values. Add -m to sweep, or write a list as [a,b]."
                    )
            sized = any(OmegaConf.is_interpolation(composed.env, name) for name in ("nt", "nb") if name in composed.env)
            if not sized and (network := next((own for own in first if own.startswith("network=")), None)):
                raise InputError(f"{network}: this env does not take its size from it. Leave it out, or set env.nt.")
            _check_folder(composed, sweeping)
        except ConfigCompositionException as error:
            if unknown := re.match(r"Could not override '([^']+)'", str(error)):
                raise _unknown_setting(unknown.group(1), first, groups) from None
            raise InputError(" ".join(str(error).split("Config search path")[0].split())) from None
        except OmegaConfBaseException:
            # The folder's name may use values that exist only once a job runs.
            pass
    return first
