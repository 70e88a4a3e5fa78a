"""Chooses between a primitive's torch form and its Numba kernel."""

import functools
import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

# For what it does when a process forks.
import torchmemq.core.kernels.threads  # noqa: F401

Backend = Literal["fused", "torch"]
Function = TypeVar("Function", bound=Callable[..., Any])

_TENSORS = frozenset((Tensor, torch.nn.Parameter))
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
def _compiled(module: str, name: str) -> Callable[..., Any]:
    return getattr(importlib.import_module(module), name)


class _Memory(tuple[Any, ...]):
    """A tensor's memory as an array, and the address at which it was then.

    Asking torch for the array takes longer than most kernels, so the tensor keeps it.
    """

    __slots__ = ()

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A copied or saved tensor has other memory. An empty set is something that torch.load always accepts.
        return set, ()


def as_array(tensor: Tensor) -> Any:
    """The memory of a CPU tensor as it is now, or a copy if it is not contiguous.

    Do not keep the array: torch moves a tensor's memory to share it, as when it is sent to another process.
    """
    memory = tensor.__dict__.get("_memory")
    if memory and memory[1] == tensor.data_ptr():
        return memory[0]
    if not tensor.is_contiguous():
        return tensor.detach().contiguous().numpy()
    array = (tensor.detach() if tensor.requires_grad else tensor).numpy()
    tensor.__dict__["_memory"] = _Memory((array, tensor.data_ptr()))
    return array


def _call(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Call with each tensor's memory as an array, and give back arrays as tensors."""
    arrays = list(args)
    for place, arg in enumerate(args):
        if type(arg) in _TENSORS:
            # The usual case of as_array, without the cost of a call.
            memory = arg.__dict__.get("_memory")
            arrays[place] = memory[0] if memory and memory[1] == arg.data_ptr() else as_array(arg)
    result = function(*arrays)
    return tuple(map(_as_tensor, result)) if type(result) is tuple else _as_tensor(result)


def _as_tensor(result: Any) -> Any:
    if type(result) is not np.ndarray:
        return result
    tensor = torch.from_numpy(result)
    if result.flags.c_contiguous:
        tensor.__dict__["_memory"] = _Memory((result, tensor.data_ptr()))
    return tensor


class Kernels:
    """A module of Numba kernels, to call on CPU tensors. It is imported at the first call, since Numba is slow to import.

    Tensors that a kernel changes must be contiguous, or it would change a copy.
    """

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Callable[..., Any]:
        kernel = _compiled(self._module, name)
        vars(self)[name] = lambda *args: _call(kernel, args)
        return vars(self)[name]


def arithmetic(formula: Function) -> Function:
    """Mark a function made of operators and primitives, which reads the same on arrays as on tensors.

    On a CPU it runs on arrays, whose calls cost far less.
    """

    @functools.wraps(formula)
    def dispatch(*args: Any, **named: Any) -> Any:
        return (
            _call(formula, args)
            if not named and type(args[0]) in _TENSORS and is_fused(args[0])
            else formula(*args, **named)
        )

    return cast(Function, dispatch)


def primitive(portable: Function) -> Function:
    """Mark a function, whose first argument is a tensor, as having a Numba kernel. Call it with positional arguments."""
    package, _, file = portable.__module__.rpartition(".")
    module, name = f"{package}.fused.{file}", portable.__name__

    @functools.wraps(portable)
    def dispatch(*args: Any) -> Any:
        if type(args[0]) is np.ndarray:
            return _compiled(module, name)(*args)
        return _call(_compiled(module, name), args) if is_fused(args[0]) else portable(*args)

    return cast(Function, dispatch)
