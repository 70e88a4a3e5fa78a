"""Deals the rows of a long kernel to threads. Idle threads sleep, so jobs that share a machine do not slow each other."""

import functools
import inspect
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

import numpy as np

WORTH_A_THREAD = 1_000_000
"""In innermost steps of about a nanosecond. On a busy machine, waking a thread takes a good part of this."""
_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def threads(count: int) -> Iterator[None]:
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


def current_threads() -> int:
    return _threads.get()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor((os.cpu_count() or 1) + 1, "torchmemq")


def _after_fork() -> None:
    """A child has none of its parent's threads. Torch would wait for its own for ever, unless it uses just one."""
    _pool.cache_clear()
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def beside(task: Callable[[], Any], count: int) -> Future[Any]:
    """Begin a task on another thread. It may deal its kernels to ``count`` threads, its own among them."""

    def work() -> Any:
        with threads(count):
            return task()

    return _pool().submit(work)


def _share_out(task: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
    """Each thread takes the next part that is left, so none waits for another that a busy machine has not yet woken."""
    left: deque[tuple[int, Any] | None] = deque(enumerate(parts))
    found: list[Any] = [None] * len(parts)
    count = max(1, min(len(parts), _threads.get()))
    left += [None] * count

    def work() -> None:
        for place, rows in iter(left.popleft, None):
            found[place] = task(rows)

    helpers = [_pool().submit(work) for _ in range(count - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return found


def side_by_side(task: Callable[[Any], Any], pieces: Sequence[Any], *, allowed: bool) -> list[Any]:
    """``task`` of each piece, on the threads where ``allowed``. It is for long calls of torch, which release the GIL."""
    torch = sys.modules["torch"]
    is_in_a_mode = torch.overrides.has_torch_function_unary(None) or torch.is_inference_mode_enabled()
    # Another thread would lack this one's modes. Torch may also have threads of its own.
    if not allowed or _threads.get() < 2 or is_in_a_mode or torch.get_num_threads() > 1:
        return list(map(task, pieces))

    def alone(piece: Any) -> Any:
        torch.set_num_threads(1)
        with threads(1):
            return task(piece)

    return _share_out(alone, pieces)


def dealt(*by_row: int, work: Callable[..., int], axis: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a kernel whose arguments in the places ``by_row``, and whose results, have independent rows.

    ``work`` says from the arguments about how many steps it takes. With ``axis=1`` the rows of all but flat arrays are
    their second dimension; the kernel then gets copies, so it must not change them.
    """

    def cut(whole: Any, part: slice) -> Any:
        return np.ascontiguousarray(whole[:, part]) if axis and whole.ndim > 1 else whole[part]

    def decorate(kernel: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(kernel, updated=())
        def call(*arguments: Any, **named: Any) -> Any:
            arguments = inspect.signature(kernel).bind(*arguments, **named).args if named else arguments
            rows, count = arguments[by_row[0]].shape[axis], _threads.get()
            if count < 2 or (parts := min(rows, 2 * count, work(*arguments) // WORTH_A_THREAD)) < 2:
                return kernel(*arguments)
            found = _share_out(
                lambda part: kernel(*(cut(own, part) if n in by_row else own for n, own in enumerate(arguments))),
                [slice(*ends) for ends in pairwise(rows * part // parts for part in range(parts + 1))],
            )
            if type(found[0]) is tuple:
                return tuple(np.concatenate(own, axis) for own in zip(*found, strict=True))
            return None if found[0] is None else np.concatenate(found, axis)

        return call

    return decorate
