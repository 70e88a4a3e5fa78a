"""Do cousins help one agent? APE over budgets from scarce to ample: python -m benchmarks.cousins

Each learner gets its best settings for each problem and budget, on another seed and another graph than it is scored on.
"""

import itertools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from benchmarks.harness import show

STEPS, TUNING_SEED = 200, 1000
_RATES = {"learning.rate_power": (0.8, 0.5, 1.0)}
_SAMPLED = "algo=memq cousins=three cousins.backup=sampled cousins.updates=1 cousins.pool_actions=false"
_TAU = {"cousins.tau_scale": ("auto", "never")}
LEARNERS: dict[str, tuple[str, dict[str, tuple[Any, ...]]]] = {
    "cousins": (f"{_SAMPLED} cousins.replay=0", _RATES | _TAU),
    "no cousins": (f"{_SAMPLED} cousins.replay=0 cousins.orders=[]", _RATES),
    "replay in their place": (f"{_SAMPLED} cousins.replay=3 cousins.orders=[]", _RATES),
    "Q-learning, discount tuned": ("algo=iq", _RATES | {"learning.gamma": (0.95, 0.8, 0.5, 0.2)}),
    "our backups, cousins": ("algo=memq cousins=three cousins.pool_actions=false", _TAU),
    "our backups, no cousins": ("algo=memq cousins=none cousins.pool_actions=false cousins.replay=2", {}),
}
"""Each one's settings, and the grid that it is tuned on."""


def _cliff(folder: str) -> str:
    """Gymnasium's cliff walking as a finite MDP, in which the goal holds the walker for free."""
    import gymnasium

    cliff: Any = gymnasium.make("CliffWalking-v1").unwrapped
    moves, rewards, goal = np.zeros((4, 48, 48)), np.zeros((48, 4)), 47
    for state, action in itertools.product(range(48), range(4)):
        ((_, reached, reward, _),) = cliff.P[state][action]
        moves[action, state, goal if state == goal else reached] = 1
        rewards[state, action] = 0 if state == goal else reward
    np.savez(path := Path(folder, "cliff.npz"), P=moves, R=rewards, start=cliff.initial_state_distrib)
    return f"env.path='{path}' learning.initial_value=0"


def _ape(settings: list[str], seed: int, runs: int) -> dict[str, Any]:
    from torchmemq import compose, train

    fixed = f"env=mdp seed={seed} env.graph_seed={seed} runs={runs} evaluation.count=1 trainer.threads=1"
    return train(compose(*fixed.split(), *settings)).metrics["ape"]


def _cell(problem: str, pairs: int, samples_per_pair: int, runs: int, learner: str) -> str:
    settings, grid = LEARNERS[learner]
    streams = max(1, round(pairs * samples_per_pair / STEPS))
    budget = f"trainer.streams={streams} trainer.steps={pairs * samples_per_pair // streams}"
    points = [
        [*f"{problem} {settings} {budget}".split(), *map("{}={}".format, grid, values)]
        for values in itertools.product(*grid.values())
    ]
    best = min(points, key=lambda point: _ape(point, TUNING_SEED, max(1, runs // 3))["mean"]) if grid else points[0]
    found = _ape(best, 0, runs)
    return f"{found['mean']:.3f} ± {(found['ci95'][1] - found['ci95'][0]) / 2:.3f}"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        problems = {
            "1,000 states": ("env.states=1000", 4000, (2, 8, 32), 6),
            "10,000 states": ("env.states=10000", 40_000, (2, 8, 32), 3),
            "1,000 states, 50 successors": ("env.states=1000 env.successors=50", 4000, (2, 32), 6),
            "Cliff walking": (_cliff(folder), 192, (8, 32, 128), 20),
        }
        rows = [(name, budget) for name, (_, _, budgets, _) in problems.items() for budget in budgets]
        cells = Parallel(-1)(
            delayed(_cell)(*problems[name][:2], budget, problems[name][3], learner)
            for name, budget in rows
            for learner in LEARNERS
        )
    lines = [[name, str(budget), *cells[n * len(LEARNERS) :][: len(LEARNERS)]] for n, (name, budget) in enumerate(rows)]
    show("APE, with half the width of its 95% interval", [["", "samples per state and action", *LEARNERS], *lines])


if __name__ == "__main__":
    main()
