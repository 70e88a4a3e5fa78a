"""Chooses between a primitive's torch form and its fused twin."""

import functools
import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor

Backend = Literal["fused", "torch"]
Function = TypeVar("Function", bound=Callable[..., Any])

_backend: ContextVar[Backend] = ContextVar("backend", default="fused")


@contextmanager
def backend(name: Backend) -> Iterator[None]:
    """Use the named form of the primitives on the CPU. Other devices always use the torch form."""
    token = _backend.set(name)
    try:
        yield
    finally:
        _backend.reset(token)


def is_fused(tensor: Tensor) -> bool:
    return tensor.is_cpu and _backend.get() == "fused"


@functools.cache
def _twin(module: str, name: str) -> Callable[..., Any]:
    return getattr(importlib.import_module(f"torchmemq.kernels.fused.{module}"), name)


def call_fused(module: str, name: str, *args: Any) -> Any:
    """Call a Numba kernel on CPU tensors. Those that it changes must be contiguous, or it would change a copy."""
    result = _twin(module, name)(*[arg.contiguous().numpy() if type(arg) is Tensor else arg for arg in args])
    if result is None:
        return None
    return tuple(map(torch.from_numpy, result)) if type(result) is tuple else torch.from_numpy(result)


def primitive(portable: Function) -> Function:
    """Mark a function, whose first argument is a tensor, as having a fused twin. Call it with positional arguments."""
    module, name = portable.__module__.rpartition(".")[2], portable.__name__

    @functools.wraps(portable)
    def dispatch(*args: Any) -> Any:
        return call_fused(module, name, *args) if is_fused(args[0]) else portable(*args)

    return cast(Function, dispatch)
