"""The rules that make the logs. Our constants were chosen on ``TUNING``, and never on ``POOR`` or ``MISTUNED``."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.textbook import problems
from benchmarks.textbook.world import State, World


class Logger(NamedTuple):
    problem: str
    rule: Callable[[State], int] | None = None
    """Without one, it is the optimal policy."""
    is_of_wrong_twin: bool = False
    """Whether that policy is planned on a simulator with wrong parameters."""


def _order_up_to(level: int) -> Callable[[State], int]:
    return lambda state: int(np.clip(level - sum(state), 0, 12))


GOOD = {name: Logger(name) for name in ("taxi", "lake", "toll", "lock", "needle")} | {
    "inventory": Logger("inventory", _order_up_to(17)),
    "inventory_plain": Logger("inventory_plain", _order_up_to(17)),
    "cars": Logger("cars", lambda state: 3 + int((state[0] - state[1]) / 4)),
}
TUNING = {
    "inventory: order up to 24": Logger("inventory", _order_up_to(24)),
    "inventory: order 3": Logger("inventory", lambda state: 3),
    "cars: move 2 there": Logger("cars", lambda state: 5),
    "harvesting: power 1": Logger("harvesting", lambda state: 1),
}
POOR = {
    "inventory: order up to 12": Logger("inventory", _order_up_to(12)),
    "cars: move 1 back": Logger("cars", lambda state: 2),
    "harvesting: full power": Logger("harvesting", lambda state: 3 * (state[0] > 0)),
}
MISTUNED = {
    name: Logger(name, is_of_wrong_twin=True)
    for name in ("inventory_plain", "replacement", "admission", "windy", "thermostat", "streaming", "forest", "tandem")
}
GROUPS = {"good": GOOD, "tuning": TUNING, "poor": POOR, "mistuned": MISTUNED}


@functools.cache
def _world(problem: str) -> World:
    return problems.harvesting() if problem == "harvesting" else problems.PROBLEMS[problem].make()


@functools.cache
def world_and_rule(group: str, name: str) -> tuple[World, NDArray[Any]]:
    logger = GROUPS[group][name]
    world, make_twin = _world(logger.problem), logger.is_of_wrong_twin and problems.PROBLEMS[logger.problem].wrong_twin
    if logger.rule is not None:
        return world, np.array([logger.rule(state) for state in world.every_state])
    return world, (make_twin() if make_twin else world).optimal_choice


class Log(NamedTuple):
    columns: dict[str, NDArray[Any]]
    """As ``fit`` takes them."""
    state: NDArray[Any]
    next_state: NDArray[Any]


def log_of(world: World, rule: NDArray[Any], epsilon: float, steps: int, seed: int) -> Log:
    """Follow the rule, with a share of random actions."""
    random, (observation, _), episode, rows = np.random.default_rng([seed, 1]), world.reset(seed=seed), 0, []
    for _ in range(steps):
        state = world.state
        action = random.integers(world.actions) if random.random() < epsilon else rule[state]
        reached, reward, terminated, truncated, _ = world.step(action)
        rows.append((observation, action, reward, reached, terminated, episode, state, world.state))
        observation, episode = (world.reset()[0], episode + 1) if terminated or truncated else (reached, episode)
    *columns, states, next_states = map(np.array, zip(*rows, strict=True))
    names = "observation", "action", "reward", "next_observation", "terminated", "episode"
    return Log(dict(zip(names, columns, strict=True)), states, next_states)
