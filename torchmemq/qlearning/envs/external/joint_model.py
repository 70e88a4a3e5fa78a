"""The joint model of a PettingZoo environment that says where each joint action leads. It has two more methods:

- ``starts()`` lists ``(probability, observations)``;
- ``outcomes(observations, actions)`` lists ``(probability, next observations, rewards)``. An agent that terminates has no
  next observation, and a joint action that is not allowed has no outcome.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import JointModel
from torchmemq.qlearning.envs.external.episodic import Episodic
from torchmemq.qlearning.envs.external.seat import Seat
from torchmemq.qlearning.tables.finite_model import FiniteModel

MAX_PAIRS, COMPARED_STEPS = 1_000_000, 2000
JointState = tuple[int, ...]


def declares_model(copy: Any) -> bool:
    return hasattr(copy, "starts") and hasattr(copy, "outcomes")


class _Search:
    """Goes through the joint states that can be reached."""

    def __init__(self, env: Episodic, copy: Any) -> None:
        self._env, self._copy = env, copy
        self._seats: dict[Any, Seat] = dict(zip(copy.possible_agents, env.seats, strict=True))
        self.end: JointState = (env.absent_state,) * len(self._seats)
        self.observations: dict[JointState, Mapping[Any, Any]] = {}
        self.outcomes: dict[tuple[JointState, JointState], list[tuple[float, JointState, float]]] = {}
        """For a joint state and action: each chance, next state and cost."""
        self._waiting: list[JointState] = []
        self.starts = [(self._met(observations), float(chance)) for chance, observations in copy.starts()]
        while self._waiting:
            self._expand(self._waiting.pop())

    def _met(self, observations: Mapping[Any, Any]) -> JointState:
        state = tuple(
            seat.read(observations[name], None)[0] if name in observations else self._env.absent_state
            for name, seat in self._seats.items()
        )
        if state != self.end and state not in self.observations:
            self.observations[state] = observations
            self._waiting.append(state)
        return state

    def _expand(self, state: JointState) -> None:
        observations, seats = self.observations[state], self._seats.items()
        for action in itertools.product(
            *(range(seat.actions.size if name in observations else 1) for name, seat in seats)
        ):
            taken = {
                name: seat.action(number)
                for (name, seat), number in zip(seats, action, strict=True)
                if name in observations
            }
            self.outcomes[state, action] = [
                (float(chance), self._met(reached), -float(sum(rewards.values())))
                for chance, reached, rewards in self._copy.outcomes(observations, taken)
            ]

    def unlisted_step(self) -> str | None:
        """Takes random steps, and names the first that the model does not have."""
        env, random, state = self._env, np.random.default_rng(0), self.end
        allowed: dict[JointState, list[JointState]] = {}
        for (listed, action), outcomes in self.outcomes.items():
            allowed.setdefault(listed, []).extend([action] * bool(outcomes))
        for step in range(COMPARED_STEPS):
            if state == self.end or step % 50 == 0:
                state = tuple(seen[0] if seen else env.absent_state for seen in env.reset_copy(self._copy, step).seen)
                if state not in dict(self.starts):
                    return "starts() lacks a start that reset gave"
            action = allowed[state][random.integers(len(allowed[state]))]
            outcome = env.step_copy(self._copy, list(action))
            reached = tuple(
                env.absent_state if is_over or not seen else seen[0]
                for seen, is_over in zip(outcome.seen, outcome.terminated, strict=True)
            )
            listed_costs = [
                cost for chance, listed, cost in self.outcomes[state, action] if chance and listed == reached
            ]
            if not np.isclose(listed_costs, -sum(outcome.rewards)).any():
                return f"outcomes() lacks what a step gave at {dict(self.observations[state])}"
            state = reached if any(outcome.staying) else self.end
        return None

    def model(self, is_coordinated: Callable[[Mapping[Any, Any]], bool]) -> JointModel:
        (agents, _, actions), states = self._env.spaces[:3], [*self.observations, self.end]
        number = {state: place for place, state in enumerate(states)}
        cost, start = np.zeros((len(states), actions**agents)), np.zeros(len(states))
        moves: list[tuple[int, int, int, float]] = [(number[self.end], 0, number[self.end], 1.0)]
        for (state, action), outcomes in self.outcomes.items():
            pair = number[state], int(np.ravel_multi_index(action, [actions] * agents))
            cost[pair] = sum(chance * paid for chance, _, paid in outcomes)
            moves += [(*pair, number[reached], chance) for chance, reached, _ in outcomes]
        for state, chance in self.starts:
            start[number[state]] += chance
        origin, taken, reached, chances = map(np.array, zip(*moves, strict=True))
        mask = np.zeros(cost.shape, bool)
        mask[origin, taken] = True
        model = FiniteModel.build(origin, taken, reached, chances, cost, rewards=True, start=start, mask=mask)
        return JointModel(
            model, torch.tensor(states[:-1]), torch.tensor(list(map(is_coordinated, self.observations.values())))
        )


def declared_model(env: Episodic, is_coordinated: Callable[[Mapping[Any, Any]], bool]) -> JointModel | str:
    """Return the model, or why there is none."""
    if not declares_model(copy := env.new_copy()):
        return "the environment has no methods starts and outcomes"
    if math.prod(seat.states.size for seat in env.seats) * env.spaces.actions**env.spaces.agents > MAX_PAIRS:
        return f"its joint model may have more than {MAX_PAIRS:,} pairs of a state and an action"
    try:
        search = _Search(env, copy)
        model = search.model(is_coordinated)
    except InputError as error:
        return f"in its joint model, {error}".rstrip(".")
    except (TypeError, ValueError, AttributeError):
        return "its starts or outcomes are not of the form that docs/leader.md gives"
    return search.unlisted_step() or model
