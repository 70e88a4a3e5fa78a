"""PettingZoo parallel environments."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.registry import imported
from torchmemq.qlearning.envs.external.episodic import Episodic, EpisodicSettings, Outcome
from torchmemq.qlearning.envs.external.seat import RESET, STEP, Seat, number, parts_of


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
            Seat(
                copy.observation_space(name),
                copy.action_space(name),
                f"env.id={settings.id}, agent {name}",
                settings.mask_form,
                settings.bins,
            )
            for name in copy.possible_agents
        ]
        if settings.interchangeable and len({(seat.states, seat.actions) for seat in seats}) > 1:
            raise InputError("env.interchangeable=true: the agents' spaces differ. Set it to false.")
        return seats

    @cached_property
    def _test(self) -> Any:
        return self.settings.coordinated and imported("env.coordinated", self.settings.coordinated)

    @cached_property
    def _done(self) -> dict[int, set[Any]]:
        """For each copy, the agents whose episode is over. Some copies keep them in ``agents``."""
        return {}

    def _outcome(
        self, copy: Any, observations: Any, rewards: Any, terminated: Any, truncated: Any, infos: Any
    ) -> Outcome:
        if not all(isinstance(own, Mapping) for own in (observations, rewards, terminated, truncated, infos)):
            raise InputError(f"{self.owner}: it returned something that is no dict. Return dicts by agent.")
        names, done = copy.possible_agents, self._done[id(copy)]
        shown = [name in observations and name not in done for name in names]
        paid = [0.0 if name in done else number(rewards.get(name, 0.0), "a reward", self.owner) for name in names]
        over, cut = (
            {name for name, flag in own.items() if number(flag, "a flag", self.owner)}
            for own in (terminated, truncated)
        )
        done |= over | cut
        acting = [name for name in copy.agents if name not in done]
        if unseen := [name for name in acting if name not in observations]:
            raise InputError(f"{self.owner}: agent {unseen[0]} is to act, and has no observation. Give it one.")
        return Outcome(
            [
                seat.read(observations[name], infos.get(name)) if own else None
                for name, seat, own in zip(names, self.seats, shown, strict=True)
            ],
            paid,
            [name in over or not own for name, own in zip(names, shown, strict=True)],
            [name in acting for name in names],
            bool(self._test and len(acting) > 1 and self._test({name: observations[name] for name in acting})),
        )

    def reset_copy(self, copy: Any, seed: int | None) -> Outcome:
        observations, infos = parts_of(copy.reset(seed=seed), RESET, "reset", self.owner)
        self._done[id(copy)] = set()
        return self._outcome(copy, observations, {}, {}, {}, infos)

    def step_copy(self, copy: Any, actions: list[int]) -> Outcome:
        everyone = zip(copy.possible_agents, self.seats, actions, strict=True)
        taken = {name: seat.action(action) for name, seat, action in everyone if name in copy.agents}
        return self._outcome(copy, *parts_of(copy.step(taken), STEP, "step", self.owner))


ENVIRONMENT = PettingZoo
