"""python -m benchmarks.graphs [rewards] [conflicts] [twin] [large] [speed] [deep] [corrections]"""

import sys
from collections.abc import Sequence
from typing import Any
from unittest.mock import patch

import numpy as np
from joblib import Parallel, delayed

from benchmarks.graphs import mappo, runs, speed
from benchmarks.harness import apart, show

SEEDS, TUNING_SEED = range(6), 1000
CASES = ("grid", 36, 2000), ("islands", 10, 2000), ("sysadmin", 100, 250), ("ring", 6, 8000)
VARIANTS = "learned", "true graph", "team reward", "independent"
TWINS_MARKS = 0, 128, 256, 512, 768, 1024, 1536


def _trained(problem: str, agents: int, variant: str, marks: Sequence[int]) -> Any:
    """Return ``[seed, mark, field]``."""
    return np.array(Parallel(-1)(delayed(runs.trained)(problem, agents, variant, marks, seed) for seed in SEEDS))


def _yardsticks(problem: str, agents: int) -> Any:
    return np.array(Parallel(-1)(delayed(runs.yardsticks)(problem, agents, seed) for seed in SEEDS))


def rewards() -> None:
    table = [["", "agents", "steps", *VARIANTS, "rule", "random", "learned, by seed"]]
    for problem, agents, steps in CASES:
        found = [_trained(problem, agents, variant, [steps])[:, 0, 0] for variant in VARIANTS]
        means = [f"{each.mean():.4f}" for each in (*found, *_yardsticks(problem, agents).T)]
        table.append([problem, str(agents), f"{steps:,}", *means, f"{found[0].min():.4f} to {found[0].max():.4f}"])
    show("Reward of an agent in a step", table)


def conflicts() -> None:
    marks = 500, 2000, 8000
    found, of_rule = _trained("grid", 36, "learned", marks).mean(0), _yardsticks("grid", 36)[:, 0].mean()
    rows = [
        [f"{mark:,}", f"{row[0] / of_rule:.1%}", f"{row[1]:.0f}", f"{row[2]:.1f}"]
        for mark, row in zip(marks, found, strict=True)
    ]
    show("The grid of 36, which has 300 conflicts", [["steps", "of the matching's reward", "listed", "false"], *rows])


def twin() -> None:
    of_rule, table = _yardsticks("grid", 36)[:, 0].mean(), [["real steps", *map(str, TWINS_MARKS)]]
    for variant, marks in (("learned", TWINS_MARKS), ("twin", TWINS_MARKS[:4])):
        shares = _trained("grid", 36, variant, marks)[..., 0].mean(0) / of_rule
        table.append([variant, *(f"{share:.1%}" for share in shares), *[""] * (len(TWINS_MARKS) - len(marks))])
    show("Share of the matching's reward on the grid of 36", table)


def _apart(agents: int, seed: int) -> list[float]:
    (score,), peak_gb = apart(runs.trained, "grid", agents, "learned", [4000], seed)
    return [score.reward / runs.yardsticks("grid", agents, seed)[0], score.seconds / 4, peak_gb]


def large() -> None:
    table = [["agents", "of the matching's reward", "the worst seed", "ms of a step", "GB"]]
    for agents in (36, 400):
        found = np.array(Parallel(2, prefer="threads")(delayed(_apart)(agents, seed) for seed in SEEDS))
        shares, times, peaks = found.T
        table.append(
            [str(agents), f"{shares.mean():.1%}", f"{shares.min():.1%}", f"{times.mean():.1f}", f"{peaks.max():.2f}"]
        )
    show("The grid after 4,000 steps, with all planning", table)


def deep() -> None:
    table = [["steps", "reward of an agent in a step", "its best setting"]]
    for steps, streams in ((2000, 4), (100_000, 100)):
        settings = [mappo.Setting(rate, streams, share) for rate in (0.03, 0.1, 0.3) for share in (0, 0.3, 1)]
        best = settings[
            np.argmax(Parallel(-1)(delayed(mappo.reward_after)(steps, each, TUNING_SEED) for each in settings))
        ]
        found = Parallel(-1)(delayed(mappo.reward_after)(steps, best, seed) for seed in SEEDS)
        table.append([f"{steps:,}", f"{np.mean(found):.4f}", str(best)])
    show("MAPPO on the grid of 36", table)


def _with_or_without(settings: str, measure: str, has_corrections: bool) -> str:
    from benchmarks import coordination
    from torchmemq.qlearning.leaders.context import corrections_fit

    fitted = corrections_fit.fitted if has_corrections else lambda *_: (None, 0.0)
    with patch.object(corrections_fit, "fitted", fitted):
        return coordination._cell(coordination._trained(settings)[""], measure)


def corrections() -> None:
    cases = {"env=climbing": "reward", "env=robots runs=4": "episode_reward", "env=access network=3x1 runs=4": "cost"}
    table = [["", "measure", "with corrections", "without"]]
    for settings, measure in cases.items():
        table.append(
            [
                settings,
                measure,
                *Parallel(-1)(delayed(_with_or_without)(settings, measure, has) for has in (True, False)),
            ]
        )
    show("Entries for single joint states", table)


if __name__ == "__main__":
    for part in (rewards, conflicts, twin, large, speed.speed, deep, corrections):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
