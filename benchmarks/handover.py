"""``handover_memq``: how fast it reads and learns a log, and what its rule costs inside HandoverLab."""

import tempfile
from pathlib import Path
from statistics import median, quantiles

import numpy as np

from benchmarks.harness import apart, fastest, show, turns

CARDS, COPIES = ("urban-grid-10ghz", "urban-macro-tr37885-4ghz"), 10
QUIET = ("trainer.steps=1", "trainer.report=false", "wandb.mode=disabled")


def _rates() -> list[list[str]]:
    """On copies of the made-up log, written as CSV."""
    from torchmemq import Batch, compose
    from torchmemq.handover.logs import sample
    from torchmemq.handover.problems import logs as recorded
    from torchmemq.handover.problems.logs import RecordedLogs
    from torchmemq.handover.rules.handover_memq import HandoverMemq

    reports = sample.sample_reports()[0]
    columns = np.column_stack([reports.time_s, reports.user, reports.place, reports.cell, reports.rsrp_dbm])
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{copy}.csv") for copy in range(COPIES)]
        for path in paths:
            np.savetxt(path, columns, "%g", ",", header="time,user,x,y,cell,rsrp", comments="")
        config = compose("env=logs", f"env.path='{folder}'", "env.keep_apart=false", *QUIET)

        def read() -> None:
            recorded._read.cache_clear()
            RecordedLogs.steps(config.env)

        def learn() -> None:
            (split,) = RecordedLogs(config.env, Batch()).splits
            HandoverMemq.configured(config).fit(split.training)

        plain, reading, learning = fastest(
            lambda: [np.loadtxt(own, delimiter=",", skiprows=1) for own in paths], read, learn
        )
    rows = len(columns) * COPIES
    rates = {"`numpy.loadtxt`": rows / plain, "read, and cut into steps": rows / reading}
    rates["learned, with the tuning of its A3"] = rows * (1 - 0.25) / learning
    return [[name, f"{rate:,.0f}", f"{rate * plain / rows:.2f}"] for name, rate in rates.items()]


def _rule(card: str) -> list[str]:
    import handoverlab

    from torchmemq import compose, run

    world = handoverlab.build_world(handoverlab.builtin_scenario(card), 0)
    with tempfile.TemporaryDirectory() as folder:
        run(compose("env=cellular", f"env.card={card}", *QUIET), folder)
        times = turns(
            lambda: handoverlab.run_world(world, [{"rule": "torchmemq", "policy": folder}]),
            lambda: handoverlab.run_world(world, [{"rule": "a3"}]),
            repeats=9,
        )
    low, middle, high = quantiles(ours / a3 for ours, a3 in times)
    each = (f"{median(own):.1f}" for own in zip(*times, strict=True))
    return [f"`{card}`", *each, f"{middle:.2f}", f"{low:.2f} to {high:.2f}"]


def main() -> None:
    show("Rows of a log, one thread", [["", "rows/s", "÷ loadtxt"], *apart(_rates).value])
    lines = [apart(_rule, card).value for card in CARDS]
    show("One world of HandoverLab, one thread", [["", "our rule, s", "its a3, s", "ratio", "quartiles"], *lines])
