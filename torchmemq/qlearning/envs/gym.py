"""Gymnasium environments."""

from functools import cached_property
from typing import Any

from torchmemq.core.settings.errors import InputError, missing_extra
from torchmemq.qlearning.envs.external.declared import checked_model
from torchmemq.qlearning.envs.external.episodic import Episodic, EpisodicSettings, Outcome
from torchmemq.qlearning.envs.external.seat import RESET, STEP, Seat, number, parts_of
from torchmemq.qlearning.tables.finite_model import FiniteModel

_PLAIN, _outcome = (int, float), tuple.__new__
"""A named tuple's own constructor takes a tenth as long as a small environment's step."""


class Gym(Episodic):
    Settings = EpisodicSettings
    single_agent = True

    @classmethod
    def make(cls, settings: Any) -> Any:
        try:
            import gymnasium
        except ImportError:
            raise missing_extra("env=gym", "gymnasium", "gym") from None
        try:
            copy: Any = gymnasium.make(settings.id, disable_env_checker=True, **settings.kwargs)
        except (gymnasium.error.Error, ImportError, TypeError, KeyError, ValueError) as error:
            raise InputError(
                f"env.id={settings.id}: {' '.join(str(error).split())} Check env.id and env.kwargs."
            ) from None
        # Each copy is reset before it steps, so that need not be checked at every step.
        if type(copy) is gymnasium.wrappers.TimeLimit and type(copy.env) is gymnasium.wrappers.OrderEnforcing:
            copy.env = copy.env.env
        return copy

    @classmethod
    def seats_of(cls, copy: Any, settings: Any) -> list[Seat]:
        reading = settings.mask_form, settings.bins, settings.exact_integers
        return [Seat(copy.observation_space, copy.action_space, f"env.id={settings.id}", *reading)]

    def reset_copy(self, copy: Any, seed: int | None) -> Outcome:
        return Outcome((self.seats[0].read(*parts_of(copy.reset(seed=seed), RESET, "reset", self.owner)),))

    def step_copy(self, copy: Any, actions: list[int]) -> Outcome:
        seat, owner = self.seats[0], self.owner
        try:
            returned = copy.step(seat.action(actions[0]))
        except ValueError as error:
            if "values to unpack (expected 5" not in str(error):
                raise
            # One of Gymnasium's wrappers met it first.
            returned = "too few values"
        observation, reward, over, cut, info = (
            returned if type(returned) is tuple and len(returned) == 5 else parts_of(returned, STEP, "step", owner)
        )
        if not (type(reward) in _PLAIN and type(over) is type(cut) is bool):
            reward = number(reward, "the reward", owner)
            over, cut = bool(number(over, "terminated", owner)), bool(number(cut, "truncated", owner))
        return _outcome(Outcome, ((seat.read(observation, info),), (reward,), (over,), (not (over or cut),), False))

    def declared(self, copy: Any) -> Any:
        return repr(table) if isinstance(table := getattr(copy.unwrapped, "P", None), dict) else None

    @cached_property
    def _checked(self) -> FiniteModel | str:
        """Read and check the model in ``P`` and ``initial_state_distrib``, as the toy-text environments have them."""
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
