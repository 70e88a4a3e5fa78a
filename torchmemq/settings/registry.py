"""Finds the class that an algorithm's or an environment's ``name`` stands for."""

import importlib
import pkgutil
from typing import Any, Literal

from torchmemq.settings.base import suggestion
from torchmemq.settings.errors import InputError

Group = Literal["algo", "env"]
_PACKAGES = {"algo": "torchmemq.algos", "env": "torchmemq.envs"}
_EXPORTS = {"algo": "LEARNER", "env": "ENVIRONMENT"}


def _built_in(group: Group, name: str) -> Any:
    return getattr(importlib.import_module(f"{_PACKAGES[group]}.{name}"), _EXPORTS[group], None)


def _modules(group: Group) -> list[str]:
    return [module.name for module in pkgutil.iter_modules(importlib.import_module(_PACKAGES[group]).__path__)]


def names(group: Group) -> list[str]:
    """The built-in names: the modules that export ``LEARNER`` or ``ENVIRONMENT``."""
    return [name for name in _modules(group) if _built_in(group, name)]


def find(group: Group, name: str) -> Any:
    """The class of a built-in name, or of a user's ``module:Class``."""
    if ":" in name:
        if not hasattr(found := imported(f"{group}.name", name), "Settings"):
            base = "Learner" if group == "algo" else "Environment"
            raise InputError(f"{group}.name={name}: this is no {base}. Name a subclass of torchmemq.{base}.")
        return found
    if name in _modules(group) and (found := _built_in(group, name)):
        return found
    raise InputError(f"{group}.name={name}: there is no such {group}. {suggestion(name, names(group))}")


def part(environment: type, name: str) -> Any:
    """A problem's ``evaluator``, ``oracle`` or ``pictures``, which it gives as they are or as ``module:name``."""
    named = getattr(environment, name)
    return imported(f"{environment.__name__}.{name}", named) if isinstance(named, str) else named


def imported(setting: str, name: str) -> Any:
    """What the value ``module:attribute`` of a setting names."""
    module, _, attribute = name.partition(":")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"{setting}={name}: {error}. Give module:name, with the module in the working folder, in the folder of "
            "--config-dir, or on PYTHONPATH."
        ) from None
