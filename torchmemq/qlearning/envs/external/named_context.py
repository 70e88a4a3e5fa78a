"""A context that a user has written for dicts by agent, as PettingZoo has them."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.external.codec import Codec
from torchmemq.qlearning.envs.external.seat import brief

COMPARED_CALLS, COMPARED_ROWS = 30, 6
Array = NDArray[Any]


def _elements(codec: Codec) -> Array:
    """Return the elements as ``[part, number]``, or as ``[number]`` if there is one part."""
    return np.array([codec.decode(number) for number in range(codec.size)]).T


class NamedContext:
    """Calls ``function(observations, actions)``, which gives a whole number for each agent that is in these dicts.

    The function is written for one joint state. It is tried on a batch, as one more dimension at the end of each
    observation and action. If that gives the same, it is called so from then on, which is far quicker.
    """

    def __init__(
        self, function: Callable[..., Any], name: str, limit: tuple[str, int], spaces: Mapping[Any, tuple[Codec, Codec]]
    ) -> None:
        """Wrap a user's function. ``limit`` is the setting that says how many values there are, with its value."""
        if not callable(function):
            raise InputError(f"{name}: this is no function. Name one of (observations, actions).")
        self._function, self._name, self._limit, self._agents = function, name, limit, list(spaces)
        self._elements = [tuple(map(_elements, codecs)) for codecs in spaces.values()]
        self._takes_batches, self._compared = True, 0

    def for_spaces(self, spaces: Mapping[Any, tuple[Codec, Codec]]) -> "NamedContext":
        return NamedContext(self._function, self._name, self._limit, spaces)

    def __call__(self, state: Tensor, action: Tensor) -> Tensor:
        states, actions = (part.reshape(-1, state.shape[-1]).cpu().numpy() for part in (state, action))
        contexts, is_there = np.zeros(states.shape, np.int64), states >= 0
        left = np.arange(len(states))
        while len(left):
            is_alike = (is_there[left] == is_there[left[0]]).all(-1)
            rows, agents, left = left[is_alike], np.flatnonzero(is_there[left[0]]).tolist(), left[~is_alike]
            if agents:
                contexts[np.ix_(rows, agents)] = self._of_rows(states[rows], actions[rows], agents)
        return torch.from_numpy(contexts).view_as(state).to(state.device)

    def _of_rows(self, states: Array, actions: Array, agents: Sequence[int]) -> Array:
        if self._takes_batches and self._compared == COMPARED_CALLS:
            return self._answer(states, actions, agents)
        if self._takes_batches:
            self._compared += 1
            some = np.linspace(0, len(states) - 1, COMPARED_ROWS).astype(int)
            singly = self._singly(states[some], actions[some], agents)
            try:
                together = self._answer(states, actions, agents)
                if np.array_equal(together[some], singly):
                    return together
            except (ValueError, TypeError, IndexError, KeyError, AttributeError):
                pass
            self._takes_batches = False
            logging.getLogger("torchmemq").warning(
                "%s does not work on batches, so it is called for each joint action, which is slow. "
                "Write it with array operations, and no if.",
                self._name,
            )
        return self._singly(states, actions, agents)

    def _singly(self, states: Array, actions: Array, agents: Sequence[int]) -> Array:
        distinct, which = np.unique(np.stack([states, actions], axis=1), axis=0, return_inverse=True)
        return np.stack([self._answer(state, action, agents) for state, action in distinct])[which.ravel()]

    def _answer(self, states: Array, actions: Array, agents: Sequence[int]) -> Array:
        """Call the user's function for one row, or for several."""
        names = [self._agents[agent] for agent in agents]
        observations, taken = {}, {}
        for name, agent in zip(names, agents, strict=True):
            of_states, of_actions = self._elements[agent]
            observations[name] = of_states.take(states[..., agent], axis=-1)
            taken[name] = of_actions.take(actions[..., agent], axis=-1)
        given = self._function(observations, taken)
        if not isinstance(given, Mapping) or not given.keys() >= set(names):
            raise InputError(f"{self._name}: it returned {brief(given)}. Return a dict with a number for each agent.")
        return np.stack([self._checked(name, given[name], states.shape[:-1]) for name in names], axis=-1)

    def _checked(self, agent: Any, given: Any, shape: tuple[int, ...]) -> Array:
        context, (setting, values) = np.asarray(given), self._limit
        if context.shape not in ((), shape) or context.dtype.kind not in "biuf":
            raise InputError(f"{self._name}: it returned {brief(given)} for {agent}. Return one whole number.")
        if (wrong := ~((context >= 0) & (context < values) & (context == context.round()))).any():
            raise InputError(
                f"{self._name}: it returned {context[wrong].flat[0]} for {agent}, and {setting}={values}. "
                f"Return whole numbers from 0 to {values - 1}, or raise {setting}."
            )
        return np.broadcast_to(context, shape)
