"""Lets signals wait for a moment at which training can be saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_WARNINGS = [getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)]
"""What schedulers send before they take a job's machine away."""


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


@contextmanager
def deferred_signals() -> Iterator[Signals]:
    """After a signal that stops the run, a second one acts at once, as it would have."""
    received = Signals()
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if number not in received.theirs:
            restore()

    warnings = [number for number in _WARNINGS if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, *warnings)}
    if any(callable(before[number]) for number in warnings):
        received.theirs = {number: own for number, own in before.items() if callable(own) and number != signal.SIGINT}
    for number in before:
        signal.signal(number, note)
    try:
        yield received
    finally:
        restore()
