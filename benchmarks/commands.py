"""Whole commands, as a user waits for them."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import apart, seconds, show

TRAIN = Path(__file__).parents[1] / "train.py"
START_UP = "trainer.steps=20 trainer.streams=1 runs=1 evaluation.count=1 env.nt=6"
COMMANDS = ("", "algo=mixed_memq env.nt=6", "experiment=paper network=6x4 runs=100")


def timed_command(arguments: str, cold: bool = False) -> float:
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {"WANDB_MODE": "offline"} | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        command = [sys.executable, str(TRAIN), *arguments.split()]
        return seconds(lambda: subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True))


def main() -> None:
    apart(timed_command, START_UP, threads=2)
    runs = {
        "start-up and report alone": (START_UP,),
        "the same, compiling the kernels for the first time": (START_UP, True),
    }
    runs |= {f"`python train.py {arguments}`".replace(" `", "`"): (arguments,) for arguments in COMMANDS}
    found = {name: apart(timed_command, *arguments, threads=2) for name, arguments in runs.items()}
    lines = [[name, f"{time:.0f}", f"{peak_gb:.1f}"] for name, (time, peak_gb) in found.items()]
    show("Whole commands, two threads", [["", "seconds", "peak GB"], *lines])
