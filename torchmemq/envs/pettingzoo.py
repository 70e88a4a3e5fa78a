"""Discrete PettingZoo parallel environments."""

from functools import cached_property
from typing import Any

from torchmemq.envs.external.episodic import Episodic, EpisodicSettings, Outcome, Seat
from torchmemq.settings.errors import InputError
from torchmemq.settings.registry import imported


class PettingZooSettings(EpisodicSettings):
    coordinated: str | None = None
    interchangeable: bool = False


class PettingZoo(Episodic):
    """``env.id`` names a function that makes the environment. ``env.coordinated`` names one that takes the dict of
    observations and says whether the agents must coordinate; without it they never do.
    """

    Settings = PettingZooSettings

    @classmethod
    def make(cls, settings: Any) -> Any:
        try:
            copy = imported("env.id", settings.id)(**settings.kwargs)
        except TypeError as error:
            raise InputError(f"env.id={settings.id}: {error}. Check env.id and env.kwargs.") from None
        if hasattr(copy, "agent_iter") or not hasattr(copy, "possible_agents"):
            raise InputError(f"env.id={settings.id}: it does not make a ParallelEnv. Name the module's parallel_env.")
        return copy

    @classmethod
    def seats_of(cls, copy: Any, settings: Any) -> list[Seat]:
        seats = [
            Seat(copy.observation_space(name), copy.action_space(name), f"env.id={settings.id}, agent {name}")
            for name in copy.possible_agents
        ]
        if settings.interchangeable and len({(seat.states, seat.actions) for seat in seats}) > 1:
            raise InputError("env.interchangeable=true: the agents' spaces differ. Set it to false.")
        return seats

    @cached_property
    def _test(self) -> Any:
        return self.settings.coordinated and imported("env.coordinated", self.settings.coordinated)

    def _outcome(self, copy: Any, observations: Any, infos: Any, rewards: Any, terminated: Any) -> Outcome:
        names = copy.possible_agents
        return Outcome(
            [
                seat.read(observations[name], infos.get(name)) if name in observations else None
                for name, seat in zip(names, self.seats, strict=True)
            ],
            [rewards.get(name, 0.0) for name in names],
            [bool(terminated.get(name)) or name not in observations for name in names],
            [name in copy.agents for name in names],
            bool(
                self._test and len(copy.agents) > 1 and self._test({name: observations[name] for name in copy.agents})
            ),
        )

    def reset_copy(self, copy: Any, seed: int) -> Outcome:
        observations, infos = copy.reset(seed=seed)
        return self._outcome(copy, observations, infos, {}, {})

    def step_copy(self, copy: Any, actions: list[int]) -> Outcome:
        everyone = zip(copy.possible_agents, self.seats, actions, strict=True)
        taken = {name: seat.action(action) for name, seat, action in everyone if name in copy.agents}
        observations, rewards, terminated, _, infos = copy.step(taken)
        return self._outcome(copy, observations, infos, rewards, terminated)


ENVIRONMENT = PettingZoo
