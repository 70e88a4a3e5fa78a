"""PettingZoo parallel environments."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.registry import imported
from torchmemq.qlearning.envs.base import JointModel
from torchmemq.qlearning.envs.contexts import checked_count
from torchmemq.qlearning.envs.external.codec import meaning_of
from torchmemq.qlearning.envs.external.episodic import Episodic, EpisodicSettings, Outcome
from torchmemq.qlearning.envs.external.joint_model import declared_model, declares_model
from torchmemq.qlearning.envs.external.named_context import NamedContext
from torchmemq.qlearning.envs.external.seat import RESET, STEP, Seat, number, parts_of
from torchmemq.qlearning.envs.joint import DEFAULT_CONTEXT, Context
from torchmemq.qlearning.inputs.neighbours import may_disturb


class PettingZooSettings(EpisodicSettings):
    coordinated: str | None = None
    context: str | None = None
    contexts: int = 3
    interchangeable: bool = False
    neighbours: str | None = None


class PettingZoo(Episodic):
    """``env.id`` names a function that makes the environment. ``env.coordinated`` names one that takes the dict of
    observations and says whether the agents must coordinate; without it they never do. ``env.context`` names a
    ``NamedContext``'s function. ``env.neighbours`` names one that takes the environment, and returns its graph.
    """

    Settings = PettingZooSettings

    def __init__(self, settings: Any, batch: Batch) -> None:
        super().__init__(settings, batch)
        limit = "env.contexts", checked_count("env.contexts", settings.contexts)
        if settings.neighbours:
            if settings.context:
                raise InputError("env.neighbours: only a learned context has a use for them. Leave out env.context.")
            graph = imported("env.neighbours", settings.neighbours)(self._copies[0])
            self.may_disturb = may_disturb(graph, self._copies[0].possible_agents, "env.neighbours")
        if settings.context:
            names = self._copies[0].possible_agents
            spaces = {name: (seat.states, seat.actions) for name, seat in zip(names, self.seats, strict=True)}
            function = imported("env.context", settings.context)
            self.own_context = Context(
                NamedContext(function, f"env.context={settings.context}", limit, spaces), limit[1]
            )

    @classmethod
    def announce(cls, settings: Any) -> str:
        said = [super().announce(settings)]
        if settings.context:
            said.append(f"The leader is told what the others do to an agent, by {settings.context}.")
        elif settings.contexts != DEFAULT_CONTEXT.values:
            said.append("env.contexts has no effect without env.context.")
        return " ".join(filter(None, said))

    @classmethod
    def has_joint_model(cls, settings: Any) -> bool:
        copy = cls.make(settings)
        getattr(copy, "close", list)()
        return declares_model(copy)

    @cached_property
    def _declared(self) -> JointModel | str:
        return declared_model(self, self._is_coordinated) if self.spaces.agents > 1 else "it has one agent"

    def joint_model(self) -> JointModel | None:
        return None if isinstance(self._declared, str) else self._declared

    def why_no_model(self) -> str:
        return str(self._declared)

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
                settings.exact_integers,
            )
            for name in copy.possible_agents
        ]
        if (
            settings.interchangeable
            and len({repr([meaning_of(seat.states), meaning_of(seat.actions)]) for seat in seats}) > 1
        ):
            raise InputError("env.interchangeable=true: the agents' spaces differ. Set it to false.")
        return seats

    @cached_property
    def _test(self) -> Any:
        name = self.settings.coordinated
        return bool if name == "always" else name and imported("env.coordinated", name)

    def _is_coordinated(self, observations: Mapping[Any, Any]) -> bool:
        return bool(self._test and len(observations) > 1 and self._test(observations))

    @cached_property
    def _done(self) -> dict[int, set[Any]]:
        """Return, for each copy, the agents whose episode is over. Some copies keep them in ``agents``."""
        return {}

    def _outcome(
        self, copy: Any, observations: Any, rewards: Any, terminated: Any, truncated: Any, infos: Any
    ) -> Outcome:
        if not all(isinstance(returned, Mapping) for returned in (observations, rewards, terminated, truncated, infos)):
            raise InputError(f"{self.owner}: it returned something that is no dict. Return dicts by agent.")
        names, done = copy.possible_agents, self._done[id(copy)]
        shown = [name in observations and name not in done for name in names]
        paid = [0.0 if name in done else number(rewards.get(name, 0.0), "a reward", self.owner) for name in names]
        over, cut = (
            {name for name, flag in flags.items() if number(flag, "a flag", self.owner)}
            for flags in (terminated, truncated)
        )
        done |= over | cut
        acting = [name for name in copy.agents if name not in done]
        if unseen := [name for name in acting if name not in observations]:
            raise InputError(f"{self.owner}: agent {unseen[0]} is to act, and has no observation. Give it one.")
        return Outcome(
            [
                seat.read(observations[name], infos.get(name)) if is_shown else None
                for name, seat, is_shown in zip(names, self.seats, shown, strict=True)
            ],
            paid,
            [name in over or not is_shown for name, is_shown in zip(names, shown, strict=True)],
            [name in acting for name in names],
            self._is_coordinated({name: observations[name] for name in acting}),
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
