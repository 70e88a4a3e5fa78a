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


def _array(tensor: Tensor) -> Any:
    """The tensor's memory as an array. Asking torch for it takes longer than most kernels, so it is remembered."""
    # A copy of a tensor copies its attributes too, and the identity tells it from the original.
    owner, array = tensor.__dict__.get("_array", (0, None))
    if owner == id(tensor):
        return array
    if not tensor.is_contiguous():
        return tensor.contiguous().numpy()
    array = tensor.detach().numpy()
    tensor.__dict__["_array"] = id(tensor), array
    return array


def _tensor(array: Any) -> Tensor:
    tensor = torch.from_numpy(array)
    if array.flags.c_contiguous:
        tensor.__dict__["_array"] = id(tensor), array
    return tensor


def _call(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    result = function(*[_array(arg) if type(arg) is Tensor else arg for arg in args])
    if result is None:
        return None
    return tuple(map(_tensor, result)) if type(result) is tuple else _tensor(result)


def call_fused(module: str, name: str, *args: Any) -> Any:
    """Call a Numba kernel on CPU tensors. Those that it changes must be contiguous, or it would change a copy."""
    return _call(_twin(module, name), args)


def arithmetic(formula: Function) -> Function:
    """Mark a function that reads the same on arrays as on tensors. On a CPU it runs on arrays, whose calls cost less."""

    @functools.wraps(formula)
    def dispatch(*args: Any) -> Any:
        return _call(formula, args) if type(args[0]) is Tensor and is_fused(args[0]) else formula(*args)

    return cast(Function, dispatch)


def primitive(portable: Function) -> Function:
    """Mark a function, whose first argument is a tensor, as having a fused twin. Call it with positional arguments."""
    module, name = portable.__module__.rpartition(".")[2], portable.__name__

    @functools.wraps(portable)
    def dispatch(*args: Any) -> Any:
        if type(args[0]) is not Tensor:
            return _twin(module, name)(*args)
        return call_fused(module, name, *args) if is_fused(args[0]) else portable(*args)

    return cast(Function, dispatch)
