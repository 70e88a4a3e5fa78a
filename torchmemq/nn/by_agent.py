"""Reads dicts by agent, of one joint step or of a batch of them, into arrays ``[step, agent]``."""

import copy
import functools
import math
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.nn.arguments import check_rule_made_the_log, checked_rule
from torchmemq.nn.joint_learning import JointSteps
from torchmemq.nn.logs import read_log
from torchmemq.nn.spaces import Array, Space, as_numbers, spaces_of
from torchmemq.nn.team_tensordicts import Groups, checked_groups, specs_by_agent
from torchmemq.qlearning.envs.external.bins import Bins
from torchmemq.qlearning.envs.external.codec import Codec
from torchmemq.qlearning.envs.external.layout import is_composite
from torchmemq.qlearning.envs.external.seat import brief
from torchmemq.qlearning.leaders.context.conflicts import MOST_AGENTS

ByAgent = Mapping[Any, Any]


def _by_position(spaces: Any) -> Any:
    """Name the agents of a tuple of spaces 0, 1, …"""
    is_tuple = isinstance(spaces, Sequence) and not isinstance(spaces, str)
    return dict(enumerate(spaces)) if is_tuple else spaces


class Agents:
    """The agents' names and spaces, and the user's test of whether they must coordinate."""

    groups: Groups | None = None
    """Where the agents lie in a TensorDict, if the specs or the user have said so."""
    positions: list[Any] | None = None
    """The agents as the user has listed them, if ``names`` has taken the order of a stored team."""

    def __init__(
        self,
        observations: Any,
        actions: Any,
        bins: Bins,
        coordinated: Callable[[ByAgent], Any] | None,
        group_map: Groups | None = None,
    ) -> None:
        if is_composite(observations):
            observations, actions, group_map = specs_by_agent(observations, actions, group_map)
        observations, actions = _by_position(observations), _by_position(actions)
        if not isinstance(observations, Mapping) or len(observations) < 2:
            raise InputError(
                f"observation_spaces={brief(observations)}: give a dict with a space for each of two or more agents."
            )
        if not isinstance(actions, Mapping) or actions.keys() != observations.keys():
            raise InputError(
                f"action_spaces={brief(actions)}: give a dict with a space for each of {list(observations)}."
            )
        if len(observations) > MOST_AGENTS:
            raise InputError(
                f"observation_spaces has {len(observations):,} agents, and the limit is {MOST_AGENTS:,}. Split the team."
            )
        if coordinated is not None and not callable(coordinated):
            raise InputError(f"coordinated={brief(coordinated)}: give a function of the dict of observations.")
        self.names, self._coordinated = list(observations), coordinated
        spaces = {name: spaces_of(observations[name], actions[name], bins) for name in self.names}
        self.observations, self.actions = ({name: both[kind] for name, both in spaces.items()} for kind in (0, 1))
        self.groups = None if group_map is None else checked_groups(group_map, self.names)

    def arranged(self, names: list[Any], exact_integers: bool) -> "Agents":
        """Return the same agents in another order, with their spaces cut as ``Space.recut`` says."""
        agents = copy.copy(self)
        vars(agents).pop("most_actions", None)
        agents.names, agents.positions = names, self.positions or self.names
        agents.observations, agents.actions = (
            {name: spaces[name].recut(exact_integers) for name in names} for spaces in (self.observations, self.actions)
        )
        return agents

    def codecs(self) -> dict[Any, tuple[Codec, Codec]]:
        """Return each agent's codecs of its observations and of its actions."""
        return {name: (self.observations[name].codec, self.actions[name].codec) for name in self.names}

    def named(self, given: Any, argument: str) -> Any:
        """Make a dict of a tuple or a list that has an entry for each agent. Anything else stays as it is."""
        if not isinstance(given, tuple | list):
            return given
        if len(given) != len(self.names):
            raise InputError(f"{argument}={brief(given)}: give a dict by agent, or a tuple of {len(self.names)}.")
        return dict(zip(self.positions or self.names, given, strict=True))

    def present(self, given: Any, argument: str) -> list[Any]:
        """Return the agents that a dict has, in their order."""
        if not isinstance(given, Mapping):
            raise InputError(f"{argument}={brief(given)}: give a dict by agent.")
        if type(given) is dict and given.keys() == self.observations.keys():
            return self.names
        if unknown := [name for name in given.keys() if name not in self.observations]:  # noqa: SIM118
            raise InputError(f"{argument} has the agent {unknown[0]!r}. The agents are {brief(self.names)}.")
        return [name for name in self.names if name in given]

    @functools.cached_property
    def with_masks(self) -> list[Any]:
        """List the agents whose observations hold a mask."""
        return [name for name, space in self.observations.items() if space.has_mask]

    @functools.cached_property
    def most_actions(self) -> int:
        return max(space.size for space in self.actions.values())

    def logs(self, transitions: Any, columns: Any) -> dict[Any, dict[str, Any]]:
        """Read each agent's log into the arguments of ``update``."""
        logs = {}
        for name in self.present(transitions, "transitions"):
            try:
                logs[name] = read_log(transitions[name], columns, self.observations[name], self.actions[name]).columns
            except InputError as fault:
                raise InputError(f"Agent {name!r}: {fault}") from None
        return logs

    def rules(self, logger: Any, steps: JointSteps) -> Tensor:
        """Return the logger's actions ``[agent, state]``, which are −1 where it gives none."""
        rules = torch.full((len(self.names), max(space.size for space in self.observations.values())), -1)
        for name in self.present(logger, "logger"):
            agent, argument = self.names.index(name), f"logger[{name!r}]"
            rule = checked_rule(logger[name], argument, self.observations[name], self.actions[name])
            check_rule_made_the_log(rule, argument, steps.state[:, agent], steps.action[:, agent])
            rules[agent, : len(rule)] = rule
        return rules

    def table(self, columns: ByAgent, fill: float) -> Array:
        """Stack a flat array for each of some agents into ``[step, agent]``."""
        length = len(next(iter(columns.values())))
        return np.stack([columns[name] if name in columns else np.full(length, fill) for name in self.names], axis=-1)

    def plain(self, spaces: Mapping[Any, Space], given: ByAgent, names: Container[Any], fill: int) -> Array | None:
        """Number one plain element for each of these agents, or return ``None``. This is the fast path."""
        numbers = [space.number(given.get(name)) if name in names else fill for name, space in spaces.items()]
        return None if None in numbers else np.array([numbers])

    def elements(self, observations: ByAgent, numbers: Array) -> dict[Any, Any]:
        """Return every agent's action of one joint step, in the form that its observation has."""
        return {
            name: space.like(seen, np.array(number))
            if isinstance(seen := observations[name], Tensor)
            else space.element(number)
            for (name, space), number in zip(self.actions.items(), numbers.tolist(), strict=True)
        }

    def states(self, observations: ByAgent, present: ByAgent | None = None) -> tuple[Array, tuple[int, ...]]:
        """Return the state numbers ``[step, agent]``, and the shape of the batch."""
        if present is None and (plain := self.plain(self.observations, observations, observations, -1)) is not None:
            return plain, ()
        numbers = {}
        for name in self.present(observations, "observations"):
            is_there = presence_of(present, name)
            state = self.observations[name].numbers(observations[name], f"observations[{name!r}]", is_there)
            numbers[name] = np.where(one_flag_each(is_there, state.shape, name), state, -1)
        batch = one_batch({name: of_agent.shape for name, of_agent in numbers.items()})
        return self.table({name: of_agent.ravel() for name, of_agent in numbers.items()}, -1), batch

    def coordinated(self, observations: ByAgent, state: Array, batch: tuple[int, ...]) -> Array:
        """Say for each step whether the agents that have a ``state`` must coordinate."""
        are_several = (state >= 0).sum(-1) > 1
        if self._coordinated is None:
            return np.asarray(are_several)
        rows = {
            name: self.observations[name].unbatched(observations[name], "observations", batch)
            if batch
            else [observations[name]]
            for name in self.names
            if name in observations
        }
        coordinated = np.zeros(len(state), bool)
        for step in np.flatnonzero(are_several).tolist():
            there = (name for name, number in zip(self.names, state[step], strict=True) if number >= 0)
            coordinated[step] = _one_answer(self._coordinated({name: rows[name][step] for name in there}))
        return coordinated


def presence_of(present: ByAgent | None, name: Any) -> Any:
    """Return the flags of the rows that an agent is in, or ``True`` for all."""
    return True if present is None or name not in present else as_numbers(present[name], f"present[{name!r}]") != 0


def _one_answer(answer: Any) -> bool:
    flags = answer.tolist() if isinstance(answer, Tensor) else answer
    if isinstance(flags, Mapping) or (isinstance(flags, list | tuple | np.ndarray) and np.size(flags) > 1):
        raise InputError(f"coordinated returned {brief(answer)}. Return one flag for the whole team.")
    return bool(answer)


def one_flag_each(is_there: Any, batch: tuple[int, ...], name: Any) -> Any:
    if np.shape(is_there) not in ((), batch):
        raise InputError(
            f"present[{name!r}] has the shape {list(np.shape(is_there))}. Give a flag for each of {list(batch)}."
        )
    return is_there


def one_batch(shapes: Mapping[Any, tuple[int, ...]]) -> tuple[int, ...]:
    if len(set(shapes.values())) != 1:
        raise InputError(f"The agents have batches of the shapes {brief(shapes)}. Give at least one, and all alike.")
    batch = next(iter(shapes.values()))
    if not math.prod(batch):
        raise InputError("The batch is empty. Give at least one joint step.")
    return batch
