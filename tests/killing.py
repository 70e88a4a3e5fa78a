"""A program for test_resume.py: trains each experiment unbroken, and again in processes that SIGKILL ends at random.

Children are forked, so that each need not import and load everything again.
"""

import json
import os
import random
import signal
from pathlib import Path

import torchmemq
from torchmemq.cli.exits import collect_seldom
from torchmemq.qlearning.algos.base import TabularLearner
from torchmemq.qlearning.evaluation import paths
from torchmemq.qlearning.memq.ensemble import EnsembleMemq


def die_at(holder, name, calls):
    original, left = getattr(holder, name), [calls]

    def counted(*arguments):
        left[0] -= 1
        if not left[0]:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(holder, name, counted)


def attempt(config, folder, holder, name, calls):
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    die_at(holder, name, calls)
    torchmemq.resume(folder) if (folder / "config.json").exists() else torchmemq.run(config, folder)
    os._exit(0)


if __name__ == "__main__":
    random.seed(0)
    collect_seldom()
    # Only the process dies here, not the machine, so nothing need wait for the disk.
    os.fsync = lambda descriptor: None
    paths.SETTLING_STEPS, paths.SCORED_STEPS = 3, 7
    for index, settings in enumerate(json.loads(Path("experiments.json").read_text())):
        config, folder = torchmemq.configure(**settings), Path(f"{index}/killed")
        torchmemq.run(config, f"{index}/unbroken")
        # In a step, with a file written but not yet on disk, and with it on disk but not yet renamed.
        in_a_step = (EnsembleMemq, "plan", 5) if config.env.name in ("mdp", "gym") else (TabularLearner, "update", 20)
        moments = [in_a_step, (os, "fsync", 5), (Path, "replace", 5)]
        # Files are written alike for all learners, so two experiments stand for the rest.
        for moment in moments if index < 2 else moments[:1]:
            assert attempt(config, folder, *moment[:2], random.randint(2, moment[2])) == -signal.SIGKILL
        torchmemq.resume(folder)
