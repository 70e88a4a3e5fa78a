"""Single runs of ``MixedMEMQ`` on a problem of ``problems.py``."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

import torchmemq
from benchmarks.graphs.grid import Grid
from benchmarks.graphs.problems import Islands, OnGraph, RingOfQueues, SysAdmin

SCORED_STEPS = 1000
PROBLEMS: dict[str, Callable[[int, int], OnGraph]] = {
    "grid": lambda agents, seed: Grid(round(agents**0.5), seed),
    "islands": lambda agents, seed: Islands(agents),
    "sysadmin": lambda agents, seed: SysAdmin(agents),
    "ring": lambda agents, seed: RingOfQueues(agents),
}


class Score(NamedTuple):
    reward: float
    """Of an agent in a step."""
    conflicts: int
    false_conflicts: int
    seconds: float
    """Of the team's own work so far."""


def reward_of(env: OnGraph, policy: Callable[[Any], Any], seed: int, steps: int = SCORED_STEPS) -> float:
    seen, total = env.reset(seed=10**6 + seed)[0], 0.0
    for _ in range(steps):
        seen, rewards, *_ = env.step(policy(seen))
        total += sum(rewards.values())
    return total / steps / len(env.agents)


def yardsticks(problem: str, agents: int, seed: int) -> list[float]:
    """Return the rewards of the rule and of random choice."""
    env, random = PROBLEMS[problem](agents, seed), np.random.default_rng(seed)
    policies = (
        lambda _: dict(enumerate(env.rule())),
        lambda _: dict(enumerate(random.integers(env.actions, size=agents))),
    )
    return [reward_of(env, policy, seed) for policy in policies]


def _is_true(env: OnGraph, conflict: Any) -> bool:
    if isinstance(env, Grid):
        point = env.point[conflict.agent, conflict.action]
        return bool(point == env.point[conflict.other, conflict.others_action] != env.point.max())
    return bool(env.adjacent[conflict.agent, conflict.other])


def _team(env: OnGraph, variant: str, seed: int) -> Any:
    options: dict[str, Any] = {}
    if variant == "true graph":
        options = {"neighbours": env.adjacent}
    elif variant == "independent":
        options = {
            "coordinated": lambda _: False,
            "context": lambda _, actions: dict.fromkeys(actions, 0),
            "contexts": 1,
        }
    elif variant == "twin":
        options = {"twins": [Grid(round(len(env.agents) ** 0.5), 1000 + seed)]}
    spaces = dict.fromkeys(env.agents, env.parts), dict.fromkeys(env.agents, env.actions)
    return torchmemq.MixedMEMQ(*spaces, seed=seed, **options)


def trained(
    problem: str, agents: int, variant: str, marks: Sequence[int], seed: int, scored_steps: int = SCORED_STEPS
) -> list[Score]:
    """Train one team, and score it after each of so many steps."""
    torch.set_num_threads(1)
    env, scored = (PROBLEMS[problem](agents, seed) for _ in range(2))
    team, seen, scores, seconds = _team(env, variant, seed), env.reset(seed=seed)[0], [], 0.0
    for done, mark in zip([0, *marks], marks, strict=False):
        for _ in range(mark - done):
            seconds -= time.process_time()
            actions = team.act(seen)
            seconds += time.process_time()
            reached, rewards, *_ = env.step(actions)
            if variant == "team reward":
                rewards = dict.fromkeys(rewards, sum(rewards.values()))
            seconds -= time.process_time()
            team.update(seen, actions, rewards, reached)
            seen, seconds = reached, seconds + time.process_time()
        started = time.process_time()
        team.eval().act(seen)
        last_plan, conflicts = time.process_time() - started, getattr(team, "conflicts", None) or []
        reward = reward_of(scored, team.act, seed, scored_steps)
        scores.append(
            Score(reward, len(conflicts), sum(not _is_true(env, each) for each in conflicts), seconds + last_plan)
        )
        team.train()
    return scores
