"""The tabular rivals: python -m benchmarks.tabular [peers | harvesting scheduling graph]

``peers`` feeds the same transitions to ours and to MushroomRL's. The others tune each learner on one seed, with the search of
``torchmemq tune``, and score it on another.
"""

import sys
from itertools import pairwise
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from benchmarks.harness import show

ALGOS = ("iq", "double_q", "speedy_q", "maxmin_q", "ensemble_bootstrapped_q", "sarsa", "q_lambda", "dyna_q")
PROBLEMS = {
    "harvesting": "env=harvesting",
    "scheduling": "env=scheduling",
    "graph": "env=mdp trainer.steps=400 trainer.streams=80",
}
RUNS, TUNING_SEED, TUNING_RUNS = 10, 1000, 3
STATES, ACTIONS, STEPS, SEEDS, GAMMA, RATE = 6, 3, 300, 300, 0.9, 0.3


def _regrets(*settings: str) -> list[float]:
    import torchmemq
    from torchmemq.core.compute.resources import computing
    from torchmemq.runs.chunk import Chunk

    config = torchmemq.compose(*settings, "trainer.threads=1", "evaluation.episodes=1")
    with computing(config.trainer):
        chunk = Chunk(config, torchmemq.Batch(config.seed, tuple(range(config.runs)), config.trainer.streams))
        chunk.train_until(config.trainer.steps)
        chunk.evaluate()
    return [row["relative_regret"] for row in chunk.rows]


def _cell(problem: str, algo: str) -> str:
    from torchmemq.cli.tuning import grid_of, spelled
    from torchmemq.core.settings import registry
    from torchmemq.core.settings.search import search
    from torchmemq.runs.intervals import mean_and_interval

    base, best = [*problem.split(), f"algo={algo}"], []
    if algo != "memq":
        tuning = [*base, f"seed={TUNING_SEED}", f"runs={TUNING_RUNS}"]
        grid = grid_of(registry.find("algo", algo))
        best = spelled(search(grid, lambda point: float(np.mean(_regrets(*tuning, *spelled(point))))).point)
    mean, interval = mean_and_interval(_regrets(*base, *best, f"runs={RUNS}"))
    assert interval is not None
    print(*base, *best, mean, interval, file=sys.stderr, flush=True)
    return f"{mean:.3f} [{interval[0]:.3f}, {interval[1]:.3f}]"


def tuned(names: list[str]) -> None:
    algos = (*ALGOS, "memq")
    cells = iter(Parallel(-1)(delayed(_cell)(PROBLEMS[name], algo) for algo in algos for name in names))
    show(
        "Regret as a share of random choice's",
        [["", *names], *([algo, *(next(cells) for _ in names)] for algo in algos)],
    )


def _path() -> list[tuple[int, int, float, int, bool]]:
    """Each step's state, action, reward, next state, and whether it terminated."""
    random, state, path = np.random.default_rng(0), 0, []
    for _ in range(STEPS + 1):
        action, reached, ends = (
            int(random.integers(ACTIONS)),
            int(random.integers(STATES)),
            bool(random.random() < 0.05),
        )
        path.append((state, action, float(random.normal(action - state / 3)), reached, ends))
        state = int(random.integers(STATES)) if ends else reached
    return path


def _ours(algo: dict[str, Any], runs: int) -> Any:
    import torch

    import torchmemq
    from torchmemq.core.settings import registry

    learning = {"rate": RATE, "rate_power": 0, "initial_value": 0}
    config = torchmemq.configure(
        algo, {"name": "mdp", "states": STATES, "actions": ACTIONS}, learning=learning, gamma=GAMMA
    )
    env = registry.find("env", "mdp")(config.env, torchmemq.Batch(0, tuple(range(runs))))
    learner, path = registry.find("algo", algo["name"]).begin(config, env), _path()
    learner.start(torch.zeros(runs, 1))
    for step, (taken, following) in enumerate(pairwise(path)):
        state, action, reward, reached, ends = (torch.tensor(part).repeat(runs, 1, 1) for part in taken)
        now, then = (torchmemq.Observation(own, own[..., 0] < 0) for own in (state, reached))
        # SARSA asks for the next action, and gets the path's.
        learner.explore = lambda *_, next_action=following[1]: torch.full((runs, 1, 1), next_action)
        learner.learn(torchmemq.Transition(now, action, -reward, then, ends, ends[..., 0]), step)
    return -learner.table.values.flatten(1).numpy()


def _theirs(name: str, arguments: dict[str, Any], seed: int) -> Any:
    from mushroom_rl.algorithms import value
    from mushroom_rl.core import MDPInfo
    from mushroom_rl.policy import EpsGreedy
    from mushroom_rl.utils.parameters import Parameter
    from mushroom_rl.utils.spaces import Discrete

    np.random.seed(seed)
    info, path = MDPInfo(Discrete(STATES), Discrete(ACTIONS), GAMMA, np.inf), _path()
    agent = getattr(value, name)(info, EpsGreedy(Parameter(0.0)), Parameter(RATE), **arguments)
    for (state, action, reward, reached, ends), following in pairwise(path):
        agent.draw_action = lambda _, next_action=following[1]: np.array([next_action])
        agent.fit([(np.array([state]), np.array([action]), reward, np.array([reached]), ends, ends)])
        if ends:
            agent.episode_start()
    return np.concatenate([agent.Q.predict(np.array([state])) for state in range(STATES)])


def peers() -> None:
    """Where the update is random, each entry's values over the seeds are compared by Kolmogorov and Smirnov's test."""
    from scipy.stats import ks_2samp

    pairs: list[tuple[dict[str, Any], str, dict[str, Any], int]] = [
        ({"name": "iq"}, "QLearning", {}, 1),
        ({"name": "speedy_q"}, "SpeedyQLearning", {}, 1),
        ({"name": "sarsa"}, "SARSA", {}, 1),
        ({"name": "q_lambda", "trace_decay": 0.7, "cut_traces": False}, "QLambda", {"lambda_coeff": 0.7}, 1),
        ({"name": "double_q"}, "DoubleQLearning", {}, SEEDS),
        ({"name": "maxmin_q", "tables": 3}, "MaxminQLearning", {"n_tables": 3}, SEEDS),
    ]
    lines = []
    for algo, name, arguments, seeds in pairs:
        ours, theirs = _ours(algo, seeds), np.stack([_theirs(name, arguments, seed) for seed in range(seeds)])
        gap = float(np.abs(ours.mean(0) - theirs.mean(0)).max())
        chance = min(1.0, ks_2samp(ours, theirs).pvalue.min() * ours.shape[1]) if seeds > 1 else None
        agrees = gap < 1e-3 if chance is None else chance > 0.01
        lines.append(
            [algo["name"], name, f"{gap:.1e}", "–" if chance is None else f"{chance:.2f}", "yes" if agrees else "NO"]
        )
    show(
        "On the same transitions",
        [["ours", "MushroomRL", "largest gap of the means", "least p × entries", "agree"], *lines],
    )
    if any(line[-1] == "NO" for line in lines):
        sys.exit("They differ.")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {"peers", *PROBLEMS}:
        sys.exit(f"{unknown.pop()}: give peers, or some of {', '.join(PROBLEMS)}.")
    if sys.argv[1:] == ["peers"]:
        peers()
    else:
        tuned([name for name in PROBLEMS if name in sys.argv[1:] or not sys.argv[1:]])
