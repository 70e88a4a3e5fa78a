"""Lets signals wait for a moment at which training can be saved."""

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torchmemq.core.settings.errors import Interrupted

_WARNINGS = [getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)]
"""What schedulers send before they take a job's machine away."""
_HANG_UPS = [signal.SIGHUP] if hasattr(signal, "SIGHUP") else []


class Signals(list[int]):
    """The signals that have come."""

    def __init__(self) -> None:
        self.theirs: dict[int, Any] = {}
        """The handlers of a scheduler's helper, such as Submitit. What follows its signals is for it to decide."""

    def stopping(self) -> int | None:
        """Call once the run is saved. Hands the scheduler its signals, and returns one that asks to stop, if any has come."""
        while self:
            if (number := self.pop(0)) not in self.theirs:
                return number
            self.theirs[number](number, None)
        return None


def _heeded(numbers: Iterable[int]) -> list[int]:
    """Without those that are ignored, as a hang-up is under ``nohup``."""
    return [number for number in numbers if signal.getsignal(number) not in (signal.SIG_IGN, None)]


@contextmanager
def _handled(numbers: Iterable[int], act: Callable[[int], None]) -> Iterator[Callable[[], None]]:
    """Gives a function that puts the earlier handlers back.

    A terminal that closes sends its hang-up more than once, and writing to it fails. So both are silenced for good.
    """
    before, terminals = {number: signal.getsignal(number) for number in numbers}, list(filter(os.isatty, (1, 2)))

    def restore() -> None:
        for number, handler in before.items():
            if not (number in _HANG_UPS and signal.getsignal(number) == signal.SIG_IGN):
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def handle(number: int, frame: Any) -> None:
        if number in _HANG_UPS:
            signal.signal(number, signal.SIG_IGN)
            for closed in (own for own in terminals if not os.isatty(own)):
                os.dup2(os.open(os.devnull, os.O_WRONLY), closed)
        act(number)

    for number in before:
        signal.signal(number, handle)
    try:
        yield restore
    finally:
        restore()


@contextmanager
def deferred_signals() -> Iterator[Signals]:
    """After a signal that stops the run, a second one acts at once, as it would have."""
    received = Signals()
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def note(number: int) -> None:
        received.append(number)
        if number not in received.theirs:
            restore()

    warnings = _heeded(_WARNINGS)
    if any(callable(signal.getsignal(number)) for number in warnings):
        handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, *warnings)}
        received.theirs = {number: own for number, own in handlers.items() if callable(own)}
    with _handled((signal.SIGINT, signal.SIGTERM, *_heeded(_HANG_UPS), *warnings), note) as restore:
        yield received


@contextmanager
def stopping_signals() -> Iterator[None]:
    """SIGTERM and a hang-up act as Ctrl-C does, for a process that has nothing to save itself."""

    def stop(number: int) -> None:
        raise Interrupted("Stopped.", number)

    is_main = threading.current_thread() is threading.main_thread()
    with _handled(_heeded((signal.SIGTERM, *_HANG_UPS)) if is_main else (), stop):
        yield
