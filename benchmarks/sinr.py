"""Our mean SINR beside HandoverLab's own, under its A3 at full load, on each card: ``python -m benchmarks sinr``."""

from dataclasses import replace

import handoverlab

from benchmarks.harness import show
from torchmemq import InputError, configure
from torchmemq.core.compute.batch import Batch
from torchmemq.handover.logs.simulated import FULL_LOAD, scenario_of
from torchmemq.handover.problems.cellular import Cellular

USERS, DURATION_S = 20, 30.0
ALL_CELLS = 32
"""HandoverLab's A3 sometimes stays on a cell that is not among the six strongest, and its mean has those steps."""


def mean_sinr_db(card: str, users: int, duration_s: float, isolation_seed: int = 0) -> tuple[float, float]:
    """Ours and theirs, for the users of seed 0 while they have a link. The isolation may be that of another map."""
    changes = FULL_LOAD | {"mobility.users": users, "run.duration_s": duration_s, "run.warmup_s": 0.0}
    env = {"name": "cellular", "card": card, "scenario": changes, "train_minutes": duration_s / 60}
    settings = configure("a3", env | {"candidates": ALL_CELLS}).env
    test, other = (Cellular(settings, Batch(seed)).splits[0].test for seed in (0, isolation_seed))
    is_serving = (test.cell == test.logged[:, None]) & (test.cell >= 0)
    (theirs,) = handoverlab.simulate(scenario_of(card, changes), [{"rule": "a3"}], [0])
    return float(replace(test, pricing=other.pricing).sinr_db()[is_serving].mean()), theirs.metrics["sinr_db"]


def _line(card: str) -> list[str]:
    try:
        ours_db, theirs_db = mean_sinr_db(card, USERS, DURATION_S)
    except InputError:
        return [card, "", "refused", ""]
    is_fitted = scenario_of(card, {}).radio.beams is not None
    elsewhere = f"{mean_sinr_db(card, USERS, DURATION_S, isolation_seed=1)[0]:.1f}" if is_fitted else ""
    return [card, f"{theirs_db:.1f}", f"{ours_db:.1f}", elsewhere]


def main() -> None:
    header = ["card", "HandoverLab", "ours", "ours, with the isolation of another map"]
    show("Mean SINR in dB", [header, *map(_line, handoverlab.scenario_names())])
