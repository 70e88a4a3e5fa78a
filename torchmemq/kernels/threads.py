"""Deals the rows of a long kernel to threads. Idle threads sleep, so jobs that share a machine do not slow each other."""

import functools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

import numpy as np

WORTH_A_THREAD = 200_000
"""In innermost steps of about a nanosecond. Waking a thread takes a good part of this."""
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
    return ThreadPoolExecutor(os.cpu_count(), "torchmemq")


def _after_fork() -> None:
    """A child has none of its parent's threads. Torch would wait for its own for ever, unless it uses just one."""
    _pool.cache_clear()
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def dealt(*by_row: int, work: Callable[..., int]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a kernel whose arguments in the places ``by_row``, and whose results, have independent rows.

    ``work`` says from the arguments about how many steps it takes.
    """

    def decorate(kernel: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            rows = len(arguments[by_row[0]])
            if (most := min(_threads.get(), rows)) < 2 or (parts := min(most, work(*arguments) // WORTH_A_THREAD)) < 2:
                return kernel(*arguments)
            first, *others = (
                [own[low:high] if place in by_row else own for place, own in enumerate(arguments)]
                for low, high in pairwise(rows * part // parts for part in range(parts + 1))
            )
            waiting = [_pool().submit(kernel, *own) for own in others]
            try:
                found = [kernel(*first)]
            finally:
                rest = [own.result() for own in waiting]
            if type(found[0]) is tuple:
                return tuple(map(np.concatenate, zip(*found, *rest, strict=True)))
            return None if found[0] is None else np.concatenate(found + rest)

        return call

    return decorate
