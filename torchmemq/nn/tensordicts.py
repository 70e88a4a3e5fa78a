"""Reads and writes TensorDicts as TorchRL's environments and collectors lay them out."""

import warnings
from typing import Any

import numpy as np
import torch
from tensordict import is_tensor_collection
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.nn.spaces import Array, Space, as_numbers
from torchmemq.qlearning.envs.external.layout import BOOKKEEPING, MASK, Encoding, Leaf

Key = tuple[str, ...]
_OF_SEVERAL_STEPS = frozenset({"steps_to_next_obs", "gamma", "nonterminal", "original_reward"})
"""What ``MultiStep`` adds. If each row is still one step, they say nothing new."""


def keys_of(space: Space, name: str) -> list[Any]:
    """List where a space's leaves lie, as far as that is known before a TensorDict is seen."""
    if space.layout.is_from_specs:
        keys = [leaf.encoding.key for leaf in space.layout.leaves if leaf.encoding]
    else:
        keys = [tuple(map(str, leaf.path)) for leaf in space.layout.leaves] if space.layout.has_keys else [(name,)]
    return [key[0] if len(key) == 1 else key for key in keys]


def _found_keys(tensordict: Any, name: str, space: Space) -> list[Key]:
    """Find the leaves of a space that has no specs. TorchRL puts a dict's members at the root, or under the name."""
    if space.layout.has_keys:
        inner, paths = tensordict.get(name, None), [tuple(map(str, leaf.path)) for leaf in space.layout.leaves]
        is_within = is_tensor_collection(inner) and all(inner.get(path, None) is not None for path in paths)
        return [(name,) * is_within + path for path in paths]
    key: Key = (name,)
    while is_tensor_collection(tensordict.get(key, None)):
        key += (name,)
    return [key]


def _entry(tensordict: Any, key: Key) -> Tensor:
    if not isinstance(entry := tensordict.get(key, None), Tensor):
        raise InputError(f"The TensorDict lacks {'.'.join(key)}. It has {list(tensordict.keys(True, True))}.")
    return entry


def _sizes_of(leaf: Leaf) -> list[int]:
    return [getattr(part, "size", 0) for part in leaf.parts]


def _may_be_one_hot(leaf: Leaf) -> bool:
    is_binary = leaf.dtype == "int8" and set(_sizes_of(leaf)) == {2}
    return all(_sizes_of(leaf)) and not is_binary


def _is_one_hot(entry: Tensor, leaf: Leaf, batch: tuple[int, ...]) -> bool:
    """Say whether an entry is one-hot. Without a spec its shape tells, since whole numbers would have another."""
    if leaf.encoding is not None and entry.shape == (*batch, *leaf.encoding.shape):
        return leaf.encoding.is_one_hot
    sizes = _sizes_of(leaf)
    return _may_be_one_hot(leaf) and sum(sizes) > len(sizes) and entry.shape == (*batch, sum(sizes))


def _decoded(entry: Tensor, leaf: Leaf, batch: tuple[int, ...]) -> Tensor:
    if not _is_one_hot(entry, leaf, batch):
        return entry.reshape((*batch, *leaf.shape)) if entry.numel() == len(leaf.parts) * np.prod(batch) else entry
    digits = [part.long().argmax(-1) for part in entry.reshape(*batch, -1).split(_sizes_of(leaf), -1)]
    return torch.stack(digits, -1).reshape((*batch, *leaf.shape))


def _entries(tensordict: Any, name: str, space: Space) -> list[tuple[Key, Tensor]]:
    layout = space.layout
    keys = [leaf.encoding.key for leaf in layout.leaves if leaf.encoding] or _found_keys(tensordict, name, space)
    return [(key, _entry(tensordict, key)) for key in keys]


def read(tensordict: Any, name: str, space: Space) -> Any:
    """Return the ``observation`` or the ``action``, as ``update`` takes a batch of them."""
    entries, leaves, batch = _entries(tensordict, name, space), space.layout.leaves, tuple(tensordict.batch_size)
    if len(entries) != len(leaves) or (isinstance(space.layout.nesting, tuple) and not space.layout.has_keys):
        return entries[0][1]
    decoded = [_decoded(entry, leaf, batch) for (_, entry), leaf in zip(entries, leaves, strict=True)]
    return space.layout.of_leaves(decoded)


def shows_one_hot(tensordict: Any, observations: Space) -> bool:
    pairs = zip(_entries(tensordict, "observation", observations), observations.layout.leaves, strict=False)
    return any(_is_one_hot(entry, leaf, tuple(tensordict.batch_size)) for (_, entry), leaf in pairs)


def written(actions: Space, numbers: Array, under: Key = ()) -> dict[Key, Tensor]:
    """Return the entries that hold these actions. Without specs they are numbers, and a dict's members lie ``under`` a key."""
    layout = actions.layout
    if isinstance(layout.nesting, tuple) and not layout.has_keys:
        return {("action",): actions.like(torch.empty(0), numbers)}
    entries = {}
    for leaf, values in zip(layout.leaves, map(torch.as_tensor, actions.leaves(numbers)), strict=True):
        key = (*under, *map(str, leaf.path)) if leaf.path else ("action",)
        encoding = leaf.encoding or Encoding(key, leaf.shape, leaf.dtype or "int64", is_one_hot=False)
        if encoding.is_one_hot:
            digits = values.reshape(*numbers.shape, -1).long().unbind(-1)
            values = torch.cat(list(map(torch.nn.functional.one_hot, digits, _sizes_of(leaf))), -1)
        entries[encoding.key] = values.reshape((*numbers.shape, *encoding.shape)).to(getattr(torch, encoding.dtype))
    return entries


def check_encoding_is_known(observations_are_one_hot: bool, actions: Space) -> None:
    """Refuse or warn where a module has no spec of its discrete actions. A one-hot spec takes any number for action 0."""
    if actions.layout.is_from_specs or not any(map(_may_be_one_hot, actions.layout.leaves)):
        return
    way_out = "Make it from env.observation_spec and env.action_spec."
    if observations_are_one_hot:
        raise InputError(f"The observations are one-hot, and the module cannot know whether the actions are. {way_out}")
    message = f"The module writes each action as a number, which a one-hot spec would take for action 0. {way_out}"
    warnings.warn(message, stacklevel=2)


def with_actions(tensordict: Any, spaces: tuple[Space, Space], numbers: Array) -> Any:
    """Write one agent's actions into a TensorDict."""
    observations, actions = spaces
    entries = written(actions, numbers)
    if not actions.layout.is_from_specs:
        is_one_hot = shows_one_hot(tensordict, observations)
        if is_one_hot and actions.is_gymnasiums and actions.is_plain:
            # TorchRL's wrapper of Gymnasium has one switch for the encodings of both.
            entries = {key: torch.nn.functional.one_hot(entry, actions.size) for key, entry in entries.items()}
        else:
            check_encoding_is_known(is_one_hot, actions)
    for key, entry in entries.items():
        tensordict.set(key, entry.to(device_of(tensordict)))
    return tensordict


def device_of(tensordict: Any) -> torch.device:
    return (
        tensordict.device or next(entry for entry in tensordict.values(True, True) if isinstance(entry, Tensor)).device
    )


def flag(tensordict: Any, key: Any, default: bool) -> Array:
    """Return an entry that has one flag for each row."""
    batch, entry = tuple(tensordict.batch_size), tensordict.get(key, None)
    if entry is None:
        return np.full(batch, default)
    if entry.shape not in (batch, (*batch, 1)):
        raise InputError(
            f"The TensorDict's {key} has the shape {list(entry.shape)}. Give one flag for each of {list(batch)}."
        )
    return as_numbers(entry, str(key)).reshape(batch) != 0


def is_collected(given: Any) -> bool:
    return is_tensor_collection(given) and is_tensor_collection(given.get("next", None))


def plain_steps(collected: Any) -> Any:
    """Return the rows of a collector's batch that are steps of an episode, in one dimension.

    A row is none if it is padding, was not stepped, or begins where an episode had ended, as an automatic reset does.
    """
    steps = collected.get("steps_to_next_obs", None)
    if steps is not None and (steps > 1).any():
        raise InputError(
            f"The batch has rows of up to {int(steps.max())} steps, as MultiStep makes them, and a model is learned from "
            "single steps. Collect without it."
        )
    is_step = ~(flag(collected, "done", False) | flag(collected, "terminated", False))
    for key in (("collector", "mask"), "mask", "_step"):
        is_step &= flag(collected, key, True)
    if (episode := collected.get(("collector", "traj_ids"), None)) is not None:
        is_step &= as_numbers(episode, "traj_ids").reshape(is_step.shape) >= 0
    if not is_step.any():
        raise InputError("The batch holds no step of an episode, only padding. Give at least one sample.")
    rows = collected.reshape(-1)
    return rows if is_step.all() else rows[torch.from_numpy(np.flatnonzero(is_step))]


def warn_of_unread(collected: Any, read_keys: set[str]) -> None:
    keys = {*collected.keys(), *collected["next"].keys()} - {"next", MASK}
    if unread := sorted(keys - read_keys - BOOKKEEPING - _OF_SEVERAL_STEPS):
        warnings.warn(f"The batch has {', '.join(unread)}, which the module does not read.", stacklevel=2)


def first_keys(observations: Space, actions: Space) -> set[str]:
    keys = ["observation", "action", *keys_of(observations, "observation"), *keys_of(actions, "action")]
    return {key if isinstance(key, str) else key[0] for key in keys}


def columns_in(steps: Any, observations: Space, actions: Space, shared: Any = None) -> dict[str, Any]:
    """Return one agent's arguments of ``update``. A team's ``shared`` entries stand in for those that an agent lacks."""
    following = steps["next"]
    columns = {
        "observation": read(steps, "observation", observations),
        "action": read(steps, "action", actions),
        "next_observation": read(following, "observation", observations),
        "mask": steps.get(MASK, None),
        "next_mask": following.get(MASK, None),
    }
    for name in ("reward", "terminated"):
        columns[name] = following.get(name, None if shared is None else shared.get(name, None))
    return {name: column for name, column in columns.items() if column is not None}
