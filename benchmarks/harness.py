"""Runs each measurement in a process of its own, so that peak memory and warm-up are its own too."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

REPEATS = 3
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Measured(NamedTuple):
    value: Any
    peak_gb: float


def _measured(function: Callable[..., Any], arguments: Sequence[Any]) -> Measured:
    value = function(*arguments)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return Measured(value, peak * (1 if sys.platform == "darwin" else 1024) / 1e9)


def apart(function: Callable[..., Any], *arguments: Any, threads: int = 1) -> Measured:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def seconds(action: Callable[[], Any]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def turns(*actions: Callable[[], Any], repeats: int = REPEATS) -> list[list[float]]:
    """The times ``[turn][action]``, after one call to warm up. They take turns, so that a slow spell hits all alike."""
    return [[seconds(action) for action in actions] for _ in range(1 + repeats)][1:]


def fastest(*actions: Callable[[], Any], repeats: int = REPEATS) -> list[float]:
    return [min(column) for column in zip(*turns(*actions, repeats=repeats), strict=True)]


def show(title: str, table: Sequence[Sequence[str]]) -> None:
    """As Markdown."""
    lines = [table[0], ["---"] * len(table[0]), *table[1:]]
    print(f"\n### {title}\n\n" + "\n".join("| " + " | ".join(line) + " |" for line in lines), flush=True)
