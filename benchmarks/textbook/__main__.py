"""python -m benchmarks.textbook [online] [early] [family] [constants]"""

import sys
from statistics import fmean

from benchmarks.harness import show
from benchmarks.textbook import constants, runs
from benchmarks.textbook.problems import PROBLEMS
from benchmarks.textbook.rivals import Counting, QLearning

SEEDS, TUNING_SEEDS, FAMILYS_SEEDS = range(12), range(1000, 1004), range(50)
EPSILONS = (0.0, 0.1, 0.3)
EARLY_SHARE = 1 / 8


def _tuned(name: str, kind: type[QLearning], samples: int) -> list[runs.Score]:
    """Run a rival with the ε that is its best on this problem, on other seeds."""

    def regret(epsilon: float) -> float:
        scores = runs.over_seeds(runs.rival, name, TUNING_SEEDS, kind, epsilon, samples)
        return fmean(score.regret for score in scores)

    return runs.over_seeds(runs.rival, name, SEEDS, kind, min(EPSILONS, key=regret), samples)


def online() -> None:
    header = ["", "samples", "ours", "with a wrong twin", "counting", "Q-learning"]
    regrets, rewards = [header], [header]
    for name, problem in PROBLEMS.items():
        with_twin = runs.over_seeds(runs.ours, name, SEEDS, problem.samples, True) if problem.wrong_twin else []
        rivals = [_tuned(name, kind, problem.samples) for kind in (Counting, QLearning)]
        columns = runs.over_seeds(runs.ours, name, SEEDS, problem.samples), with_twin, *rivals
        first = [f"`{name}`", f"{problem.samples:,}"]
        regrets.append(first + [runs.with_interval([run.regret for run in of]) if of else "" for of in columns])
        rewards.append(first + [f"{fmean(run.reward for run in of):.3g}" if of else "" for of in columns])
    show("Regret, ± half its 95% interval", regrets)
    show("Mean reward of a step while learning", rewards)


def early() -> None:
    table = [["", "samples", "ours", "counting", "Q-learning"]]
    for name, problem in PROBLEMS.items():
        samples = round(EARLY_SHARE * problem.samples)
        rivals = [_tuned(name, kind, samples) for kind in (Counting, QLearning)]
        columns = runs.over_seeds(runs.ours, name, SEEDS, samples), *rivals
        table.append([f"`{name}`", f"{samples:,}", *(runs.with_interval([run.regret for run in of]) for of in columns)])
    show("Regret after an eighth of the samples, ± half its 95% interval", table)


def family() -> None:
    table = [["", "regret", "intervals that hold the true demand", "their mean width"]]
    for kind, is_function in (("A function", True), ("An environment", False)):
        regrets, holds, widths = zip(*runs.over_seeds(runs.with_family, is_function, FAMILYS_SEEDS), strict=True)
        table.append([kind, f"{fmean(regrets):.3f}", f"{sum(holds)} of {len(holds)}", f"{fmean(widths):.2f}"])
    show(f"Inventory with a demand from 2 to 8, after {runs.FAMILYS_SAMPLES} samples", table)


if __name__ == "__main__":
    for name, part in {"online": online, "early": early, "family": family, "constants": constants.main}.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            part()
