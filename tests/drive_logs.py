"""Small logs that the tests of handover write for themselves."""

import numpy as np

import torchmemq
from torchmemq.core.compute.batch import Batch
from torchmemq.handover.problems.logs import RecordedLogs


def street(drive, steps=120, seed=0):
    """Rows of (time, x, y, cell, RSRP): a street from cell a to cell b, where cell c flares up briefly at 100 m."""
    random, x = np.random.default_rng([seed, drive]), np.arange(steps) * 5.0
    levels = {"a": -70 - x / 15, "b": -110 + x / 15, "c": -105 + 38 * np.exp(-(((x - 100) / 14) ** 2))}
    return [
        (step / 2, x[step], 0.0, cell, round(level[step] + random.normal(0, 1), 2))
        for step in range(steps)
        for cell, level in levels.items()
    ]


def write(path, rows, header="time,x,y,cell,rsrp"):
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def write_streets(folder, drives=8):
    for drive in range(drives):
        write(folder / f"drive{drive}.csv", street(drive))
    return folder


def write_made_up_drive(folder):
    """The first drive of the log that ``env=logs`` makes up, with fresh noise."""
    random, path = np.random.default_rng(0), next(iter(torchmemq.load_drives(step_s=2).paths()))
    rows = [
        (step.number * 2, *step.position, cell, round(level + random.normal(0, 1), 2))
        for step in path
        for cell, level in step.rsrp_dbm.items()
    ]
    return write(folder / "new.csv", rows).parent


def on_logs(algo="handover_memq", env=None, **settings):
    quiet = {"wandb": {"mode": "disabled"}, "trainer": {"steps": 1, "report": False}}
    return torchmemq.configure(algo, {"name": "logs", **(env or {})}, **quiet | settings)


def problem(config, run=0):
    return RecordedLogs(config.env, Batch(config.seed, (run,)))
