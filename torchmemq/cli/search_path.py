"""Where Hydra looks for an option: in the user's folders, then in ours, and last among the sizes of a network."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

_SIZE = re.compile(r"network/([1-9]\d{0,5})x([1-9]\d{0,5})(?:\.yaml)?")


class _Sizes(ConfigSource):
    """``network=NxM`` of any size. None is listed, so ``network=glob(*)`` has only the files, which suit every network."""

    @staticmethod
    def scheme() -> str:
        return "sizes"

    def load_config(self, config_path: str) -> ConfigResult:
        size = _SIZE.fullmatch(config_path)
        assert size
        option = OmegaConf.create({"nt": int(size[1]), "nb": int(size[2])})
        return ConfigResult(self.provider, self.full_path(), option, header={"package": None})

    def is_group(self, config_path: str) -> bool:
        return False

    def is_config(self, config_path: str) -> bool:
        return bool(_SIZE.fullmatch(config_path))

    def available(self) -> bool:
        return True

    def list(self, config_path: str, results_filter: Any) -> list[str]:
        return []


class _OurOrder(SearchPathPlugin):
    """Hydra searches a user's folders last. A new built-in option would then hide their file of the same name."""

    folders: ClassVar[list[Path] | None] = None
    """``None`` leaves alone the search of any other program."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.folders is not None:
            for folder in self.folders:
                search_path.prepend("user", f"file://{folder}", SearchPathQuery("main"))
            search_path.append("torchmemq", "sizes://")


@contextmanager
def searching(user_folder: str | None, overrides: Sequence[str]) -> Iterator[None]:
    """While Hydra sets up its search. A folder with a ``config.yaml`` stays last, as that would hide ours."""
    search_paths = " ".join(own for own in overrides if own.startswith("hydra.searchpath="))
    named = filter(None, [user_folder, *re.findall(r"""file://([^,\]'"$]+)[,\]'"]""", search_paths)])
    folders = [Path(folder).absolute() for folder in named]
    for plugin in (_Sizes, _OurOrder):
        Plugins.instance().register(plugin)
    before = _OurOrder.folders
    _OurOrder.folders = [folder for folder in folders if folder.is_dir() and not (folder / "config.yaml").exists()]
    try:
        yield
    finally:
        _OurOrder.folders = before
