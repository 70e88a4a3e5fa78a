"""``MixedMEMQ.fit`` on logs of six queues that share a channel."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from joblib import Parallel, delayed

import torchmemq
from benchmarks.harness import show

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
from shared_queues import DELIVERY, SharedQueues

TXS, LOGGED_STEPS, SCORED_STEPS, EPISODE_STEPS, SEEDS = 6, 5000, 2000, 400, range(6)
Policy = Callable[[dict[str, Any]], dict[str, Any]]


def _max_weight(seen: dict[str, Any]) -> dict[str, int]:
    chosen = max(seen, key=lambda name: seen[name][0] * DELIVERY[seen[name][1]])
    return {name: int(name == chosen and seen[name][0] > 0) for name in seen}


def _on_best_link(seen: dict[str, Any]) -> dict[str, int]:
    return {name: int(queue > 0 and link == len(DELIVERY) - 1) for name, (queue, link) in seen.items()}


RULES = {"MaxWeight": _max_weight, "each sends on its best link": _on_best_link}


def _steps(policy: Policy, steps: int, seed: int) -> list[Any]:
    env, rows = SharedQueues(TXS), []
    seen = env.reset(seed=seed)[0]
    for step in range(1, steps + 1):
        reached, rewards, *_ = env.step(actions := policy(seen))
        rows.append((seen, actions, rewards, reached))
        seen = reached if step % EPISODE_STEPS else env.reset()[0]
    return rows


def _costs(rule: str, epsilon: float, seed: int) -> list[float]:
    """Return the cost of a step under the logger, under our policy, and under ours without caution."""
    torch.set_num_threads(1)
    env, random = SharedQueues(TXS), np.random.default_rng(seed)

    def logger(seen: dict[str, Any]) -> dict[str, int]:
        actions = RULES[rule](seen)
        return {name: int(random.integers(2)) if random.random() < epsilon else actions[name] for name in actions}

    columns = dict(
        zip(
            ("observation", "action", "reward", "next_observation"),
            zip(*_steps(logger, LOGGED_STEPS, seed), strict=True),
            strict=True,
        )
    )
    log = {
        name: {role: [row[name] for row in rows] for role, rows in columns.items()} | {"terminated": False}
        for name in env.possible_agents
    }
    spaces = [
        {name: space(name) for name in env.possible_agents} for space in (env.observation_space, env.action_space)
    ]
    teams = [torchmemq.MixedMEMQ(spaces[0], spaces[1], interchangeable=True) for _ in range(2)]
    policies: list[Policy] = [logger, teams[0].fit(log).eval().act, teams[1].fit(log, caution=0).eval().act]
    scored = (_steps(policy, SCORED_STEPS, 100 + seed) for policy in policies)
    return [-float(np.mean([sum(rewards.values()) for _, _, rewards, _ in rows])) for rows in scored]


def main() -> None:
    table = [["logger", "random actions", "its cost", "ours", "without caution"]]
    for rule, epsilon in ((rule, epsilon) for rule in RULES for epsilon in (0, 0.1)):
        costs = np.mean(Parallel(-1)(delayed(_costs)(rule, epsilon, seed) for seed in SEEDS), 0)
        table.append([rule, f"{epsilon:.0%}", *(f"{cost:.1f}" for cost in costs)])
    show(f"Cost of a step of {TXS} queues, from {LOGGED_STEPS:,} logged steps", table)
