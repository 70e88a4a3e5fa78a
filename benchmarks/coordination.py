"""The figures of docs/results/teams.md: python -m benchmarks.coordination [access queues robots lost law floor]

Nothing was tuned on seed 0, which these use.
"""

import itertools
import sys
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed

from benchmarks.harness import show

ROOT = Path(__file__).parents[1]
RUNS, TUNING_SEED = 8, 1000
EXAMPLES = f"hydra.searchpath=[file://{ROOT / 'examples'}]"
COCHANNEL = "env=cochannel network=6x4 evaluation.states=1024 evaluation.aqd_states=2 evaluation.rollouts=2"
LOSSES = (0, 0.03, 0.1, 0.3, 0.6, 1)
Rows = list[dict[str, Any]]


def _trained(settings: str) -> dict[str, Rows]:
    """The last rows of the learner, under ``""``, and those of each yardstick."""
    import torchmemq
    from torchmemq.runs.rows import by_rule, last_rows

    sys.path.insert(0, str(ROOT / "examples"))
    quiet = EXAMPLES, f"runs={RUNS}", "evaluation.count=1", "trainer.threads=1"
    result = torchmemq.train(torchmemq.compose(*quiet, *settings.split()))
    return {"": last_rows(result.rows)} | by_rule(result.yardsticks)


def _each(settings: list[str]) -> list[dict[str, Rows]]:
    return list(Parallel(-1)(map(delayed(_trained), settings)))


def _cell(rows: Rows, name: str, scale: float = 1) -> str:
    from torchmemq.runs.rows import shown, shown_interval, summarise

    found = summarise([row | {name: row[name] * scale} for row in rows if row.get(name) is not None] or rows, name)
    return "–" if found["mean"] is None else f"{shown(found['mean'])} {shown_interval(found['ci95'])}"


def _mean(rows: Rows, name: str) -> float:
    return sum(row.get(name) or 0 for row in rows) / len(rows)


def access() -> None:
    sizes = "3x1", "6x1", "6x2", "20x1"
    algos = ["mixed_memq", "scq", "central_memq", "mixed_memq leader=exact", "memq", "iq"]
    found = {algo: _each([f"env=access network={size} algo={algo}" for size in sizes]) for algo in algos}
    lines = {algo: [own[""] for own in results] for algo, results in found.items()}
    lines |= {rule: [own.get(rule, []) for own in found["mixed_memq"]] for rule in found["mixed_memq"][0] if rule}
    costs = [[name, *(_cell(rows, "cost") if rows else "–" for rows in own)] for name, own in lines.items()]
    messages = [
        [name, *(f"{_mean(rows, 'messages_per_step'):.1f}" for rows in own if rows)] for name, own in lines.items()
    ]
    show("Cost of a step", [["", *sizes], *costs])
    show("Messages per step", [["", *sizes], *messages])
    show("Exact regret at 3x1", [["", "regret"], *([name, _cell(own[0], "regret")] for name, own in lines.items())])


def _queues_cost(seed: int, by_module: bool) -> float:
    """After 20,000 steps in a plain loop, or of MaxWeight, over 64 episodes."""
    import torch

    import torchmemq

    torch.set_num_threads(1)
    sys.path.insert(0, str(ROOT / "examples"))
    from shared_queues import DELIVERY, SharedQueues

    def max_weight(seen: Any) -> Any:
        weight = {name: queue * DELIVERY[link] for name, (queue, link) in seen.items()}
        return {name: int(name == max(weight, key=weight.__getitem__) and own > 0) for name, own in weight.items()}

    env, act, total = SharedQueues(), max_weight, 0.0
    if by_module:
        spaces = [{name: of(name) for name in env.possible_agents} for of in (env.observation_space, env.action_space)]
        team, (seen, _) = torchmemq.MixedMEMQ(spaces[0], spaces[1], seed=seed), env.reset(seed=seed)
        for _ in range(20_000):
            actions = team.act(seen)
            reached, rewards, ended, *_ = env.step(actions)
            team.update(seen, actions, rewards, reached, ended)
            seen = reached
        act = team.eval().act
    for episode in range(64):
        seen, _ = env.reset(seed=10**6 + 64 * seed + episode)
        for _ in range(200):
            seen, rewards, *_ = env.step(act(seen))
            total -= sum(rewards.values())
    return total / 64 / 200


def queues() -> None:
    lines = [["The command", _cell(_trained("env=shared_queues runs=4")[""], "episode_reward", -1 / 200)]]
    for name, by_module in (("The module", True), ("MaxWeight", False)):
        costs = Parallel(-1)(delayed(_queues_cost)(seed, by_module) for seed in range(4))
        lines.append([name, _cell([{"run": run, "cost": cost} for run, cost in enumerate(costs)], "cost")])
    show("Six queues as a PettingZoo environment", [["", "cost of a step"], *lines])


def _tuned(settings: str, grid: list[tuple[str, ...]]) -> str:
    points = [" ".join([settings, *point]) for point in itertools.product(*grid)]
    found = _each([f"{point} seed={TUNING_SEED} runs=1 evaluation.episodes=30" for point in points])
    return max(zip(points, found, strict=True), key=lambda pair: _mean(pair[1][""], "episode_reward"))[0]


def robots() -> None:
    exploring = "learning.explore_end=0", "learning.explore_end=0.2"
    for size in ("env.kwargs.robots=2", "env.kwargs.robots=4 env.context=robots:in_the_way"):
        base = f"env=robots {size}"
        iq = _tuned(f"{base} algo=iq", [exploring, ("learning.rate_power=0.6", "learning.rate_power=0")])
        exact = _tuned(
            f"{base} leader=exact learning.min_visits=1",
            [exploring, ("cousins=powers", "cousins=default")],
        )
        settings = [base, exact, iq]
        lines = [
            [
                name,
                _cell(found[""], "episode_reward"),
                _cell(found[""], "regret"),
                str([round(row["episode_reward"]) for row in found[""]]),
            ]
            for name, found in zip(settings, _each(settings), strict=True)
        ]
        show(size, [["", "reward of an episode", "regret", "by run"], *lines])


def lost() -> None:
    problems = {
        "Co-channel, 6 TXs": (f"{COCHANNEL} runs=6", ("reported", "bayes")),
        "Access, 3 TXs": ("env=access network=3x1 runs=6", ("reported",)),
    }
    names = {"reported": "mixed_memq, holding the last report", "bayes": "mixed_memq, with the Bayesian estimate"}
    for title, (base, estimators) in problems.items():
        # Over links regret comes from rollouts, so it does for all points.
        def regrets(found: dict[str, Rows], loss: float) -> Rows:
            pairs = zip(found[""], found["optimum"], strict=True)
            return [row | {"regret": row["cost"] / best["cost"] - 1, "loss": loss} for row, best in pairs]

        alone, late = _each([f"{base} algo=memq", f"{base} estimator=reported messages.delay=1"])
        series = {"memq, without a leader": [row for loss in LOSSES for row in regrets(alone, loss)]}
        for estimator in estimators:
            found = _each([f"{base} estimator={estimator} messages.loss={loss}" for loss in LOSSES])
            series[names[estimator]] = [
                row for own, loss in zip(found, LOSSES, strict=True) for row in regrets(own, loss)
            ]
        lines = [
            [label, *(_cell([row for row in rows if row["loss"] == loss], "regret") for loss in LOSSES)]
            for label, rows in series.items()
        ]
        show(title, [["", *map(str, LOSSES)], *lines, ["one step late", _cell(regrets(late, 0), "regret")]])


def law() -> None:
    changes = [f"env.assumed_exponent={exponent}" for exponent in (1.5, 2, 2.5, 3, 4, 6)]
    found = _each([f"{COCHANNEL} {change}" for change in changes])
    lines = [[change, _cell(own[""], "regret")] for change, own in zip(changes, found, strict=True)]
    show("The true exponent is 2.5", [["", "regret"], *lines])


def _least_aqd(run: int) -> float:
    """Of the true costs plus a future of the table's form, which is fitted to the true one in other states."""
    import numpy as np
    import torch
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import lsqr

    import torchmemq
    from torchmemq.qlearning.envs.wireless.network import WirelessNetwork
    from torchmemq.qlearning.evaluation.network import NetworkEvaluator
    from torchmemq.qlearning.oracles.future import future_cost

    config = torchmemq.compose("network=4x3")
    env = WirelessNetwork(config.env, torchmemq.Batch(0, (run,)))
    scene, bins = env.scene.exact(), env.scene.states_per_cell

    def terms(state: torch.Tensor) -> Any:
        """A column for each place, and one for each measured bin."""
        column = torch.cat([state[0] // bins, scene.grid.cells + state[0] % bins], dim=-1).numpy()
        row = np.arange(len(column)).repeat(column.shape[1])
        return csr_array((np.ones(len(row)), (row, column.ravel())), shape=(len(column), scene.grid.cells + bins))

    seen: Any = env.twin("floor", 40_000).observe()
    future = config.gamma * future_cost(scene, seen.position, config.gamma, 2, torch.tensor([run]))[0].mean(-1)
    fitted = lsqr(terms(seen.state), future.numpy())[0]

    class Fitted(torchmemq.Policy):
        def act(self, observation: Any, estimate: Any = None) -> torch.Tensor:
            return scene.at(scene.nearest, observation.position)

        def values(self, observation: Any, action: torch.Tensor) -> torch.Tensor:
            return scene.costs(observation.position, action).sum(-1) + torch.from_numpy(
                terms(observation.state) @ fitted
            )

    scoring = torchmemq.Scoring(config.evaluation, config.gamma, config.estimator.restart_steps, lambda env: None)
    aqd: Any = NetworkEvaluator(env, scoring).measure(Fitted())["aqd"].values
    return float(aqd)


def floor() -> None:
    tables = [f"cousins=evidence estimator=merged leader={leader}" for leader in ("none", "exact", "radio")]
    found = _each([f"network=4x3 {table}" for table in tables])
    least = [{"run": run, "aqd": aqd} for run, aqd in enumerate(Parallel(-1)(map(delayed(_least_aqd), range(RUNS))))]
    lines = [[table, _cell(own[""], "aqd"), _cell(own[""], "ape")] for table, own in zip(tables, found, strict=True)]
    show(
        "The paper's network at 4x3", [["", "AQD", "APE"], *lines, ["the best of that form", _cell(least, "aqd"), "–"]]
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (access, queues, robots, lost, law, floor)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"{unknown.pop()}: there is no such part. Choose from {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        parts[name]()
