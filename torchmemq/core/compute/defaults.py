"""Keeps results the same whatever a user's program has made torch's default dtype and device."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def _has_other_device() -> bool:
    # A default device is a mode of torch, and it takes far less time to ask whether there is any.
    return torch.overrides.has_torch_function_unary(None) and torch.get_default_device().type != "cpu"


@contextmanager
def usual_defaults() -> Iterator[None]:
    """Within it, a tensor is made in float32 on the CPU unless it is told otherwise."""
    with ExitStack() as undoing:
        if (dtype := torch.get_default_dtype()) != torch.float32:
            torch.set_default_dtype(torch.float32)
            undoing.callback(torch.set_default_dtype, dtype)
        if _has_other_device():
            undoing.enter_context(torch.device("cpu"))
        yield


def with_usual_defaults(function: Function) -> Function:
    """For what users call. It costs too little to be felt in a step of their loop."""

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        if torch.get_default_dtype() is torch.float32 and not _has_other_device():
            return function(*args, **named)
        with usual_defaults():
            return function(*args, **named)

    return cast(Function, call)
