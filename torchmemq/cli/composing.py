"""From Hydra's config groups to typed settings."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmemq.errors import InputError

if TYPE_CHECKING:
    from torchmemq.config import Config


def config_folder() -> Path:
    """``conf/``: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def to_config(composed: DictConfig) -> "Config":
    from torchmemq.config import configure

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


def compose(*overrides: str) -> "Config":
    """The settings that ``train.py`` would use with these arguments, presets included.

    >>> compose("experiment=paper", "network=6x4").trainer.steps
    5000
    """
    from hydra import compose, initialize_config_dir

    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        return to_config(compose("config", list(overrides)))
