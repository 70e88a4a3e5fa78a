"""Multi-agent tabular Q-learning with digital cousins (MEMQ), after Bozkus and Mitra, arXiv 2409.16450.

The names below are the public interface. Each is imported when it is first used, so that start-up stays short.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchmemq.cli.composing import compose as compose
    from torchmemq.config import Config as Config
    from torchmemq.config import configure as configure
    from torchmemq.errors import InputError as InputError
    from torchmemq.job import run as run
    from torchmemq.results.result import Result as Result
    from torchmemq.trainer import train as train

_HOMES = {
    "compose": "cli.composing",
    "Config": "config",
    "configure": "config",
    "InputError": "errors",
    "Result": "results.result",
    "run": "job",
    "train": "trainer",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchmemq' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchmemq.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
