"""What an outside environment shows one agent, checked and turned into numbers."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.external.bins import Bins, Range, about_cuts
from torchmemq.qlearning.envs.external.codec import Codec, codec_of, edges_in, element_in, joint_flags
from torchmemq.qlearning.envs.external.layout import MASK, layout_of, without_mask


class Seat:
    """One agent's spaces. An observation that is a dict may hold an ``action_mask``."""

    def __init__(
        self,
        observation_space: Any,
        action_space: Any,
        owner: str,
        mask_form: str = "auto",
        bins: Bins = None,
        exact_integers: bool = True,
    ) -> None:
        of_observation, of_action = f"{owner}: the observation", f"{owner}: the action"
        seen, taken = layout_of(observation_space, of_observation), layout_of(action_space, of_action)
        self._masked, self._parts = seen.has_mask, (seen.parts, taken.parts)
        self.states = codec_of(seen, of_observation, bins, exact_integers)
        self.actions = codec_of(taken, of_action, bins if isinstance(bins, int) else None, exact_integers)
        self.has_box = any(isinstance(part, Range) for part in (*seen.parts, *taken.parts))
        element = functools.cache(functools.partial(element_in, taken, self.actions))
        # An environment may change an array that it is given.
        self.action: Callable[[int], Any] = (
            element if type(element(0)) is int else lambda number: copy.deepcopy(element(number))
        )
        self._counted = (
            self.states.size if type(self.states) is Codec and self.states.starts == (0,) and not self._masked else 0
        )
        self._owner, self._mask_form, self._bits = owner, mask_form, type(action_space).__name__ == "MultiBinary"

    def about_cuts(self, bins: Bins, setting: str) -> str:
        """Return any warning of how the observation was cut, or else the action."""
        both = zip(self._parts, (self.states, self.actions), strict=True)
        return next(filter(None, (about_cuts(parts, edges_in(codec), bins, setting) for parts, codec in both)), "")

    def read(self, observation: Any, info: Any) -> tuple[int, Any]:
        """Return the state, and the mask as it was given, if there is one."""
        if type(observation) is int and type(info) is dict and 0 <= observation < self._counted:
            return observation, info.get("action_mask")
        try:
            if self._masked:
                return self.states.encode(without_mask(observation)), observation[MASK]
            return self.states.encode(observation), info.get("action_mask") if isinstance(info, dict) else None
        except (InputError, TypeError, KeyError, IndexError) as error:
            cause = error if isinstance(error, InputError) else "It is no element of the observation space."
            raise InputError(f"{self._owner}: it gave the observation {brief(observation)}. {cause}") from None

    def _about_mask(self, state: int, given: Any) -> str:
        return f"{self._owner}: the action mask at observation {self.states.decode(state)} is {brief(given)}."

    def allowed(self, state: int, given: Any) -> NDArray[np.bool_]:
        """Return a flag for each action, from one for each action or from a mask for each dimension."""
        sizes, flags, readings = self.actions.sizes, _flags(given), {}
        if self._bits and len(flags) == len(sizes) and np.isin(flags, (0, 1, 2)).all():
            # Gymnasium's form for bits: 0 or 1 fixes one, and 2 leaves it free.
            flags = np.stack([flags != 1, flags != 0], axis=-1).ravel()
            given = tuple(flags.reshape(-1, 2))
        if ((flags == 0) | (flags == 1)).all():
            nested = isinstance(given, tuple) and all(np.ndim(member) for member in given[:1])
            if len(flags) == self.actions.size and not (nested and len(flags) == sum(sizes)):
                readings["joint"] = flags != 0
            if len(flags) == sum(sizes):
                readings["by_dimension"] = joint_flags(flags, sizes)
        found = [readings[self._mask_form]] if self._mask_form in readings else list(readings.values())
        if found and not np.array_equal(found[0], found[-1]):
            raise InputError(
                f"{self._about_mask(state, given)} "
                "That may be a flag for each joint action, or the dimensions' masks end to end. "
                "Set env.mask_form to joint or by_dimension."
            )
        if not found or not found[0].any():
            raise InputError(
                f"{self._about_mask(state, given)} "
                "It must have a 0 or 1 for each action, or a mask for each dimension, and allow one."
            )
        return found[0]


def _flags(given: Any) -> NDArray[Any]:
    if isinstance(given, tuple | list) and given and not np.isscalar(given[0]):
        return np.concatenate([_flags(part) for part in given])
    return np.ravel(given)


def allows_any(given: Any) -> bool:
    return bool(_flags(given).any())


def fingerprint(given: Any) -> bytes:
    """Equal for equal masks, and quick."""
    return given.tobytes() if type(given) is np.ndarray else _flags(given).tobytes()


def brief(value: Any) -> str:
    return " ".join(repr(value).split())[:80]


def number(value: Any, what: str, owner: str) -> float:
    """Read a reward or a flag, which may come as an array of one."""
    try:
        if not isinstance(value, str | bytes) and value is not None:
            return float(np.asarray(value).item())
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InputError(f"{owner}: {what} is {brief(value)}. Return one number.")


def parts_of(returned: Any, names: str, call: str, owner: str) -> Any:
    """Return what ``reset`` or ``step`` returned, if it has these parts."""
    if not isinstance(returned, tuple | list) or len(returned) != names.count(",") + 1:
        raise InputError(
            f"{owner}: {call} returned {brief(returned)}. Return ({names}), as Gymnasium has asked since 0.26."
        )
    return returned


RESET, STEP = "observation, info", "observation, reward, terminated, truncated, info"
