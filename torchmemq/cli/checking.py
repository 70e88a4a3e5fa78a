"""Looks over the command line before Hydra acts on it, so that a slip gets one line with the way out."""

import os
import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmemq.cli.composing import check_users_folder, load, loader, one_line
from torchmemq.core.settings.base import flatten, suggestion
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.files import CONFIG


def _parsed(argument: str, source: ConfigLoaderImpl) -> Override:
    try:
        return OverridesParser.create(source).parse_overrides([argument])[0]
    except HydraException:
        raise InputError(
            f"{argument}: this cannot be read as SETTING=VALUE. Quote a value with spaces or signs, as \"name='a (1)'\"."
        ) from None


def _values(override: Override) -> list[str]:
    """As arguments: each value of a sweep over a list, and none of one over an interval."""
    if not override.is_sweep_override():
        return [str(override.input_line)]
    values = [] if override.is_interval_sweep() else islice(override.sweep_string_iterator(), 1000)
    return [f"{override.get_key_element()}={value}" for value in values]


def _cause(error: HydraException, arguments: list[str], source: ConfigLoaderImpl) -> InputError:
    """What Hydra could not compose, with the way out."""
    for argument in arguments:
        group, _, value = argument.lstrip("+").partition("=")
        if f"Could not find '{group}/{value}'" in str(error):
            return InputError(
                f"{group}={value}: there is no such {group}. {suggestion(value, source.get_group_options(group))}"
            )
    if not (unknown := re.match(r"Could not override '([^']+)'", str(error))):
        return InputError(one_line(error))
    name, groups = unknown.group(1), [own for own in source.list_groups("") if own != "hydra"]
    if name.startswith("env.kwargs."):
        return InputError(f"{name}: this adds an argument. Write it as +{name}=VALUE.")
    chosen = [argument for argument in arguments if argument.partition("=")[0] in (*groups, "hydra.searchpath")]
    settings: Any = OmegaConf.to_container(load(source, chosen))
    known = [
        own for own in (*flatten(settings), *groups, "resume") if not own.startswith(("network.", "presets.", "hydra."))
    ]
    ending = [own for own in known if own.endswith("." + name)]
    return InputError(f"{name}: there is no such setting here. {suggestion(ending[0] if ending else name, known)}")


def _composed(arguments: list[str], source: ConfigLoaderImpl) -> DictConfig:
    try:
        return load(source, arguments)
    except HydraException as error:
        raise _cause(error, arguments, source) from None


def _check_folder(composed: DictConfig, sweeping: bool) -> None:
    folder = Path(composed.hydra.sweep.dir if sweeping else composed.hydra.run.dir)
    if str(folder).startswith("~/"):
        raise InputError(f"{folder}: Hydra would make a folder named ~. In a YAML file, write ${{oc.env:HOME}} for it.")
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
    """Only Hydra decides what can be composed. Returns the overrides of the first job."""
    if user_folder:
        check_users_folder(user_folder)
    with loader(user_folder, arguments) as source:
        overrides = [_parsed(argument, source) for argument in arguments]
        values = list(map(_values, overrides))
        first = [own[0] for own in values if own]
        composed = _composed(first, source)
        sweeping = sweeping or "MULTIRUN" in str(composed.hydra.mode)
        groups = source.list_groups("")
        for override, own in zip(overrides, values, strict=True):
            if override.is_sweep_override() and not sweeping:
                raise InputError(
                    f"{override.input_line}: these are several values. Add -m to sweep, or write a list as [a,b]."
                )
            if override.is_interval_sweep() and "BasicSweeper" in composed.hydra.sweeper._target_:
                raise InputError(f"{override.input_line}: an interval needs a search. Add hydra/sweeper=optuna.")
            options = source.get_group_options(override.key_or_group) if override.key_or_group in groups else []
            for other in own[1:] if options else ():
                if other.partition("=")[2] not in options:
                    _composed([other if argument == own[0] else argument for argument in first], source)
        sized = any(OmegaConf.is_interpolation(composed.env, name) for name in ("nt", "nb") if name in composed.env)
        if not sized and (network := next((own for own in first if own.startswith("network=")), None)):
            raise InputError(f"{network}: this env does not take its size from it. Leave it out, or set env.nt.")
        # The folder's name may use values that exist only once a job runs.
        with suppress(OmegaConfBaseException):
            _check_folder(composed, sweeping)
    return first
