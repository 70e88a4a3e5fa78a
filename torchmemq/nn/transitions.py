"""Checks the samples that a user hands over, all of them before any is learned from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.nn.spaces import Array, Space, as_numbers, first_wrong
from torchmemq.qlearning.envs.external.codec import joint_flags
from torchmemq.qlearning.envs.external.seat import brief
from torchmemq.qlearning.tables.finite_model import LARGEST_COST

COLUMNS = ("observation", "action", "reward", "next_observation", "terminated")
NUMBERS, FLAGS = (int, float, np.integer, np.floating), (bool, np.bool_)


class Transitions(NamedTuple):
    """Flat arrays. The next state is −1 after termination."""

    state: Array
    action: Array
    cost: Array
    next_state: Array

    def rows(self) -> Array:
        return np.stack(self, axis=-1)


Masks = list[tuple[Array, Array]]
"""Each has some states, and the flags ``[state, action]`` of what is allowed in them."""


class CheckedLog(NamedTuple):
    """The arguments of ``fit``, in numbers. The last two are as in ``Log``."""

    samples: Transitions
    masks: Masks
    caution: float
    rule: Tensor | None
    """The logger's action in each state, or −1."""
    episode: Array | None
    labels: tuple[str, ...]
    is_collected: bool = False
    """Whether it is a batch of a TorchRL collector."""


def _of_batch(name: str, array: Array, batch: tuple[int, ...]) -> Array:
    """Check an array's shape. A last dimension of 1, as TorchRL has it, is dropped."""
    if array.shape not in (batch, (*batch, 1)):
        raise InputError(
            f"{name} has the shape {list(array.shape)}, and observation holds a batch of {list(batch)}. "
            "Give one of each for every sample."
        )
    return array.reshape(batch)


def checked_transitions(
    observations: Space, actions: Space, given: Sequence[Any], counts: Any = True
) -> tuple[Transitions, tuple[int, ...]]:
    """Check the five ``COLUMNS``, and return the samples with the shape of the batch. One ``terminated`` may stand for all.

    A row may hold anything where ``counts`` is false. Its states are −1, as an absent agent's are.
    """
    observation, action, reward, next_observation, terminated = given
    state = observations.numbers(observation, "observation", counts)
    batch, ended = state.shape, as_numbers(terminated, "terminated")
    taken = _of_batch("action", actions.numbers(action, "action", counts), batch)
    rewards = np.where(counts, _of_batch("reward", as_numbers(reward, "reward"), batch), 0).astype(np.float64)
    ended = _of_batch("terminated", ended, batch) if ended.ndim else ended
    if (wrong := (ended != 0) & (ended != 1)).any():
        raise InputError(f"{first_wrong('terminated', ended, wrong)}: it must be true or false.")
    goes_on = (ended == 0) & counts
    reached = _of_batch("next_observation", observations.numbers(next_observation, "next_observation", goes_on), batch)
    if (wrong := ~(np.abs(rewards) <= LARGEST_COST)).any():
        raise InputError(f"{first_wrong('reward', rewards, wrong)}: it must be finite, and within ±{LARGEST_COST:g}.")
    columns = np.where(counts, state, -1), taken, -rewards, np.where(goes_on, reached, -1)
    return Transitions(*(column.ravel() for column in columns)), batch


def checked_mask(given: Any, name: str, batch: tuple[int, ...], space: Space, needed: Any = True) -> Array:
    """Return the flags ``[sample, action]``. One mask may stand for all. It must allow an action where ``needed[sample]``.

    An action with parts may have a mask for each, as a tuple or end to end.
    """
    actions, sizes = space.size, space.codec.sizes
    is_tuple = (
        len(sizes) > 1
        and isinstance(given, tuple)
        and tuple(np.shape(part)[-1:] for part in given) == tuple(zip(sizes))
    )
    flags = np.concatenate([as_numbers(part, name) for part in given], -1) if is_tuple else as_numbers(given, name)
    if is_tuple or flags.shape[-1:] == (sum(sizes),) != (actions,):
        flags = joint_flags(flags, sizes)
    if flags.shape not in ((actions,), (*batch, actions)):
        raise InputError(f"{name} has the shape {list(flags.shape)}. Give a flag for each action: {[*batch, actions]}.")
    flags = np.broadcast_to(flags, (*batch, actions))
    allows_none = ~flags.any(-1) & np.reshape(needed, batch if np.ndim(needed) else ())
    if (wrong := ((flags != 0) & (flags != 1)).any(-1) | allows_none).any():
        raise InputError(f"{first_wrong(name, flags, wrong)}: each flag must be 0 or 1, and at least one must be 1.")
    return flags.reshape(-1, actions) != 0


def checked_samples(
    observations: Space, actions: Space, given: Sequence[Any], mask: Any, next_mask: Any
) -> tuple[Transitions, Masks]:
    """Check the arguments of ``update``. Without a mask among them, one that the observation holds is taken."""
    samples, batch = checked_transitions(observations, actions, given)
    masks = []
    for name, flags, observation, state in (
        ("mask", mask, given[0], samples.state),
        ("next_mask", next_mask, given[3], samples.next_state),
    ):
        # The last observation of an episode that was cut short may allow nothing.
        may_be_empty = name == "next_mask" and observations.has_mask
        if (flags := observations.mask_in(observation) if flags is None else flags) is not None:
            flags = checked_mask(flags, name, batch, actions, needed=(state >= 0) & (not may_be_empty))
            is_known = (state >= 0) & flags.any(-1)
            masks.append((state[is_known], flags[is_known]))
    return samples, masks


def names_of(table: Any) -> list[Any]:
    """List the columns of a mapping, a data frame, an Arrow table or a structured array."""
    fields = getattr(getattr(table, "dtype", None), "names", None)
    names = fields or getattr(table, "column_names", getattr(table, "columns", None))
    if names is None and not hasattr(table, "keys"):
        raise InputError(f"transitions={brief(table)}: give a dict, a TensorDict, a table or a path.")
    return list(table.keys() if names is None else names)


def columns_of(table: Any) -> dict[str, Any]:
    """Return a table's five columns, and any masks."""
    names = names_of(table)
    if lacking := [name for name in COLUMNS if name not in names]:
        raise InputError(
            f"transitions lacks {' and '.join(lacking)}. It has {brief(names)}, and needs {', '.join(COLUMNS)}. "
            'Name your own in columns, as columns={"action": "order"}.'
        )
    return {name: table[name] for name in (*COLUMNS, "mask", "next_mask") if name in names}
