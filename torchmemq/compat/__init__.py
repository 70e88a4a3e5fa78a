"""Keeps programs that were written against earlier releases working.

- ``paths.py`` says where each old module's names are now, and the finder below serves them.
- ``adapters/`` has the old functions, classes and arguments, written on top of today's code. It is loaded only when an
  old name is asked for.
- ``attributes.py`` has the old attributes of classes that users subclass or are handed, which no old path can serve.
  Apart from the two modules that kept their paths, only those classes import from this folder.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import spec_from_loader
from types import ModuleType
from typing import Any

from torchmemq.compat.paths import HOMES, PACKAGES

_PREFIX = "torchmemq."
_EXPORTS = {("algos", "LEARNER"): "algo", ("envs", "ENVIRONMENT"): "env"}
"""What a module of these folders called its class."""
_REPLACED: dict[tuple[str, str], tuple[ModuleType, Any]] = {}


def _home_of(name: str, homes: tuple[str, ...]) -> ModuleType | None:
    for home in () if name.startswith("__") else homes:
        if name in vars(module := import_module(_PREFIX + home)):
            return module
    return None


def forwarded(*homes: str) -> Callable[[str], Any]:
    """A module's ``__getattr__`` that looks in these modules, in order."""

    def find(name: str) -> Any:
        if (home := _home_of(name, homes)) is None:
            raise AttributeError(name)
        return getattr(home, name)

    return find


def with_old_packages(find: Callable[[str], Any]) -> Callable[[str], Any]:
    """The top package's ``__getattr__``, for ``torchmemq.results`` and the like, which used to be loaded by the way."""
    return lambda name: import_module(_PREFIX + name) if name in PACKAGES else find(name)


class _OldModule(ModuleType):
    """Stands for a module that was split. Names are read from, and written to, the modules that have them now."""

    def __getattr__(self, name: str) -> Any:
        path = self.__name__.removeprefix(_PREFIX)
        if f"{path}.{name}" in HOMES:
            return import_module(f"{self.__name__}.{name}")
        folder, _, choice = path.partition(".")
        if (folder, name) in _EXPORTS and choice in forwarded("core.settings.registry")("names")(
            _EXPORTS[folder, name]
        ):
            return forwarded("compat.adapters.registry")("find")(_EXPORTS[folder, name], choice)
        if name == "__all__":
            homes = (import_module(_PREFIX + home) for home in HOMES[path])
            return sorted({known for home in homes for known in vars(home) if not known.startswith("_")})
        if (home := _home_of(name, HOMES[path])) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(home, name)

    def __setattr__(self, name: str, value: Any) -> None:
        path = self.__name__.removeprefix(_PREFIX)
        if f"{path}.{name}" not in HOMES and (home := _home_of(name, HOMES[path])):
            _REPLACED.setdefault((path, name), (home, getattr(home, name)))
            setattr(home, name, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        """This is how ``mock.patch`` and the like undo a write."""
        if replaced := _REPLACED.pop((self.__name__.removeprefix(_PREFIX), name), None):
            setattr(replaced[0], name, replaced[1])
        else:
            super().__delattr__(name)


class OldPaths:
    """Finds and loads the modules that have moved. One that moved whole is the same object under both names."""

    def find_spec(self: Any, name: str, *_: Any) -> Any:
        path = name.removeprefix(_PREFIX)
        return spec_from_loader(name, self, is_package=path in PACKAGES) if path != name and path in HOMES else None

    def create_module(self, spec: Any) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.removeprefix(_PREFIX)
        if path not in PACKAGES and len(HOMES[path]) == 1:
            sys.modules[module.__name__] = import_module(_PREFIX + HOMES[path][0])
