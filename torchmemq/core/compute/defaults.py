"""Keeps results the same under any default dtype and device of a user's program, under autocast, and in inference mode."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def _has_other_device() -> bool:
    # A default device is a mode of torch, and it takes far less time to ask whether there is any.
    # Before torch 2.8, get_default_device does not see `with torch.device(...)`, so a tensor is asked.
    return torch.overrides.has_torch_function_unary(None) and not torch.empty(0).is_cpu


_has_autocast = torch._C._is_any_autocast_enabled
"""Asking the public function about each kind of device would slow a user's step by a tenth."""


@contextmanager
def usual_defaults() -> Iterator[None]:
    """Within it, a tensor is made in float32 on the CPU unless it is told otherwise, and may later be written to."""
    with ExitStack() as undoing:
        if (dtype := torch.get_default_dtype()) != torch.float32:
            torch.set_default_dtype(torch.float32)
            undoing.callback(torch.set_default_dtype, dtype)
        if _has_other_device():
            undoing.enter_context(torch.device("cpu"))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            undoing.enter_context(torch.autocast(kind, enabled=False))
        if torch.is_inference_mode_enabled():
            undoing.enter_context(torch.inference_mode(False))
        yield


def with_usual_defaults(function: Function) -> Function:
    """For what users call. It costs too little to be felt in a step of their loop."""

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        is_in_a_mode = torch.is_inference_mode_enabled() or _has_autocast() or _has_other_device()
        if torch.get_default_dtype() is torch.float32 and not is_in_a_mode:
            return function(*args, **named)
        with usual_defaults():
            return function(*args, **named)

    return cast(Function, call)
