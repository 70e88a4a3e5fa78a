"""The time that ``MixedMEMQ`` takes, beside the last release's. It needs git. Run as a script, it times one of the two."""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.commands import RELEASE, ROOT, the_release
from benchmarks.graphs.problems import SysAdmin
from benchmarks.harness import show

TURNS = 3
CASES = "SysAdmin, 100 agents, 250 steps", "Six queues, 8,000 steps"


def _seconds(env: Any, steps: int) -> float:
    """Return the team's own time, with all its plans and that for the greedy policy."""
    import torchmemq

    spaces = [{name: of(name) for name in env.possible_agents} for of in (env.observation_space, env.action_space)]
    team, seen = torchmemq.MixedMEMQ(spaces[0], spaces[1]), env.reset(seed=0)[0]
    started, in_env = time.process_time(), 0.0
    for _ in range(steps):
        actions = team.act(seen)
        in_env -= time.process_time()
        reached, rewards, *_ = env.step(actions)
        in_env += time.process_time()
        team.update(seen, actions, rewards, reached)
        seen = reached
    team.eval().act(seen)
    return time.process_time() - started - in_env


def _timed(root: Path) -> list[float]:
    paths = os.pathsep.join(map(str, (root, ROOT, ROOT / "examples")))
    variables = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, __file__], env=variables, capture_output=True, check=True, text=True)
    return list(map(float, done.stdout.split()))


def speed() -> None:
    with the_release(RELEASE) as old:
        # The release's own benchmarks would hide these.
        (old / "benchmarks").rename(old / "old_benchmarks")
        turns = [(_timed(ROOT), _timed(old)) for _ in range(TURNS)]
    table = [["", "seconds", "the release's", "ratio"]]
    for n, case in enumerate(CASES):
        columns = zip(*((ours[n], theirs[n], theirs[n] / ours[n]) for ours, theirs in turns), strict=True)
        table.append([case, *(f"{median(column):.2f}" for column in columns)])
    show("MixedMEMQ beside the release", table)


if __name__ == "__main__":
    from shared_queues import SharedQueues

    _seconds(SysAdmin(10), 130), _seconds(SharedQueues(), 130)
    print(_seconds(SysAdmin(100), 250), _seconds(SharedQueues(), 8000))
