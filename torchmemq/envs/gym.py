"""Discrete Gymnasium environments."""

from functools import cached_property
from typing import Any

from torchmemq.envs.external.declared import checked_model
from torchmemq.envs.external.episodic import Episodic, EpisodicSettings, Outcome
from torchmemq.envs.external.seat import RESET, STEP, Seat, number, parts_of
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
        return [Seat(copy.observation_space, copy.action_space, f"env.id={settings.id}", settings.mask_form)]

    def reset_copy(self, copy: Any, seed: int) -> Outcome:
        return Outcome([self.seats[0].read(*parts_of(copy.reset(seed=seed), RESET, "reset", self.owner))])

    def step_copy(self, copy: Any, actions: list[int]) -> Outcome:
        seat, owner = self.seats[0], self.owner
        try:
            returned = copy.step(seat.action(actions[0]))
        except ValueError as error:
            if "values to unpack (expected 5" not in str(error):
                raise
            # One of Gymnasium's wrappers met it first.
            returned = "too few values"
        observation, reward, terminated, truncated, info = parts_of(returned, STEP, "step", owner)
        over, cut = bool(number(terminated, "terminated", owner)), number(truncated, "truncated", owner)
        return Outcome(
            [seat.read(observation, info)], [number(reward, "the reward", owner)], [over], [not (over or cut)]
        )

    def declared(self, copy: Any) -> Any:
        return repr(table) if isinstance(table := getattr(copy.unwrapped, "P", None), dict) else None

    @cached_property
    def _checked(self) -> FiniteModel | str:
        """From ``P`` and ``initial_state_distrib``, as the toy-text environments have them."""
        from gymnasium import wrappers

        copy = self.new_copy()
        while type(copy) in (wrappers.TimeLimit, wrappers.OrderEnforcing):
            copy = copy.env
        table, start = getattr(copy, "P", None), getattr(copy, "initial_state_distrib", None)
        if not isinstance(table, dict) or start is None:
            return super().why_no_model()
        return checked_model(table, start, self, copy)

    def model(self) -> FiniteModel | None:
        return None if isinstance(self._checked, str) else self._checked

    def why_no_model(self) -> str:
        return str(self._checked) if isinstance(self._checked, str) else ""


ENVIRONMENT = Gym
