"""python -m benchmarks.offline [safety] [improvement] [intervals] [teams]"""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from joblib import Parallel, delayed

import torchmemq
from benchmarks.harness import show
from benchmarks.offline import rivals, teams
from benchmarks.offline.loggers import GROUPS, log_of, world_and_rule

SEEDS, TUNING_SEEDS = range(20), range(1000, 1005)
GOOD_STEPS, POOR_STEPS, POOR_EPSILON = 5000, 10_000, 0.2
ASSESSED = {"poor": range(70), "mistuned": range(10)}
THRESHOLDS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100)
RIVALS = {
    "SPIBB": (rivals.spibb, THRESHOLDS),
    "SPIBB on the clone": (rivals.spibb_on_clone, THRESHOLDS),
    "BCQ": (rivals.bcq, (0, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 1)),
}


def _over(seeds: Iterable[int], run: Callable[..., Any], *case: Any) -> Any:
    return np.array(Parallel(-1)(delayed(run)(*case, seed) for seed in seeds))


def _ours(group: str, name: str, epsilon: float, steps: int, seed: int) -> list[float]:
    """Return the regrets with the default caution, and with none."""
    torch.set_num_threads(1)
    world, rule = world_and_rule(group, name)
    log, problem = log_of(world, rule, epsilon, steps, seed), (world.observation_space, world.action_space, world.gamma)
    agents = torchmemq.MEMQ(*problem).fit(log.columns), torchmemq.MEMQ(*problem).fit(log.columns, caution=0)
    return [world.regret(agent.q_values.argmax(1).numpy()) for agent in agents]


def _rival(group: str, name: str, epsilon: float, steps: int, rival: Any, settings: Any, seed: int) -> list[float]:
    world, rule = world_and_rule(group, name)
    counts = rivals.Counts(world, log_of(world, rule, epsilon, steps, seed))
    return [world.regret(rival(counts, setting)) for setting in settings]


def safety() -> None:
    table = [["", "random actions", "logger", "ours", "without caution", "cloning", "counting"]]
    for name in GROUPS["good"]:
        world, rule = world_and_rule("good", name)
        for epsilon in (0, 0.1, 1):
            case = "good", name, epsilon, GOOD_STEPS
            others = [_over(SEEDS, _rival, *case, rival, [0]).mean() for rival in (rivals.cloning, rivals.bcq)]
            regrets = world.regret(rule, epsilon), *_over(SEEDS, _ours, *case).mean(0), *others
            table.append([f"`{name}`", f"{epsilon:.0%}", *(f"{regret:.3f}" for regret in regrets)])
    show(f"Mean regret from {GOOD_STEPS:,} steps of a good rule", table)


def improvement() -> None:
    table = [["", "rule", "logger", "ours", "without caution", *RIVALS]]
    cases = [(group, name) for group in ("poor", "mistuned", "tuning") for name in GROUPS[group]]
    for group, name in cases:
        (world, rule), case = world_and_rule(group, name), (group, name, POOR_EPSILON, POOR_STEPS)
        of_logger, columns = world.regret(rule, POOR_EPSILON), list(_over(SEEDS, _ours, *case).T)
        for rival, settings in RIVALS.values():
            best = settings[_over(TUNING_SEEDS, _rival, *case, rival, settings).mean(0).argmin()]
            columns.append(_over(SEEDS, _rival, *case, rival, [best]))
        cells = [f"{regrets.mean():.2f} ({(regrets > of_logger + 1e-9).sum()})" for regrets in columns]
        table.append([f"{group}, {name}", f"{world.regret(rule):.2f}", f"{of_logger:.2f}", *cells])
    show(
        f"Mean regret from {POOR_STEPS:,} steps of a poor rule (runs of {len(SEEDS)} that are worse than the logger)",
        table,
    )


def _assessed(group: str, name: str, seed: int) -> list[float]:
    torch.set_num_threads(1)
    world, rule = world_and_rule(group, name)
    agent = torchmemq.MEMQ(world.observation_space, world.action_space, world.gamma, seed=seed)
    answer = agent.assess(log_of(world, rule, POOR_EPSILON, POOR_STEPS, seed).columns)
    gain = world.value(answer.agent.q_values.argmax(1).numpy()) - world.value(rule, POOR_EPSILON)
    (low, high), is_better = answer.interval, answer.verdict == "better"
    tells = answer.verdict != "too little data"
    return [low <= gain <= high, tells, is_better and gain <= 0, gain, answer.gain, high - low]


def intervals() -> None:
    table = [["", "runs", "hold the gain", "tell", "wrongly better", "true gain", "estimate", "width"]]
    for group, seeds in ASSESSED.items():
        for name in GROUPS[group]:
            runs = _over(seeds, _assessed, group, name)
            counts, means = runs[:, :3].sum(0).astype(int), runs[:, 3:].mean(0)
            table.append([name, str(len(runs)), *map(str, counts), *(f"{mean:.3g}" for mean in means)])
    show("The 95% intervals of assess", table)


if __name__ == "__main__":
    for title, part in {
        "safety": safety,
        "improvement": improvement,
        "intervals": intervals,
        "teams": teams.main,
    }.items():
        if title in sys.argv[1:] or not sys.argv[1:]:
            part()
