"""``handover_memq`` on a folder of logs, and on ten copies of it: python -m benchmarks.logs FOLDER"""

import sys
import tempfile
from pathlib import Path

from benchmarks.commands import timed_command
from benchmarks.harness import apart, show


def main(folder: Path) -> None:
    apart(timed_command, "env=logs", threads=2)
    with tempfile.TemporaryDirectory() as copies:
        for copy in range(10):
            for path in folder.iterdir():
                Path(copies, f"{copy}_{path.name}").symlink_to(path)
        once, tenfold = (apart(timed_command, f"env=logs env.path='{own}'", threads=2) for own in (folder, copies))
    named = {"the logs": once, "ten copies": tenfold}
    lines = [[name, f"{time:.0f}", f"{time / once.value:.1f}", f"{peak:.1f}"] for name, (time, peak) in named.items()]
    show("Four folds with their rivals and the report, two threads", [["", "seconds", "ratio", "peak GB"], *lines])


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_dir():
        sys.exit("Give one folder of logs.")
    main(Path(sys.argv[1]).absolute())
