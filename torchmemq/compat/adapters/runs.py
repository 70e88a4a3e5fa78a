"""Helpers of the released trainer and of its kernels."""

import functools
from collections.abc import Callable
from importlib import import_module
from typing import Any

from torchmemq.compat.adapters import taking_also
from torchmemq.core.compute import resources
from torchmemq.core.kernels.dispatch import _call
from torchmemq.core.settings.config import Config

computing = taking_also(lambda config: [config.trainer], resources.computing)


def evaluation_bytes(config: Config, env: Any) -> int:
    return env.evaluation_bytes(config.env, config.evaluation)


@functools.cache
def twin(module: str, name: str) -> Callable[..., Any]:
    return getattr(import_module(f"torchmemq.kernels.fused.{module}"), name)


def call_fused(module: str, name: str, *args: Any) -> Any:
    return _call(twin(module, name), args)
