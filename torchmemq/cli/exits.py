"""How a command ends when it cannot go on."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchmemq.settings.errors import InputError, Interrupted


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
