"""From Hydra's config groups to typed settings."""

import functools
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmemq.cli.search_path import searching
from torchmemq.core.settings.errors import InputError

if TYPE_CHECKING:
    from torchmemq.core.settings.config import Config


def config_folder() -> Path:
    """``conf/``: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def check_users_folder(folder: str | Path) -> None:
    if not os.path.isdir(folder):
        raise InputError(f"--config-dir {folder}: there is no such folder. Check the path.")


@contextmanager
def loader(user_folder: str | None = None, overrides: Sequence[str] = ()) -> Iterator[ConfigLoaderImpl]:
    """Hydra's own loader on our groups. It leaves alone any Hydra that the user's program has set up."""
    with searching(user_folder, overrides):
        search_path, state = create_config_search_path(str(config_folder())), version.VersionBase.instance()
    if user_folder:
        search_path.prepend("command-line", f"file://{os.path.abspath(user_folder)}", SearchPathQuery("schema"))
    before = state.version_base
    version.setbase("1.3")
    setup_globals()
    try:
        yield ConfigLoaderImpl(search_path)
    finally:
        state.version_base = before


def load(source: ConfigLoaderImpl, overrides: Sequence[str]) -> DictConfig:
    """One job's settings, with Hydra's own."""
    return source.load_configuration("config", list(overrides), RunMode.RUN, from_shell=False)


def with_home(argument: str) -> str:
    """Hydra's grammar has no ``~``, and a shell expands it only after a plain name."""
    home = os.path.expanduser("~")
    spelled = home if re.fullmatch(r"[\w/.:-]+", home, re.ASCII) else "${oc.env:HOME}"
    return re.sub(r"""([=,\[]['"]?)~(?=/)""", lambda found: found.group(1) + spelled, argument)


def _with_nones(value: Any) -> Any:
    """W&B's agent, and Python's habit, write null as ``None``."""
    if isinstance(value, dict):
        return {name: own if name == "project" else _with_nones(own) for name, own in value.items()}
    return None if value == "None" else value


def allow_imports(folders: Sequence[str] = ()) -> list[str]:
    """Let ``module:name`` find modules in the working folder and in the user's config folders. Returns them."""
    paths = [str(Path(folder).absolute()) for folder in (".", *folders)]
    sys.path += [path for path in paths if path not in sys.path]
    return paths


def users_folders(hydra: DictConfig) -> list[str]:
    """Those of ``--config-dir``."""
    return [source.path for source in hydra.runtime.config_sources if source.provider == "command-line"]


def resolved(composed: DictConfig) -> dict[str, Any]:
    """As ``configure`` takes them."""
    try:
        own = OmegaConf.masked_copy(composed, [str(name) for name in composed if name != "hydra"])
        values: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        if "Missing mandatory" in str(error):
            raise InputError(f"{error.full_key} has no default. Give it, as {error.full_key}=VALUE.") from None
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    # These are only sources for interpolation, for settings that not every algorithm or environment has.
    for source in ("network", "presets"):
        values.pop(source, None)
    return dict(_with_nones(values))


def to_config(composed: DictConfig) -> "Config":
    from torchmemq.core.settings.config import configure

    return configure(**resolved(composed))


def parse_changes(arguments: Sequence[str]) -> dict[str, Any]:
    """``a.b=1`` arguments as nested dicts, by Hydra's grammar."""
    changes: dict[str, Any] = {}
    for argument in arguments:
        try:
            (override,) = OverridesParser.create().parse_overrides([with_home(argument)])
            *groups, name = override.key_or_group.split(".")
            if override.is_sweep_override() or override.is_delete():
                raise HydraException
            functools.reduce(lambda inner, group: inner.setdefault(group, {}), groups, changes)[name] = override.value()
        except (HydraException, AttributeError, TypeError):
            raise InputError(f"{argument}: this is not one setting with one value. Write SETTING=VALUE.") from None
    return dict(_with_nones(changes))


def compose(*overrides: str, config_dir: str | Path | None = None) -> "Config":
    """Return the settings that ``train.py`` would use with these arguments, presets included.

    ``config_dir`` is a folder with groups and modules of your own, as for ``--config-dir``.

    Examples:
        >>> compose("experiment=paper", "network=6x4").trainer.steps
        5000
    """
    if config_dir is not None:
        check_users_folder(config_dir)
        allow_imports([str(config_dir)])
    with loader(None if config_dir is None else str(config_dir), overrides) as source:
        try:
            composed = load(source, list(map(with_home, overrides)))
        except HydraException as error:
            raise InputError(one_line(error)) from None
        return to_config(composed)


def one_line(error: Exception) -> str:
    return " ".join(str(error.__cause__ if not str(error) else error).split("Config search path")[0].split())
