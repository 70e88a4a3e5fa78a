"""Discrete Gymnasium environments."""

from typing import Any

import numpy as np

from torchmemq.envs.external.episodic import Episodic, EpisodicSettings, Outcome, Seat
from torchmemq.settings.errors import InputError, missing_extra
from torchmemq.tables.finite_model import FiniteModel


class Gym(Episodic):
    Settings = EpisodicSettings

    @classmethod
    def make(cls, settings: Any) -> Any:
        try:
            import gymnasium
        except ImportError:
            raise missing_extra("env=gym", "gymnasium", "gym") from None
        try:
            return gymnasium.make(settings.id, disable_env_checker=True, **settings.kwargs)
        except (gymnasium.error.Error, ImportError, TypeError, KeyError, ValueError) as error:
            raise InputError(
                f"env.id={settings.id}: {' '.join(str(error).split())} Check env.id and env.kwargs."
            ) from None

    @classmethod
    def seats_of(cls, copy: Any, settings: Any) -> list[Seat]:
        return [Seat(copy.observation_space, copy.action_space, f"env.id={settings.id}")]

    def reset_copy(self, copy: Any, seed: int) -> Outcome:
        return Outcome([self.seats[0].read(*copy.reset(seed=seed))])

    def step_copy(self, copy: Any, actions: list[int]) -> Outcome:
        observation, reward, terminated, truncated, info = copy.step(self.seats[0].action(actions[0]))
        return Outcome([self.seats[0].read(observation, info)], [reward], [terminated], [not (terminated or truncated)])

    def model(self) -> FiniteModel | None:
        """From ``P`` and ``initial_state_distrib``, as the toy-text environments have them, unless a wrapper intervenes."""
        from gymnasium import wrappers

        copy, (seat,), (_, states, actions) = self._copies[0][0], self.seats, self.spaces[:3]
        while type(copy) in (wrappers.TimeLimit, wrappers.OrderEnforcing):
            copy = copy.env
        table, start = getattr(copy, "P", None), getattr(copy, "initial_state_distrib", None)
        if not isinstance(table, dict) or start is None or getattr(copy, "fickle_passenger", False):
            return None
        # The last state is the end, which lasts for ever and costs nothing.
        moves, cost = [(states, action, states, 1.0) for action in range(actions)], np.zeros((states + 1, actions))
        for state, action in np.ndindex(states, actions):
            for chance, reached, reward, terminated in table[seat.states.decode(state)][seat.actions.decode(action)]:
                moves.append((state, action, states if terminated else seat.states.encode(reached), chance))
                cost[state, action] -= chance * reward
        origin, taken, reached, chance = zip(*moves, strict=True)
        return FiniteModel.build(origin, taken, reached, chance, cost, rewards=True, start=np.append(start, 0))


ENVIRONMENT = Gym
