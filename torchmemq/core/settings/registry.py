"""Finds the class that an algorithm's or an environment's ``name`` stands for."""

import functools
import importlib
import pkgutil
from pathlib import Path
from typing import Any, Literal

from torchmemq.core.settings.base import suggestion
from torchmemq.core.settings.errors import InputError

Group = Literal["algo", "env"]
_PACKAGES = {
    "algo": {"qlearning": ("algos", "LEARNER"), "handover": ("rules", "RULE")},
    "env": {"qlearning": ("envs", "ENVIRONMENT"), "handover": ("problems", "PROBLEM")},
}
"""For each job: the folder that has a module for each choice, and the name under which a module exports its class."""


@functools.cache
def _modules(group: Group, job: str) -> list[str]:
    """From the disk, so that looking for one job's class imports nothing of the other."""
    folder = Path(__file__).parents[2] / job / _PACKAGES[group][job][0]
    return [module.name for module in pkgutil.iter_modules([str(folder)])]


def _built_in(group: Group, job: str, name: str) -> Any:
    folder, exported = _PACKAGES[group][job]
    if name not in _modules(group, job):
        return None
    return getattr(importlib.import_module(f"torchmemq.{job}.{folder}.{name}"), exported, None)


def names(group: Group, job: str | None = None) -> list[str]:
    """The built-in choices of one job, or of both."""
    jobs = [job] if job else _PACKAGES[group]
    return sorted({name for each in jobs for name in _modules(group, each) if _built_in(group, each, name)})


def find(group: Group, name: str, job: str = "qlearning") -> Any:
    """The class of a built-in name, or of a user's ``module:Class``. Where both jobs have the name, that of ``job``."""
    if ":" in name:
        if not hasattr(found := imported(f"{group}.name", name), "Settings"):
            base = "Learner or HandoverRule" if group == "algo" else "Environment"
            raise InputError(f"{group}.name={name}: this is no {base}. Name a subclass of torchmemq's {base}.")
        return found
    for searched in (job, *_PACKAGES[group]):
        if found := _built_in(group, searched, name):
            return found
    raise InputError(f"{group}.name={name}: there is no such {group}. {suggestion(name, names(group))}")


def part(environment: type, name: str) -> Any:
    """What a class gives as it is or as ``module:name``, such as a problem's ``evaluator``, ``oracle`` or ``pictures``."""
    named = getattr(environment, name)
    return imported(f"{environment.__name__}.{name}", named) if isinstance(named, str) else named


def _missing_package(error: BaseException | None, module: str) -> str | None:
    """One that the module imports, if that is what the error or its cause is about."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name and not f"{module}.".startswith(f"{error.name}."):
            return error.name.partition(".")[0]
        error = error.__cause__
    return None


def imported(setting: str, name: str) -> Any:
    """What the value ``module:attribute`` of a setting names."""
    module, _, attribute = name.partition(":")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        if package := _missing_package(error, module):
            raise InputError(
                f"{setting}={name}: it needs the package {package}, which is missing. Install it."
            ) from None
        raise InputError(
            f"{setting}={name}: {error}. Give module:name, with the module in the working folder, in the folder of "
            "--config-dir, or on PYTHONPATH."
        ) from None
