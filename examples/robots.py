"""Robots cross from one room to the other, and meet at the door. A PettingZoo environment with its own context.

python train.py --config-dir examples env=robots env.kwargs.robots=4 env.context=robots:in_the_way

. . . # . . .
. . . . . . .       Even robots start in the left room and go to the right wall. Odd ones go the other way.
. . . # . . .
"""

import itertools
import math
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

WIDTH, HEIGHT, DOOR_X, DOOR_Y = 7, 3, 3, 1
STEP_X, STEP_Y = np.array([0, 1, -1, 0, 0]), np.array([0, 0, 0, 1, -1])
"""By action. The first stays."""
STALL, CRASH_COST = 0.1, 5.0
ByRobot = dict[str, Any]


def target(observation: Any, action: Any) -> tuple[Any, Any]:
    """The cell that a robot heads for. At a wall that is its own."""
    x, y, _ = observation
    to_x, to_y = x + STEP_X[action], y + STEP_Y[action]
    is_free = (to_x >= 0) & (to_x < WIDTH) & (to_y >= 0) & (to_y < HEIGHT) & ((to_x != DOOR_X) | (to_y == DOOR_Y))
    return x + STEP_X[action] * is_free, y + STEP_Y[action] * is_free


def crashes(observations: ByRobot, actions: ByRobot) -> ByRobot:
    """Who heads for a cell that another robot is in, or heads for too."""
    cells = {name: x * HEIGHT + y for name, (x, y, _) in observations.items()}
    targets = {name: target(observations[name], actions[name]) for name in observations}
    wanted = {name: x * HEIGHT + y for name, (x, y) in targets.items()}
    crashing = dict.fromkeys(observations, False)
    for name, other in itertools.permutations(observations, 2):
        is_taken = (wanted[name] == cells[other]) | (wanted[name] == wanted[other])
        crashing[name] = crashing[name] | (is_taken & (wanted[name] != cells[name]))
    return crashing


def in_the_way(observations: ByRobot, actions: ByRobot) -> ByRobot:
    """The context: 2 for a crash, 1 if the robot will face an oncoming one, close by or at the door, and else 0."""
    targets = {name: target(observations[name], actions[name]) for name in observations}
    at_door = {name: (abs(x - DOOR_X) <= 1) & (y == DOOR_Y) for name, (x, y) in targets.items()}
    facing = dict.fromkeys(observations, False)
    for name, other in itertools.combinations(observations, 2):
        (x, y), (other_x, other_y), goes_left = targets[name], targets[other], observations[name][2]
        gap = (other_x - x) * (1 - 2 * goes_left)
        is_oncoming = (goes_left != observations[other][2]) & (y == other_y) & (gap > 0)
        meet = is_oncoming & ((gap == 1) | (at_door[name] & at_door[other]))
        facing[name], facing[other] = facing[name] | meet, facing[other] | meet
    return {name: np.maximum(2 * crash, facing[name]) for name, crash in crashes(observations, actions).items()}


def near(observations: ByRobot) -> bool:
    """Whether they must coordinate: two are at most three steps apart."""
    pairs = itertools.combinations(observations.values(), 2)
    return any(abs(one[0] - other[0]) + abs(one[1] - other[1]) <= 3 for one, other in pairs)


class Robots(ParallelEnv):
    """A robot observes its x, its y, and whether it goes left. A step costs 1, and a crash more. One move in ten stalls."""

    def __init__(self, robots: int = 2) -> None:
        self.possible_agents = [f"robot_{number}" for number in range(robots)]
        self._random = np.random.default_rng()
        self._cells = [list(itertools.product(room, range(HEIGHT))) for room in ((0, 1, 2), (4, 5, 6))]

    def observation_space(self, agent: str) -> spaces.MultiDiscrete:
        return spaces.MultiDiscrete([WIDTH, HEIGHT, 2])

    def action_space(self, agent: str) -> spaces.Discrete:
        return spaces.Discrete(len(STEP_X))

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByRobot, ByRobot]:
        self._random = self._random if seed is None else np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        rooms = [self._random.permutation(cells).tolist() for cells in self._cells]
        self._seen = {name: (*rooms[number % 2].pop(), number % 2) for number, name in enumerate(self.agents)}
        return dict(self._seen), {name: {} for name in self.agents}

    def step(self, actions: ByRobot) -> tuple[ByRobot, ...]:
        seen, rewards = _moved(self._seen, actions, self._random.random(len(self._seen)) < STALL)
        self._seen = _on_their_way(seen)
        self.agents = list(self._seen)
        arrived = {name: name not in self._seen for name in seen}
        return seen, rewards, arrived, dict.fromkeys(seen, False), {name: {} for name in seen}

    # These two methods are the joint model. They give the exact optimum, APE and AQD, and no learner sees them.
    def starts(self) -> list[tuple[float, ByRobot]]:
        rooms = [
            [(*cell, number % 2) for cell in self._cells[number % 2]] for number in range(len(self.possible_agents))
        ]
        apart = [own for own in itertools.product(*rooms) if len(set(own)) == len(own)]
        return [(1 / len(apart), dict(zip(self.possible_agents, own, strict=True))) for own in apart]

    def outcomes(self, observations: ByRobot, actions: ByRobot) -> list[tuple[float, ByRobot, ByRobot]]:
        found = []
        for stalls in itertools.product((False, True), repeat=len(observations)):
            seen, rewards = _moved(observations, actions, stalls)
            found.append((math.prod(STALL if stall else 1 - STALL for stall in stalls), _on_their_way(seen), rewards))
        return found


def _moved(observations: ByRobot, actions: ByRobot, stalls: Any) -> tuple[ByRobot, ByRobot]:
    crashing, seen = crashes(observations, actions), {}
    for (name, own), stall in zip(observations.items(), stalls, strict=True):
        seen[name] = own if stall or crashing[name] else (*map(int, target(own, actions[name])), own[2])
    return seen, {name: -1.0 - CRASH_COST * bool(crash) for name, crash in crashing.items()}


def _on_their_way(observations: ByRobot) -> ByRobot:
    return {name: (x, y, left) for name, (x, y, left) in observations.items() if x != (0 if left else WIDTH - 1)}
