"""Turns observations and actions, one or a batch, into numbers and back."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmemq.core.settings.errors import InputError, missing_extra
from torchmemq.qlearning.envs.external.bins import OPEN, Bins, bounds
from torchmemq.qlearning.envs.external.codec import BinnedCodec, Codec, element_of
from torchmemq.qlearning.envs.external.seat import brief

Array = NDArray[Any]
REMEMBERED = 4096


def as_numbers(given: Any, name: str) -> Array:
    """Make an array of numbers from a number, a list, an array, a tensor or a table's column."""
    try:
        if isinstance(given, Tensor):
            return (given.detach().cpu().double() if given.is_floating_point() else given.cpu()).numpy()
        array = np.asarray(given)
        array = np.array(array.tolist()) if array.dtype == object else array
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name}={brief(given)}: it is no number, and no array of numbers of one shape. Give one.")
    return array


def first_wrong(name: str, values: Array, wrong: Array) -> str:
    """Describe the first fault as ``name[place]=value``. ``wrong`` has the leading dimensions of ``values``."""
    at = tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
    return f"{name}{list(at) if at else ''}={brief(values[at].tolist())}"


def _from_torchrl(spec: Any, name: str) -> Any:
    kind = type(spec).__name__
    if kind == "Composite" and name in spec:
        return _from_torchrl(spec[name], name)
    if kind in ("OneHot", "Categorical"):
        return _OneHot(spec.space.n) if kind == "OneHot" else int(spec.space.n)
    if kind == "MultiCategorical":
        return tuple(spec.nvec.reshape(-1, spec.shape[-1])[0].tolist())
    if not kind.startswith(("Bounded", "Unbounded")):
        raise InputError(f"{name}_space is a {kind}. Give a Categorical, OneHot, MultiCategorical or Bounded spec.")
    try:
        from gymnasium.spaces import Box
    except ImportError:
        raise missing_extra("A continuous space", "gymnasium", "gym") from None
    low, high = (bound.cpu().numpy() for bound in (spec.space.low, spec.space.high))
    return Box(low, high, dtype=low.dtype.type)


class _OneHot(int):
    """The size of a space whose elements TorchRL shows as one-hot vectors."""


def _is_size(given: Any) -> bool:
    return isinstance(given, int | np.integer) and not isinstance(given, bool) and int(given) > 0


class Space:
    """A size, a tuple of sizes, a Gymnasium space or a TorchRL spec. ``name`` is ``observation`` or ``action``."""

    def __init__(self, given: Any, name: str, bins: Bins) -> None:
        if type(given).__module__.startswith("torchrl"):
            given = _from_torchrl(given, name)
        self.is_one_hot = isinstance(given, _OneHot)
        self._gymnasium = given if hasattr(given, "contains") else None
        self.is_gymnasiums = self._gymnasium is not None
        self._members: Sequence[Any] = getattr(given, "spaces", ())
        if self._gymnasium is not None:
            self.codec = Codec.of(given, f"{name}_space", bins)
            self.shape = (len(self.codec.sizes),) if self._members else tuple(given.shape)
        elif _is_size(given) or (isinstance(given, tuple | list) and given and all(map(_is_size, given))):
            sizes = tuple(np.ravel(given).tolist())
            self.codec = Codec.of_sizes(sizes, (0,) * len(sizes), f"{name}_space")
            self.shape = np.shape(given)
        else:
            raise InputError(f"{name}_space={brief(given)}: give a size, a tuple of sizes, or a Gymnasium space.")
        self.size = self.codec.size
        self.edges = self.codec.edges if isinstance(self.codec, BinnedCodec) else [()] * len(self.codec.sizes)
        is_plain = self.shape == () and self.codec.starts == (0,) and not any(self.edges)
        self._plain_size = self.size if is_plain else 0

    def number(self, given: Any) -> int | None:
        """Number one plain element of the space, or return ``None``. This is the fast path."""
        if isinstance(given, int | np.integer):
            return int(given) if 0 <= given < self._plain_size else None
        is_array = type(given) is np.ndarray and given.shape == self.shape
        if not (is_array or (type(given) is tuple and (len(given),) == self.shape)):
            return None
        try:
            key = tuple(given.ravel().tolist()) if is_array else given
            if (number := self._numbered.get(key)) is None and not np.ndim(key[0]):
                number = self.codec.encode(key)
                if len(self._numbered) < REMEMBERED and not any(self.edges):
                    self._numbered[key] = number
            return number
        except (InputError, TypeError):
            return None

    @functools.cached_property
    def _numbered(self) -> dict[tuple[Any, ...], int]:
        """Return the elements that were numbered before. Looking one up is ten times as fast."""
        return {}

    def numbers(self, given: Any, name: str) -> Array:
        """Number the elements. The result has the shape of the batch, which is () for one element."""
        parts = self._parts(given, name)
        if (wrong := np.any(self.outside(parts), axis=0)).any():
            shown = first_wrong(name, parts if self.shape else parts[..., 0], wrong)
            raise InputError(f"{shown}: it is outside its space, {self}.")
        numbers = np.zeros(parts.shape[:-1], np.int64)
        for value, size, start, edges in zip(np.moveaxis(parts, -1, 0), *self.codec, self.edges, strict=True):
            digit = np.searchsorted(edges[1:-1], value, side="right") if edges else value.astype(np.int64) - start
            numbers = numbers * size + digit
        return np.asarray(numbers)

    def outside(self, parts: Array) -> list[Array]:
        """Flag, for each part of ``parts[..., part]``, the values that are not in the space."""
        flags = []
        for value, size, start, edges in zip(np.moveaxis(parts, -1, 0), *self.codec, self.edges, strict=True):
            low, high = bounds(edges) if edges else (start, start + size - 1)
            flags.append(~((value >= low) & (value <= high) & (bool(edges) or value == np.floor(value))))
        return flags

    def unbatched(self, given: Any, name: str) -> Array:
        """Return the elements of a batch, along the first dimension."""
        return self._parts(given, name).reshape(-1, *self.shape)

    def _parts(self, given: Any, name: str) -> Array:
        """Split the elements into ``[..., part]``. A ``Tuple`` space's batch is a list of tuples, or a tuple of batches."""
        if self._members and isinstance(given, list) and given and isinstance(given[0], tuple):
            return np.stack([self._parts(element, name) for element in given])
        if self._members and isinstance(given, tuple) and len(given) == len(self._members):
            members = [
                Space(member, name, 1)._parts(part, name) for member, part in zip(self._members, given, strict=True)
            ]
            if len({part.shape[:-1] for part in members}) == 1:
                return np.concatenate(members, axis=-1)
        array = as_numbers(given, name)
        batch = array.shape[: max(0, array.ndim - len(self.shape))]
        if array.shape != (*batch, *self.shape):
            raise InputError(
                f"{name}={brief(given)}: its shape is {list(array.shape)}. It must end in {list(self.shape)}."
            )
        return array.reshape(*batch, math.prod(self.shape))

    def element(self, number: int) -> Any:
        """Return the numbered element, as ``env.step`` takes it."""
        if self._plain_size:
            return number
        if self._gymnasium is not None:
            return element_of(self._gymnasium, self.codec, number)
        return tuple(np.ravel(self.codec.decode(number)).tolist())

    def elements(self, numbers: Array) -> Array:
        if self._plain_size:
            return numbers
        distinct, which = np.unique(numbers, return_inverse=True)
        decoded = [self.codec.decode(number) if self._members else self.element(number) for number in distinct.tolist()]
        return np.array(decoded)[which.ravel()].reshape((*numbers.shape, *self.shape))

    def like(self, observation: Any, numbers: Array) -> Any:
        """Return the elements: a tensor for a tensor, an array for a batch, and else one."""
        if isinstance(observation, Tensor):
            return torch.as_tensor(self.elements(numbers), device=observation.device)
        return self.elements(numbers) if numbers.ndim else self.element(int(numbers))

    def ranges(self) -> list[str]:
        """Describe the values of each part."""
        return [
            f"{edges[0]:g} to {edges[-1]:g}".replace(f"{OPEN:g}", "inf") if edges else f"{start}…{start + size - 1}"
            for size, start, edges in zip(*self.codec, self.edges, strict=True)
        ]

    def __str__(self) -> str:
        return f"({', '.join(self.ranges())})" if self.shape else self.ranges()[0]
