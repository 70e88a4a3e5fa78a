"""Whole commands, as a user waits for them, beside the same commands of the last release. It needs git."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from tqdm import tqdm

from benchmarks.harness import apart, seconds, show

ROOT, RELEASE = Path(__file__).parents[1], "cbb5baa"
MAIN, START_UP = "algo=mixed_memq env.nt=6", "trainer.steps=20 trainer.streams=1 runs=1 evaluation.count=1 env.nt=6"
COCHANNEL = "algo=mixed_memq env=cochannel network=6x4"
PAPERS_PARTS, OUR_PARTS = (
    "cousins=powers learning.joint_table=exact estimator.merge=false",
    "cousins=evidence leader=none",
)


def timed_command(arguments: str, root: Path = ROOT, cold: bool = False, at_once: int = 1) -> float:
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {"WANDB_MODE": "offline"} | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        variables["PYTHONPATH"] = str(root)
        variables.pop("PYTHONDONTWRITEBYTECODE", None)
        command = [sys.executable, str(root / "train.py"), *arguments.split()]

        def run() -> None:
            jobs = [
                subprocess.Popen(command, cwd=folder, env=variables, stdout=subprocess.DEVNULL) for _ in range(at_once)
            ]
            if any([job.wait() for job in jobs]):  # noqa: C419 - all must end
                sys.exit(f"{arguments}: the command failed.")

        return seconds(run)


@contextmanager
def the_release(commit: str = "b1f8e7c") -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def main() -> None:
    with the_release(RELEASE) as old:
        for root in (ROOT, old):
            for network in ("", "env=cochannel", f"{PAPERS_PARTS} trainer.streams=256"):
                apart(timed_command, f"{START_UP} {network}", root, threads=2)
        pairs: dict[str, tuple[int, tuple, tuple]] = {
            f"`{MAIN}` | the release with the paper's parts": (5, (MAIN,), (f"{MAIN} {PAPERS_PARTS}", old)),
            f"`{COCHANNEL}` | the release": (3, (COCHANNEL,), (COCHANNEL, old)),
            f"`{MAIN} {OUR_PARTS}` | the release's default": (3, (f"{MAIN} {OUR_PARTS}",), (MAIN, old)),
        }
        table = [["ours", "beside", "our seconds", "its seconds", "times as fast", "least and most", "our peak GB"]]
        for name, (turns, *sides) in pairs.items():
            found = [[apart(timed_command, *side, threads=2) for side in sides] for _ in tqdm(range(turns), name)]
            times = (f"{median(own.value for own in side):.1f}" for side in zip(*found, strict=True))
            ratios = [theirs.value / ours.value for ours, theirs in found]
            spread, peak = f"{min(ratios):.2f} to {max(ratios):.2f}", max(ours.peak_gb for ours, _ in found)
            table.append([name, *times, f"{median(ratios):.2f}", spread, f"{peak:.1f}"])
    show("Whole commands, two threads: medians over pairs", table)


if __name__ == "__main__":
    main()
