"""Finds a team's agents in TorchRL's specs and TensorDicts, where the agents of a *group* are stacked in one dimension."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from tensordict import TensorDict

from torchmemq.core.settings.errors import InputError
from torchmemq.nn import tensordicts
from torchmemq.nn.spaces import Array, Space
from torchmemq.qlearning.envs.external.layout import MASK, is_composite
from torchmemq.qlearning.envs.external.seat import brief

Groups = Mapping[str, Sequence[Any]]
"""The agents of each group in their order, as TorchRL's ``group_map`` has them."""


def specs_by_agent(observation_spec: Any, action_spec: Any, group_map: Groups | None) -> tuple[Any, Any, Groups]:
    """Split an environment's specs by agent. Without a ``group_map``, the agents of a group ``tx`` are ``tx_0``, ``tx_1``, …"""
    groups = (
        [key for key in list(action_spec.keys()) if is_composite(action_spec[key])] if is_composite(action_spec) else []
    )
    if not groups or not set(groups) <= set(observation_spec.keys()):
        raise InputError("The specs have no groups of agents. Give env.observation_spec and env.full_action_spec.")
    batch, observations, actions, found = tuple(observation_spec.shape), {}, {}, {}
    for group in groups:
        count = tuple(observation_spec[group].shape[len(batch) :])
        by_default = [group] if count in ((), (1,)) else [f"{group}_{n}" for n in range(count[0])]
        found[group] = list(by_default if group_map is None else group_map.get(group, ()))
        if len(found[group]) != len(by_default):
            raise InputError(f"group_map={brief(group_map)}: the specs' group {group} has {len(by_default)} agents.")
        for place, name in enumerate(found[group]):
            index = (0,) * len(batch) + (place,) * bool(count)
            observations[name], actions[name] = (
                spec[group][index] if index else spec[group] for spec in (observation_spec, action_spec)
            )
    return observations, actions, found


def checked_groups(group_map: Any, names: Sequence[Any]) -> Groups:
    are_lists = isinstance(group_map, Mapping) and all(isinstance(one, list | tuple) for one in group_map.values())
    listed = [name for members in group_map.values() for name in members] if are_lists else []
    if len(listed) != len(names) or set(listed) != set(names):
        raise InputError(f"group_map={brief(group_map)}: give a dict of lists that has each of {brief(names)} once.")
    return {str(group): list(members) for group, members in group_map.items()}


def keys_of(groups: Groups, spaces: Mapping[Any, Space], name: str) -> list[tuple[str, ...]]:
    """List where the team's observations or actions lie."""

    def within(space: Space) -> list[tuple[str, ...]]:
        keys = tensordicts.keys_of(space, name) if space.layout.is_from_specs else [name]
        return [(key,) if isinstance(key, str) else key for key in keys]

    return [(group, *key) for group, (first, *_) in groups.items() for key in within(spaces[first])]


def groups_in(tensordict: Any, names: Sequence[Any]) -> Groups:
    """Find the agents under their names, or else grouped as TorchRL does by default: ``tx_0`` and ``tx_1`` in ``tx``."""
    groups: dict[str, list[Any]] = {}
    for name in names:
        group = str(name) if tensordict.get(str(name), None) is not None else re.sub(r"_\d+$", "", str(name))
        groups.setdefault(group, []).append(name)
    return groups


def of_agents(tensordict: Any, groups: Groups) -> dict[Any, Any]:
    """Return each agent's own TensorDict, which has the batch of the whole."""
    by_agent, every_row = dict[Any, Any](), (slice(None),) * tensordict.batch_dims
    for group, names in groups.items():
        members = tensordict.get(group, None)
        count = () if members is None else tuple(members.batch_size[tensordict.batch_dims :])
        if members is None or (count or (1,)) != (len(names),):
            raise InputError(
                f"The TensorDict has no group {group} with the agents {brief(names)}. It has {list(tensordict.keys())}. "
                "Make the team with group_map=env.group_map."
            )
        by_agent |= {name: members[(*every_row, place)] if count else members for place, name in enumerate(names)}
    return by_agent


def _check_encodings_are_known(
    tensordict: Any, groups: Groups, observations: Mapping[Any, Space], actions: Mapping[Any, Space]
) -> None:
    """Check the agents that lie under their own keys. In a stacked group, a one-hot spec fails on numbers by itself."""
    for group, (name, *_) in groups.items():
        if not (actions[name].layout.is_from_specs or is_stacked(tensordict, group)):
            is_one_hot = tensordicts.shows_one_hot(tensordict[group], observations[name])
            tensordicts.check_encoding_is_known(is_one_hot, actions[name])


def is_stacked(tensordict: Any, group: str) -> bool:
    return bool(tensordict[group].batch_dims > tensordict.batch_dims)


def presence(of_agent: Any) -> Array:
    """Flag the rows in which an agent acts. TorchRL has a ``mask`` for that, and keeps ``done`` set once it has left."""
    return tensordicts.flag(of_agent, "mask", True) & ~tensordicts.flag(of_agent, "done", False)


def seen_by(of_agent: Any, space: Space) -> Any:
    """Return an agent's observation, which holds its mask if its space does."""
    observation = tensordicts.read(of_agent, "observation", space)
    if not space.has_mask or (mask := of_agent.get(MASK, None)) is None:
        return observation
    return (observation if isinstance(observation, dict) else {"observation": observation}) | {MASK: mask}


def to_act_on(
    tensordict: Any, groups: Groups, observations: Mapping[Any, Space], actions: Mapping[Any, Space]
) -> tuple[dict[Any, Any], dict[Any, Any], dict[Any, Array]]:
    """Return the observations by agent, the masks of those that have one, and the rows that each is present in."""
    by_agent = of_agents(tensordict, groups)
    _check_encodings_are_known(tensordict, groups, observations, actions)
    return (
        {name: seen_by(entries, observations[name]) for name, entries in by_agent.items()},
        {name: entries[MASK] for name, entries in by_agent.items() if entries.get(MASK, None) is not None},
        {name: presence(entries) for name, entries in by_agent.items()},
    )


def write_actions(tensordict: Any, groups: Groups, spaces: Mapping[Any, Space], numbers: Mapping[Any, Array]) -> None:
    """Write each agent's actions, whose ``numbers`` are in one dimension."""
    device = tensordicts.device_of(tensordict)
    numbers = {name: of_agent.reshape(tuple(tensordict.batch_size)) for name, of_agent in numbers.items()}
    for group, names in groups.items():
        entries = [tensordicts.written(spaces[name], numbers[name], under=("action",)) for name in names]
        if len({tuple((key, entry.shape) for key, entry in of_agent.items()) for of_agent in entries}) > 1:
            raise InputError(f"The actions of the group {group} differ in shape. Give each of its agents a group.")
        for key in entries[0]:
            of_agents = [of_agent[key].to(device) for of_agent in entries]
            entry = torch.stack(of_agents, tensordict.batch_dims) if is_stacked(tensordict, group) else of_agents[0]
            tensordict.set((group, *key), entry)


class Collected(NamedTuple):
    """A collector's joint steps, by agent."""

    tables: dict[Any, dict[str, Any]]
    present: dict[Any, Array]
    stays: dict[Any, Array]
    """Who acts in the next step, which may be an agent that joins."""


def collected(batch: Any, groups: Groups, observations: Mapping[Any, Space], actions: Mapping[Any, Space]) -> Collected:
    steps = tensordicts.plain_steps(batch)
    tensordicts.warn_of_unread(steps, set(groups))
    now, then, found = of_agents(steps, groups), of_agents(steps["next"], groups), Collected({}, {}, {})
    for name, of_agent in now.items():
        spaces = observations[name], actions[name]
        own_steps = TensorDict({**dict(of_agent.items()), "next": then[name]}, steps.batch_size)
        tensordicts.warn_of_unread(own_steps, tensordicts.first_keys(*spaces))
        seen = {"observation": seen_by(of_agent, spaces[0]), "next_observation": seen_by(then[name], spaces[0])}
        found.tables[name] = tensordicts.columns_in(own_steps, *spaces, shared=steps["next"]) | seen
        found.present[name], found.stays[name] = presence(of_agent), presence(then[name])
    return found
