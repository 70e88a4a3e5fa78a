"""Lets signals wait for a moment at which training can be saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_WARNINGS = [getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)]
"""What schedulers send before they take a job's machine away."""


class Signals:
    """The signals that have come, and the handlers that they were kept from."""

    def __init__(self) -> None:
        self.received: list[int] = []
        self._before: dict[int, Any] = {}
        self._theirs: set[int] = set()

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """After a signal that stops the run, a second one acts at once, as it would have."""
        if threading.current_thread() is threading.main_thread():
            handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, *_WARNINGS)}
            self._before = {
                number: own
                for number, own in handlers.items()
                if number not in _WARNINGS or own not in (signal.SIG_IGN, None)
            }
        if any(callable(self._before.get(number)) for number in _WARNINGS):
            # A scheduler's helper, such as Submitit, is at work. What follows its signals is for it to decide.
            self._theirs = {number for number, own in self._before.items() if callable(own)} - {signal.SIGINT}
        for number in self._before:
            signal.signal(number, self._note)
        try:
            yield
        finally:
            self._restore()

    def _note(self, number: int, frame: Any) -> None:
        self.received.append(number)
        if number not in self._theirs:
            self._restore()

    def _restore(self) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def stopping(self) -> int | None:
        """Call once the run is saved. Hands the scheduler its signals, and returns one that asks to stop, if any has come."""
        while self.received:
            if (number := self.received.pop(0)) not in self._theirs:
                return number
            self._before[number](number, None)
        return None
