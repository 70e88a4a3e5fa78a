"""Cousins beside their rivals, with few real samples: python -m benchmarks.few_samples [PROBLEM ...] [WORD OF A ROW ...]

The figure is regret as a share of random choice's. Each rival gets its best settings for each problem and budget, on
other seeds than it is scored on. Ours has one set of defaults. In parentheses is the share of the episodes
that reach the goal within 100 steps. It needs the extra ``bench``.
"""

import itertools
import json
import random
import sys
from collections.abc import Callable
from statistics import fmean
from typing import Any, NamedTuple

from joblib import Parallel, delayed

from benchmarks.harness import show

BUDGETS, RUNS, TUNING_SEED, TUNING_RUNS = (2000, 8000), 10, 1000, 2
GOAL_EPISODES = 30
Twins = list[dict[str, Any]]


def _off(draw: random.Random, value: float, most: float = 0.9) -> float:
    return min(value * 2 ** draw.uniform(-1, 1), most)


def harvesting_twins(draw: random.Random) -> Twins:
    """Each parameter is off by a factor of up to 2, and they know no leak and no bursts."""
    true = {"arrival": (0.45,), "harvest": (0.5,), "fading": (0.2, 0.45), "gain": (1, 2)}
    return [{name: _off(draw, *value) for name, value in true.items()} | {"leak": 0, "burst": 0} for _ in range(4)]


def scheduling_twins(draw: random.Random) -> Twins:
    """They do not know that a change of user loses part of a slot."""
    return [
        {
            "arrivals": [_off(draw, 0.3), _off(draw, 0.2)],
            "fading": _off(draw, 0.15),
            "gain": _off(draw, 1, 2),
            "retune": 0,
        }
        for _ in range(4)
    ]


class Problem(NamedTuple):
    env: dict[str, Any]
    parts: list[int] | None
    twins: Twins | Callable[[random.Random], Twins]
    """Twins that are drawn differ from run to run."""
    streams: int = 4
    has_goal: bool = False
    """Whether only a goal ends an episode. Random choice is ruinous, so a policy that never gets there has little regret."""


def _gym(name: str, **kwargs: Any) -> dict[str, Any]:
    return {"name": "gym", "id": name, "kwargs": kwargs, "episode_steps": 100}


PROBLEMS = {
    "harvesting": Problem({"name": "harvesting"}, None, harvesting_twins, 20),
    "scheduling": Problem({"name": "scheduling"}, None, scheduling_twins, 20),
    "lake": Problem(
        _gym("FrozenLake-v1", map_name="8x8", success_rate=0.6),
        [8, 8],
        [{"kwargs": {"success_rate": rate}} for rate in (1 / 3, 1.0)],
    ),
    "cliff": Problem(
        _gym("CliffWalking-v1", is_slippery=True), [4, 12], [{"kwargs": {"is_slippery": False}}], has_goal=True
    ),
    "taxi": Problem(_gym("Taxi-v4", is_rainy=True), [5, 5, 5, 4], [{"kwargs": {"is_rainy": False}}], has_goal=True),
    "graph": Problem({"name": "mdp"}, [10, 10, 10], [{"graph_seed": seed} for seed in (1, 2, 3, 4)], 20),
}


class Row(NamedTuple):
    algo: str
    has_twins: bool = False
    settings: tuple[float, ...] = (0,)
    discounts: tuple[float, ...] = (0.95,)
    cousins: dict[str, Any] = {}  # noqa: RUF012 - never changed


_DISCOUNTS = (0.95, 0.8, 0.5, 0.2)
ROWS = {
    "Planning on the counts": Row("benchmarks.rivals:Counts", settings=(0, 1e-6, 3), discounts=_DISCOUNTS),
    "Fitted Q with a forest": Row("benchmarks.rivals:FittedQ", settings=(5, 20, 80), discounts=(0.95, 0.8)),
    "DQN": Row("benchmarks.rivals:Dqn", settings=(1e-3, 5e-3), discounts=(0.95, 0.8)),
    "The paper's cousins": Row("memq", cousins={"weighting": "distance"}),
    "**Ours, with no twin**": Row("memq"),
    "The best single twin": Row("benchmarks.rivals:Counts", True, (1e9,)),
    "That twin as a prior": Row("benchmarks.rivals:Counts", True, (0.1, 1, 10, 100, 1000)),
    "**Ours, with the twins**": Row("memq", True),
}


def regrets(problem: Problem, row: Row, budget: int, seed: int, runs: int, *point: float) -> list[float]:
    return [found["relative_regret"] for found in final_rows(problem, row, budget, seed, runs, *point)]


def final_rows(
    problem: Problem, row: Row, budget: int, seed: int, runs: int, setting: float = 0, discount: float = 0.95
) -> list[dict[str, Any]]:
    import torchmemq

    if row.has_twins and callable(problem.twins):
        drawn = (problem._replace(twins=problem.twins(random.Random(seed + run))) for run in range(runs))
        return [final_rows(own, row, budget, seed + run, 1, setting, discount)[0] for run, own in enumerate(drawn)]
    config = torchmemq.configure(
        {"name": row.algo} | ({"setting": setting} if ":" in row.algo else {}),
        problem.env,
        cousins={"parts": problem.parts, "twins": problem.twins if row.has_twins else [], **row.cousins},
        learning={"gamma": discount},
        trainer={"steps": budget // problem.streams, "streams": problem.streams, "threads": 1},
        evaluation={"count": 1, "episodes": GOAL_EPISODES if problem.has_goal and seed != TUNING_SEED else 1},
        seed=seed,
        runs=runs,
    )
    return [found for found in torchmemq.train(config).rows if found["step"]]


def _cell(problem: Problem, row: Row, budget: int) -> str:
    from torchmemq.runs.intervals import mean_and_interval

    points = list(itertools.product(row.settings, row.discounts))
    if len(points) > 1:
        points.sort(key=lambda point: fmean(regrets(problem, row, budget, TUNING_SEED, TUNING_RUNS, *point)))
    scored = final_rows(problem, row, budget, 0, RUNS, *points[0])
    mean, interval = mean_and_interval([found["relative_regret"] for found in scored])
    success = f" ({fmean(found['terminated_share'] for found in scored):.0%})" if problem.has_goal else ""
    print(
        json.dumps([problem.env, row.algo, row.has_twins, budget, points[0], mean, interval]),
        file=sys.stderr,
        flush=True,
    )
    return f"{mean:.3f}" + (f" ± {(interval[1] - interval[0]) / 2:.3f}" if interval else "") + success


def main(words: list[str]) -> None:
    problems = [name for name in PROBLEMS if name in words] or list(PROBLEMS)
    rows = [title for title in ROWS if any(word in title for word in words if word not in PROBLEMS)] or list(ROWS)
    asked = list(itertools.product(BUDGETS, rows, problems))
    cells = iter(Parallel(-1)(delayed(_cell)(PROBLEMS[name], ROWS[row], budget) for budget, row, name in asked))
    for budget in BUDGETS:
        table = [[row, *itertools.islice(cells, len(problems))] for row in rows]
        show(f"Regret after {budget:,} real samples, with half its 95% interval", [["", *problems], *table])


if __name__ == "__main__":
    main(sys.argv[1:])
