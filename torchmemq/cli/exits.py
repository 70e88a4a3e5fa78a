"""How a command prints, and how it ends when it cannot go on."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchmemq.core.settings.errors import InputError, Interrupted


def _stop_writing() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(*parts: Any, sep: str = " ") -> None:
    """Print. If the reader has gone, as after ``| head``, the work goes on in silence."""
    try:
        print(*parts, sep=sep, flush=True)
    except BrokenPipeError:
        _stop_writing()


def collect_seldom() -> None:
    """For a process of one job. Python would search all the objects of our imports for cycles, again and again."""
    gc.set_threshold(100_000, 20, 100)
    # Last in, first out: one collection closes what the job left open, and Python's several at its end are spared.
    atexit.register(gc.freeze)
    atexit.register(gc.collect)


@contextmanager
def plain_exits() -> Iterator[None]:
    """Bad input and interruptions get one line and a non-zero status. A fault of the program keeps its traceback."""
    # Joblib retires a worker whose memory has grown, between two jobs, and loses nothing by it.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given to the executor")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        yield
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except Interrupted as stop:
        print(stop.message, file=sys.stderr)
        sys.exit(stop.exit_status)
    except KeyboardInterrupt:
        print("Stopped. Any checkpoints are whole.", file=sys.stderr)
        sys.exit(130)
    except BrokenPipeError:
        _stop_writing()
        sys.exit(141)
    finally:
        try:
            sys.stdout.flush()
        except BrokenPipeError:
            _stop_writing()
