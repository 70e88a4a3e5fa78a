"""From Hydra's config groups to typed settings."""

import functools
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmemq.settings.errors import InputError

if TYPE_CHECKING:
    from torchmemq.settings.config import Config


def config_folder() -> Path:
    """``conf/``: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def allow_imports(folders: Sequence[str] = ()) -> list[str]:
    """Let ``module:name`` find modules in the working folder and in the user's config folders. Returns them."""
    paths = [str(Path(folder).absolute()) for folder in (".", *folders)]
    sys.path += [path for path in paths if path not in sys.path]
    return paths


def to_config(composed: DictConfig) -> "Config":
    from torchmemq.settings.config import configure

    try:
        values: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        if "Missing mandatory" in str(error):
            raise InputError(f"{error.full_key} has no default. Give it, as {error.full_key}=VALUE.") from None
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    # These are only sources for interpolation, for settings that not every algorithm or environment has.
    for source in ("network", "presets"):
        values.pop(source, None)
    return configure(**values)


def parse_changes(arguments: Sequence[str]) -> dict[str, Any]:
    """``a.b=1`` arguments as nested dicts, by Hydra's grammar."""
    changes: dict[str, Any] = {}
    for argument in arguments:
        try:
            (override,) = OverridesParser.create().parse_overrides([argument])
            *groups, name = override.key_or_group.split(".")
            if override.is_sweep_override() or override.is_delete():
                raise HydraException
            functools.reduce(lambda inner, group: inner.setdefault(group, {}), groups, changes)[name] = override.value()
        except (HydraException, AttributeError, TypeError):
            raise InputError(f"{argument}: this is not one setting with one value. Write SETTING=VALUE.") from None
    return changes


def compose(*overrides: str) -> "Config":
    """The settings that ``train.py`` would use with these arguments, presets included.

    >>> compose("experiment=paper", "network=6x4").trainer.steps
    5000
    """
    from hydra import compose, initialize_config_dir

    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        return to_config(compose("config", list(overrides)))
