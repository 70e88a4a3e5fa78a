"""Reads dicts by agent, of one joint step or of a batch of them, into arrays ``[step, agent]``."""

import math
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.nn.arguments import check_rule_made_the_log, checked_rule
from torchmemq.nn.joint_learning import JointSteps
from torchmemq.nn.logs import read_log
from torchmemq.nn.spaces import Array, Space, as_numbers
from torchmemq.nn.transitions import FLAGS, NUMBERS, checked_transitions
from torchmemq.qlearning.envs.external.bins import Bins
from torchmemq.qlearning.envs.external.seat import brief
from torchmemq.qlearning.leaders.context.conflicts import MOST_AGENTS
from torchmemq.qlearning.tables.finite_model import LARGEST_COST

ByAgent = Mapping[Any, Any]


class Agents:
    """The agents' names and spaces, and the user's test of whether they must coordinate."""

    def __init__(
        self, observations: Any, actions: Any, bins: Bins, coordinated: Callable[[ByAgent], Any] | None
    ) -> None:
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
        self.observations = {name: Space(observations[name], "observation", bins) for name in self.names}
        self.actions = {
            name: Space(actions[name], "action", bins if isinstance(bins, int) else None) for name in self.names
        }

    def present(self, given: Any, argument: str) -> list[Any]:
        """Return the agents that a dict has, in their order."""
        if not isinstance(given, Mapping):
            raise InputError(f"{argument}={brief(given)}: give a dict by agent.")
        if type(given) is dict and given.keys() == self.observations.keys():
            return self.names
        if unknown := [name for name in given.keys() if name not in self.observations]:  # noqa: SIM118
            raise InputError(f"{argument} has the agent {unknown[0]!r}. The agents are {brief(self.names)}.")
        return [name for name in self.names if name in given]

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

    def _plain(self, spaces: Mapping[Any, Space], given: ByAgent, names: Container[Any], fill: int) -> Array | None:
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

    def states(self, observations: ByAgent) -> tuple[Array, tuple[int, ...]]:
        """Return the state numbers ``[step, agent]``, and the shape of the batch."""
        if (plain := self._plain(self.observations, observations, observations, -1)) is not None:
            return plain, ()
        numbers = {
            name: self.observations[name].numbers(observations[name], f"observations[{name!r}]")
            for name in self.present(observations, "observations")
        }
        batch = _one_batch({name: of_agent.shape for name, of_agent in numbers.items()})
        return self.table({name: of_agent.ravel() for name, of_agent in numbers.items()}, -1), batch

    def coordinated(self, observations: ByAgent, state: Array, batch: tuple[int, ...]) -> Array:
        """Say for each step whether the agents that have a ``state`` must coordinate."""
        are_several = (state >= 0).sum(-1) > 1
        if self._coordinated is None:
            return np.asarray(are_several)
        rows = {
            name: self.observations[name].unbatched(observations[name], "observations")
            if batch
            else [observations[name]]
            for name in self.names
            if name in observations
        }
        coordinated = np.zeros(len(state), bool)
        for step in np.flatnonzero(are_several):
            there = (name for name, number in zip(self.names, state[step], strict=True) if number >= 0)
            coordinated[step] = bool(self._coordinated({name: rows[name][step] for name in there}))
        return coordinated

    def _plain_step(
        self, observations: Any, actions: Any, rewards: Any, following: Any, ended: Any
    ) -> list[Any] | None:
        ended = {name: ended.get(name, False) if isinstance(ended, Mapping) else ended for name in actions}
        paid = [rewards.get(name) if name in actions else 0.0 for name in self.names]
        are_flags = all(isinstance(flag, FLAGS) for flag in ended.values())
        if not (
            are_flags and all(isinstance(reward, NUMBERS) and abs(float(reward)) <= LARGEST_COST for reward in paid)
        ):
            return None
        parts = [
            self._plain(self.observations, observations, actions, -1),
            self._plain(self.actions, actions, actions, 0),
            -np.array([paid], float),
            self._plain(self.observations, following, {name for name in actions if not ended[name]}, -1),
        ]
        return None if any(part is None for part in parts) else parts

    def steps(self, observations: Any, actions: Any, rewards: Any, following: Any, terminations: Any) -> JointSteps:
        """Return the checked steps of the agents that have acted. A terminated agent needs no ``following`` observation."""
        acting, shapes, columns = self.present(actions, "actions"), {}, {}
        given = {"observations": observations, "rewards": rewards, "next_observations": following}
        for argument, by_agent in given.items():
            self.present(by_agent, argument)
        if acting and (plain := self._plain_step(observations, actions, rewards, following, terminations)):
            return self._flagged(plain, observations, following, ())
        for name in acting:
            ended = terminations.get(name, False) if isinstance(terminations, Mapping) else terminations
            is_over = bool(as_numbers(ended, "terminations").all())
            for argument, by_agent in given.items():
                if name not in by_agent and not (is_over and argument == "next_observations"):
                    raise InputError(
                        f"{argument} lacks {name!r}, which has an action. Give each of these agents its own."
                    )
            step = observations[name], actions[name], rewards[name], following.get(name, observations[name]), ended
            try:
                columns[name], shapes[name] = checked_transitions(self.observations[name], self.actions[name], *step)
            except InputError as error:
                raise InputError(f"Agent {name!r}: {error}") from None
        batch = _one_batch(shapes)
        fills = enumerate((-1, 0, 0, -1))
        parts = [
            self.table({name: of_agent[field] for name, of_agent in columns.items()}, fill) for field, fill in fills
        ]
        return self._flagged(parts, observations, following, batch)

    def _flagged(
        self, parts: list[Array], observations: ByAgent, following: ByAgent, batch: tuple[int, ...]
    ) -> JointSteps:
        state, action, cost, next_state = parts
        flags = self.coordinated(observations, state, batch), self.coordinated(following, next_state, batch)
        return JointSteps(
            state, action, cost, next_state, *(flag[:, None].repeat(len(self.names), 1) for flag in flags)
        )


def _one_batch(shapes: Mapping[Any, tuple[int, ...]]) -> tuple[int, ...]:
    if len(set(shapes.values())) != 1:
        raise InputError(f"The agents have batches of the shapes {brief(shapes)}. Give at least one, and all alike.")
    batch = next(iter(shapes.values()))
    if not math.prod(batch):
        raise InputError("The batch is empty. Give at least one joint step.")
    return batch
