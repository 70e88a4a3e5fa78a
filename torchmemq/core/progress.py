"""Shows what a long call is doing. A call that ends soon shows nothing."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

QUIET_S, REFRESH_S = 3.0, 1.0
Item = TypeVar("Item")
_stages: ContextVar[list[str] | None] = ContextVar("stages", default=None)


def _show(stages: list[str], is_done: threading.Event) -> None:
    if is_done.wait(QUIET_S):
        return
    with tqdm(bar_format="{desc}", leave=False) as line:
        waited_s = QUIET_S
        while not is_done.is_set():
            line.set_description_str(f"{', '.join(stages)} [{tqdm.format_interval(waited_s)}]")
            is_done.wait(REFRESH_S)
            waited_s += REFRESH_S


@contextmanager
def shown(name: str) -> Iterator[None]:
    """Keep a line on standard error, with the ``steps`` under way and the time so far. A call within another adds none."""
    if _stages.get() is not None:
        yield
        return
    stages, is_done = [name], threading.Event()
    token, watcher = _stages.set(stages), threading.Thread(target=_show, args=(stages, is_done), daemon=True)
    try:
        watcher.start()
        yield
    finally:
        is_done.set()
        _stages.reset(token)
        if watcher.is_alive():
            watcher.join()


def steps(items: Sequence[Item], stage: str) -> Iterator[Item]:
    """Go through the items, and count them in the line that is shown, if there is one."""
    stages = _stages.get() or []
    depth = len(stages)
    for number, item in enumerate(items, 1):
        stages[depth:] = [f"{stage} {number:,}/{len(items):,}"]
        yield item
    del stages[depth:]
