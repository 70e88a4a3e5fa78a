"""Keeps the import paths of release 0.1 working. ``arguments.py`` does so for its arguments."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import spec_from_loader
from typing import Any

_INTO = {
    "settings": "config errors registry",
    "storage": "files packing stateful",
    "compute": "batch",
    "tables": "finite_model",
    "jobs": "job checkpoints interrupts scoring",
    "memq": "algos.rules algos.pooling algos.coverage algos.afterstates algos.schedules",
    "oracles": "evaluation.optimum evaluation.future evaluation.handover evaluation.solver evaluation.cache",
}
MOVED = {old: f"{folder}.{old.rpartition('.')[2]}" for folder, olds in _INTO.items() for old in olds.split()}
MOVED |= {"chunk": "trainer", "evaluation.choose": "trainer", "resources": "compute.resources trainer"}
MOVED |= {"algos.digital_cousins": "memq.cousins memq.local", "algos.sparse_cooperation": "algos.mixed_memq"}
MOVED |= {"evaluation.oracle": "oracles.network", "results.animation": "results.network_pictures"}


def forwarded(*homes: str) -> Callable[[str], Any]:
    """A module's ``__getattr__`` that looks in these modules."""

    def find(name: str) -> Any:
        for home in () if name.startswith("_") else homes:
            if hasattr(module := import_module(f"torchmemq.{home}"), name):
                return getattr(module, name)
        raise AttributeError(name)

    return find


class OldPaths:
    """Finds and loads the modules that have moved. One that was split forwards to its parts."""

    def find_spec(self: Any, name: str, *_: Any) -> Any:
        return spec_from_loader(name, self) if name.startswith("torchmemq.") and name[10:] in MOVED else None

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        homes = MOVED[module.__name__[10:]].split()
        module.__getattr__ = forwarded(*homes)
        sys.modules[module.__name__] = module if homes[1:] else import_module(f"torchmemq.{homes[0]}")
