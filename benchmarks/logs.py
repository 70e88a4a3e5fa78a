"""Reading and learning a folder of logs, beside the last release and beside ten distinct copies of it.

python -m benchmarks.logs FOLDER [reading] [command] [decision]

The folder holds the Los Angeles drives, or logs with their columns.
"""

import importlib
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.commands import ROOT, the_release, timed_command
from benchmarks.harness import Measured, apart, fastest, seconds, show

COPIES, DAY_S, TURNS = 10, 86_400, 2
SILENCE_S = 1
"""The release's default, so that both sides get the same steps."""


def _write_copies(folder: Path, into: Path) -> None:
    """On the same streets, but on other days and with other noise, so that none is left out as a copy."""
    import numpy as np
    import pandas

    random = np.random.default_rng(0)
    for path in sorted(folder.glob("*.csv*")):
        log = pandas.read_csv(path, low_memory=False)
        for copy in range(COPIES):
            noise_db = random.normal(0, 1, len(log)).round(1)
            other = log.assign(timestamp=log.timestamp + 100 * copy * DAY_S, rsrp=(log.rsrp + noise_db).round(4))
            other.to_csv(into / f"{copy}_{path.name}", index=False, compression={"method": "gzip", "compresslevel": 1})


def _reading(folder: Path, root: Path) -> float:
    sys.path.insert(0, str(root))
    torchmemq = importlib.import_module("torchmemq")
    logs = importlib.import_module("torchmemq.settings.registry").find("env", "logs")
    settings = torchmemq.configure("a3", {"name": "logs", "path": folder, "silence_s": SILENCE_S}).env
    return seconds(lambda: logs.steps(settings))


def _command(folder: Path, root: Path) -> float:
    return timed_command(f"env=logs env.path='{folder}' env.silence_s={SILENCE_S}", root)


def _decision_us(folder: Path, cousins: dict[str, int]) -> float:
    import torchmemq

    drives = torchmemq.load_drives(folder, silence_s=SILENCE_S)
    rule = torchmemq.make_rule("handover_memq", cousins=cousins)
    rule.fit(drives.select(drives.drive_names[1:]))
    steps = next(drives.paths())

    def decide_all() -> None:
        serving = None
        for step in steps:
            serving = rule.decide(step.rsrp_dbm, step.position, serving)

    return 1e6 * fastest(decide_all)[0] / len(steps)


PARTS: dict[str, tuple[str, Callable[[Path, Path], float], int]] = {
    "reading": ("Read, and cut into steps; one thread", _reading, 1),
    "command": ("Four folds with their rivals and the report; two threads", _command, 2),
}


def main(folder: Path, parts: list[str]) -> None:
    if "decision" in parts:
        passes, grids = (apart(_decision_us, folder, {"passes": count}).value for count in (16, 0))
        show(
            "One call of decide",
            [["passes, µs", "grids, µs", "ratio"], [f"{passes:.0f}", f"{grids:.0f}", f"{passes / grids:.1f}"]],
        )
    if not (parts := [part for part in parts if part in PARTS]):
        return
    with tempfile.TemporaryDirectory() as copies, the_release() as old:
        apart(_write_copies, folder, Path(copies))
        for title, timed, threads in map(PARTS.__getitem__, parts):
            pairs = [[apart(timed, folder, root, threads=threads) for root in (ROOT, old)] for _ in range(TURNS)]
            ours, theirs = map(min, zip(*pairs, strict=True))
            named: dict[str, Measured] = {"the logs": ours, "the logs, by the release": theirs}
            named["ten distinct copies"] = apart(timed, Path(copies), ROOT, threads=threads)
            lines = [
                [name, f"{time:.1f}", f"{time / ours.value:.2f}", f"{peak:.1f}"] for name, (time, peak) in named.items()
            ]
            show(title, [["", "seconds", "ratio", "peak GB"], *lines])


if __name__ == "__main__":
    if len(sys.argv) < 2 or not Path(sys.argv[1]).is_dir() or set(sys.argv[2:]) - {*PARTS, "decision"}:
        sys.exit(f"Give one folder of logs, and then any of: {', '.join(PARTS)}, decision.")
    main(Path(sys.argv[1]).absolute(), sys.argv[2:] or [*PARTS, "decision"])
