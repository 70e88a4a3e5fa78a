"""Single runs of our learner and of a rival, and the means of many."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from joblib import Parallel, delayed

import torchmemq
from benchmarks.textbook.problems import PROBLEMS, inventory
from benchmarks.textbook.rivals import QLearning
from benchmarks.textbook.world import World, live
from torchmemq.runs.intervals import mean_and_interval

TRUE_DEMAND, FAMILYS_SAMPLES = 5, 200


class Score(NamedTuple):
    regret: float
    reward: float
    """The mean of a step, while learning."""


@functools.cache
def world_of(name: str) -> World:
    return PROBLEMS[name].make()


def _already_read(world: World, twin: torchmemq.Cousin) -> torchmemq.Cousin:
    """Return the twin as an agent holds it, so that its simulator is sampled once for all runs."""
    return torchmemq.MEMQ(world.observation_space, world.action_space, twins=[twin])._cousins[-1]


@functools.cache
def wrong_twin(name: str) -> torchmemq.Cousin:
    make = PROBLEMS[name].wrong_twin
    assert make is not None
    return _already_read(world_of(name), torchmemq.Twin(make()))


def stepping_inventory(demand: float) -> Callable[..., Any]:
    def step(state: tuple[int, int], order: int, rng: np.random.Generator) -> tuple[tuple[int, int], float, bool]:
        left = state[0] - rng.poisson(demand)
        return (min(max(left, 0) + state[1], 30), order), min(-left, 9 * left), False

    return step


@functools.cache
def family(*, is_function: bool) -> torchmemq.Cousin:
    make = stepping_inventory if is_function else inventory
    return _already_read(world_of("inventory"), torchmemq.Family(make, demand=(2, 8)))


def _trained(name: str, seed: int, samples: int, twins: Sequence[torchmemq.Cousin]) -> tuple[torchmemq.MEMQ, Score]:
    torch.set_num_threads(1)
    world = world_of(name)
    agent = torchmemq.MEMQ(world.observation_space, world.action_space, world.gamma, seed=seed, twins=twins)
    reward = live(world, samples, seed, agent.act, agent.update)
    return agent, Score(world.regret(agent.q_values.argmax(1).numpy()), reward)


def ours(name: str, seed: int, samples: int, has_twin: bool = False) -> Score:
    return _trained(name, seed, samples, [wrong_twin(name)] if has_twin else [])[1]


def with_family(is_function: bool, seed: int) -> tuple[float, bool, float]:
    """Return the regret, whether the interval holds the true demand, and its width."""
    agent, score = _trained("inventory", seed, FAMILYS_SAMPLES, [family(is_function=is_function)])
    low, high = (agent.measures()[f"family_demand_{end}"] for end in ("low", "high"))
    return score.regret, low <= TRUE_DEMAND <= high, high - low


def rival(name: str, seed: int, kind: type[QLearning], epsilon: float, samples: int) -> Score:
    world = world_of(name)
    learner = kind(world, seed, epsilon)
    reward = live(world, samples, seed, learner.act, learner.update)
    return Score(world.regret(learner.choice()), reward)


def over_seeds(run: Callable[..., Any], problem: Any, seeds: Iterable[int], *more: Any) -> list[Any]:
    return list(Parallel(-1)(delayed(run)(problem, seed, *more) for seed in seeds))


def with_interval(values: Sequence[float]) -> str:
    mean, interval = mean_and_interval(values)
    assert interval is not None
    return f"{mean:.2f} ± {(interval[1] - interval[0]) / 2:.2f}"
