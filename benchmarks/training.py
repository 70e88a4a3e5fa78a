"""``mixed_memq`` at 6x4: the fused kernels against eager torch, two cores against one, and how time scales."""

from collections.abc import Callable
from typing import Any

from benchmarks.harness import Measured, apart, fastest, show

AS_IN_THE_PAPER = ("cousins=powers", "leader=exact", "estimator=most_confident")
"""The heaviest form, with the particle filter and the sparse table."""


def stepper(steps: int, *overrides: str) -> Callable[[], None]:
    """Each call trains for so many more steps, of a run that is past its warm-up."""
    from torchmemq import Batch, compose
    from torchmemq.core.compute.resources import computing
    from torchmemq.runs.chunk import Chunk

    config = compose("network=6x4", "evaluation.states=2", *overrides)
    chunk = Chunk(config, Batch(0, tuple(range(config.runs)), config.trainer.streams))
    with computing(config.trainer):
        chunk.train_until(130)

    def train() -> None:
        with computing(config.trainer):
            chunk.train_until(chunk.step + steps)

    return train


def _pair(steps: int, first: list[str], second: list[str]) -> list[float]:
    steppers = (stepper(steps, *AS_IN_THE_PAPER, *overrides) for overrides in (first, second))
    return [time / steps for time in fastest(*steppers, repeats=5)]


def _ceiling() -> list[float]:
    """One core and two on pure arithmetic with no serial part: the most that this machine's second core can give."""
    import torch

    from torchmemq.core.kernels.threads import threads
    from torchmemq.qlearning.kernels.radio import interference

    position = torch.zeros(4, 640, 100, 2, dtype=torch.long)

    def draw(count: int) -> None:
        with threads(count):
            for _ in range(20):
                interference(position, torch.ones(1, 1), position[..., 0])

    return [time / 20 for time in fastest(lambda: draw(1), lambda: draw(2), repeats=8)]


def _whole(*variants: list[str]) -> list[float]:
    from torchmemq import compose, train

    def seconds(overrides: list[str]) -> float:
        quiet = "evaluation.count=1", "evaluation.states=2", "evaluation.aqd_states=2"
        return train(compose("network=6x4", *AS_IN_THE_PAPER, *quiet, *overrides)).train_seconds

    return list(map(min, *([seconds(overrides) for overrides in variants] for _ in range(2))))


def _shares() -> list[list[str]]:
    import cProfile
    import pstats

    train, profile = stepper(400, *AS_IN_THE_PAPER, "trainer.threads=1"), cProfile.Profile()
    profile.runcall(train)
    stats: Any = pstats.Stats(profile)
    kernels = {name: own[2] / stats.total_tt for (path, _, name), own in stats.stats.items() if "fused" in path}
    top = sorted(kernels, key=lambda name: -kernels[name])[:4]
    rest = {
        "other kernels": sum(kernels[name] for name in kernels if name not in top),
        "torch and Python": 1 - sum(kernels.values()),
    }
    return [[name, f"{share:.0%}"] for name, share in ({name: kernels[name] for name in top} | rest).items()]


def main() -> None:
    alone, eager = ["runs=1", "trainer.streams=1"], ["trainer.backend=torch"]
    pairs = {
        "eager torch ÷ fused, one run and one stream": (120, alone + eager, alone),
        "eager torch ÷ fused, default batch": (10, eager, []),
        "111² grid points ÷ 11²": (90, [f"env.step_m={100 / 110}"], []),
    }
    measured = {name: apart(_pair, *arguments) for name, arguments in pairs.items()}
    # Whole runs, which have 1,000 steps.
    whole, peak_gb = apart(_whole, ["trainer.threads=1"], ["trainer.threads=2"], threads=2)
    measured["one thread ÷ two, default batch"] = Measured([own / 1000 for own in whole], peak_gb)
    table = [["", "ms for a step", "ratio", "peak GB"]]
    for name, ((slow, fast), peak_gb) in measured.items():
        table.append([name, f"{slow * 1e3:.2f} ÷ {fast * 1e3:.2f}", f"{slow / fast:.2f}", f"{peak_gb:.2f}"])
    one_core, two_cores = apart(_ceiling, threads=2).value
    limit = "the machine's limit: one core ÷ two on a kernel with no serial part"
    table.append([limit, f"{one_core * 1e3:.2f} ÷ {two_cores * 1e3:.2f}", f"{one_core / two_cores:.2f}", ""])
    show("mixed_memq at 6x4 with the paper's table and estimate, on one thread unless two are named", table)

    base = ["trainer.steps=200", "runs=2"]
    one, steps, runs = apart(
        _whole, base, ["trainer.steps=2000", "runs=2"], ["trainer.steps=200", "runs=20"], threads=2
    ).value
    lines = [
        ["ten times the steps", f"{steps:.1f}", f"{steps / one:.1f}"],
        ["ten times the runs", f"{runs:.1f}", f"{runs / one:.1f}"],
    ]
    show("Scaling", [["", "seconds", "ratio"], ["2 runs of 200 steps", f"{one:.1f}", "1"], *lines])
    show("Where a default step's time goes, one thread", [["", "share"], *apart(_shares, threads=2).value])
