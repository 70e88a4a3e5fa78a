"""Checks the arguments of ``MixedMEMQ.update``, and turns them into joint steps."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchmemq.core.settings.errors import InputError
from torchmemq.nn.by_agent import Agents, ByAgent, one_batch, one_flag_each, presence_of
from torchmemq.nn.joint_learning import JointSteps
from torchmemq.nn.spaces import Array, as_numbers
from torchmemq.nn.transitions import FLAGS, NUMBERS, checked_transitions
from torchmemq.qlearning.tables.finite_model import LARGEST_COST

ALL = "__all__"
"""Among the terminations, RLlib has this key for the end of the episode."""


class Given(NamedTuple):
    """One joint step or a batch of them, as dicts by agent. A terminated agent needs no next observation."""

    observations: ByAgent
    actions: ByAgent
    rewards: ByAgent
    next_observations: ByAgent
    terminations: Any
    present: ByAgent | None = None
    stays: ByAgent | None = None
    """Flags the rows of a batch in which an agent acts, and those after which it does."""


def by_agent(agents: Agents, given: Given) -> Given:
    """Make dicts of the tuples among the arguments, and give a team's one reward to each agent that acts."""
    if not isinstance(given.actions, Mapping):
        # Beside a tuple of actions, an array has an entry for each agent, and is no batch.
        listed = (list(value) if getattr(value, "ndim", 0) else value for value in given)
        given = Given._make(map(agents.named, listed, Given._fields))
    if not isinstance(given.actions, Mapping) or hasattr(given.rewards, "keys"):
        return given
    if given.present is None:
        return given._replace(rewards=dict.fromkeys(given.actions, given.rewards))
    reward = as_numbers(given.rewards, "rewards")
    return given._replace(rewards={name: reward * presence_of(given.present, name) for name in given.actions})


def checked_steps(agents: Agents, given: Given) -> JointSteps:
    """Return the steps of the agents that have acted."""
    acting, stays = agents.present(given.actions, "actions"), given.stays
    agents.present(given.observations, "observations")
    agents.present(given.rewards, "rewards")
    agents.present(given.next_observations, "next_observations")
    if given.present is not None:
        agents.present(given.present, "present")
    ended = _ended(agents, given.terminations, acting)
    if len(acting) < len(agents.names) or given.present is not None:
        _warn_of_idle_rewards(given)
        joining = _ended(agents, given.terminations, [name for name in given.next_observations if name not in acting])
        stays = {name: np.logical_not(has_ended) for name, has_ended in joining.items()} | dict(stays or {})
    plain = _plain_step(agents, given, ended) if acting and given.present is None else None
    (state, action, cost, next_state), batch = (plain, ()) if plain else _batch_of_steps(agents, given, ended)
    met = next_state
    if stays:
        # An agent that joins has no step of its own yet, but the others meet it.
        joined, _ = agents.states({name: given.next_observations[name] for name in stays}, stays)
        met = np.where(state >= 0, next_state, joined)
    flags = (
        agents.coordinated(given.observations, state, batch),
        agents.coordinated(given.next_observations, met, batch),
    )
    return JointSteps(state, action, cost, next_state, *(flag[:, None].repeat(len(agents.names), 1) for flag in flags))


def _ended(agents: Agents, terminations: Any, names: list[Any]) -> dict[Any, Any]:
    """Return whether each of these agents has terminated."""
    if not isinstance(terminations, Mapping):
        return dict.fromkeys(names, terminations)
    if ALL not in terminations or ALL in agents.observations:
        agents.present(terminations, "terminations")
        return {name: terminations.get(name, False) for name in names}
    of_each = _ended(agents, {name: flag for name, flag in terminations.items() if name != ALL}, names)
    of_all = as_numbers(terminations[ALL], "terminations")
    return {name: np.maximum(as_numbers(flag, "terminations"), of_all) for name, flag in of_each.items()}


def _warn_of_idle_rewards(given: Given) -> None:
    for name, reward in given.rewards.items():
        is_idle = np.logical_not(name in given.actions and presence_of(given.present, name)).ravel()
        paid = as_numbers(0 if reward is None else reward, "rewards").ravel()
        if is_idle.size in (1, paid.size) and np.nan_to_num(paid * is_idle).any():
            message = f"Agent {name!r} got a reward in a step in which it did not act. That is left out."
            warnings.warn(message, stacklevel=2)


def _plain_step(agents: Agents, given: Given, ended: ByAgent) -> list[Any] | None:
    """Number one step of plain elements, or return ``None``. This is the fast path."""
    actions = given.actions
    paid = [given.rewards.get(name) if name in actions else 0.0 for name in agents.names]
    are_flags = all(isinstance(flag, FLAGS) for flag in ended.values())
    if not (are_flags and all(isinstance(reward, NUMBERS) and abs(float(reward)) <= LARGEST_COST for reward in paid)):
        return None
    parts = [
        agents.plain(agents.observations, given.observations, actions, -1),
        agents.plain(agents.actions, actions, actions, 0),
        -np.array([paid], float),
        agents.plain(agents.observations, given.next_observations, {name for name in actions if not ended[name]}, -1),
    ]
    return None if any(part is None for part in parts) else parts


def _batch_of_steps(agents: Agents, given: Given, ended: ByAgent) -> tuple[list[Array], tuple[int, ...]]:
    """Return the states, actions, costs and next states as ``[step, agent]``, with the shape of the batch."""
    columns, shapes = {}, {}
    for name, has_ended in ended.items():
        is_over = bool(as_numbers(has_ended, "terminations").all())
        for argument in ("observations", "rewards", *["next_observations"] * (not is_over)):
            if name not in getattr(given, argument):
                raise InputError(f"{argument} lacks {name!r}, which has an action. Give each of these agents its own.")
        observation, is_there = given.observations[name], presence_of(given.present, name)
        reached = given.next_observations.get(name, observation)
        step = observation, given.actions[name], given.rewards[name], reached, has_ended
        spaces = agents.observations[name], agents.actions[name]
        try:
            if np.ndim(is_there):
                one_flag_each(is_there, spaces[0].numbers(observation, "observation", counts=False).shape, name)
            columns[name], shapes[name] = checked_transitions(*spaces, step, is_there)
        except InputError as error:
            raise InputError(f"Agent {name!r}: {error}") from None
    batch, of_the_absent = one_batch(shapes), (-1, 0, 0, -1)
    tables = [
        agents.table({name: of_agent[field] for name, of_agent in columns.items()}, fill)
        for field, fill in enumerate(of_the_absent)
    ]
    return tables, batch
