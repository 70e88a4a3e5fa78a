"""The registry as released: every algorithm is a ``Learner``, and every problem an ``Environment``."""

from importlib import import_module
from typing import Any

from torchmemq.core.settings import registry as _today


def find(group: _today.Group, name: str) -> Any:
    found = _today.find(group, name)
    if not found.__module__.startswith("torchmemq.handover."):
        return found
    adapters = import_module(f"{__package__}.{'rules' if group == 'algo' else 'problems'}")
    return getattr(adapters, found.__name__, found)
