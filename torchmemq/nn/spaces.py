"""Turns observations and actions, one or a batch, into numbers and back."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.external.bins import OPEN, Bins, about_cuts, bounds
from torchmemq.qlearning.envs.external.codec import codec_of, edges_in, element_in
from torchmemq.qlearning.envs.external.layout import (
    MASK,
    Encoding,
    Layout,
    batch_of_specs,
    holds_a_dict,
    is_spec,
    layout_of,
    layout_of_spec,
    without_mask,
)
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


def rows_of(batch: Any, index: Any) -> Any:
    """Index each array of a batch that is nested in dicts and tuples."""
    if isinstance(batch, Mapping):
        return {key: rows_of(member, index) for key, member in batch.items()}
    if isinstance(batch, tuple):
        return tuple(rows_of(member, index) for member in batch)
    return as_numbers(batch, "observation")[index]


def stacked(elements: Sequence[Any]) -> Any:
    """Make one nested batch of a list of nested elements."""
    first = elements[0]
    if isinstance(first, Mapping) and all(isinstance(one, Mapping) and one.keys() == first.keys() for one in elements):
        return {key: stacked([element[key] for element in elements]) for key in first}
    if isinstance(first, tuple) and all(isinstance(one, tuple) and len(one) == len(first) for one in elements):
        return tuple(stacked(members) for members in zip(*elements, strict=True))
    return list(elements)


def _as_batch(given: Any) -> Any:
    """Stack a list or a column of dicts or tuples. Anything else stays as it is."""
    is_column = getattr(given, "dtype", None) == np.dtype(object) and np.ndim(given) == 1
    elements = list(given) if is_column else given
    is_nested = isinstance(elements, list) and elements and isinstance(elements[0], tuple | Mapping)
    return stacked(elements) if is_nested else given


class Space:
    """A size, a tuple of sizes, a Gymnasium space or a TorchRL spec. ``name`` is ``observation`` or ``action``."""

    def __init__(self, given: Any, name: str, bins: Bins, exact_integers: bool = True) -> None:
        if is_spec(given):
            given = layout_of_spec(given, name, batch_of_specs(given))
        self.is_gymnasiums = hasattr(given, "contains")
        self.layout = given if isinstance(given, Layout) else layout_of(given, f"{name}_space")
        self.codec = codec_of(self.layout, f"{name}_space", bins, exact_integers)
        self._name, self._bins = name, bins
        self._derive()

    def _derive(self) -> None:
        self.size, self.edges, self.has_mask = self.codec.size, edges_in(self.codec), self.layout.has_mask
        self._is_nested, self._has_keys = not isinstance(self.layout.nesting, int), self.layout.has_keys
        is_one_leaf = len(self.layout.leaves) == 1 and not isinstance(self.layout.nesting, tuple)
        self.shape = self.layout.leaves[0].shape if is_one_leaf else (len(self.codec.sizes),)
        """Of an element whose parts stand in one array."""
        is_plain = self.shape == () and self.codec.starts == (0,) and not self.layout.leaves[0].dtype
        self._plain_size = self.size if is_plain and not self._is_nested else 0

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if "layout" not in attributes:
            # Release cbb5baa kept Gymnasium's space, or else only the sizes.
            sizes = self.codec.sizes if self.shape else self.codec.size
            self.layout = layout_of(attributes["_gymnasium"] if self.is_gymnasiums else sizes, "space")
            self._name, self._bins = "", None
            self._derive()

    def name_released(self, name: str, bins: Bins) -> None:
        """Tell a space that release cbb5baa pickled what it is of. Any other knows that."""
        if not self._name:
            self._name, self._bins = name, bins
            if vars(self)["is_one_hot"]:
                one_hot = Encoding((name,), (self.size,), "int64", is_one_hot=True)
                self.layout = Layout((self.layout.leaves[0]._replace(encoding=one_hot),))

    def recut(self, exact_integers: bool) -> "Space":
        """Return the same space, with an integer ``Box`` cut as it is today, or as release cbb5baa cut it."""
        if not self._name:
            return self
        space = Space(self.layout, self._name, self._bins, exact_integers)
        space.is_gymnasiums = self.is_gymnasiums
        return space

    @property
    def is_plain(self) -> bool:
        """Say whether each element is its own number."""
        return self._plain_size > 0

    def about_cuts(self) -> str:
        return about_cuts(self.layout.parts, self.edges, self._bins, "bins")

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

    def mask_in(self, observation: Any) -> Any:
        """Return the mask that an observation holds, or a batch of them. It is ``None`` if there is none."""
        if not self.has_mask:
            return None
        batch = _as_batch(observation)
        return batch.get(MASK) if holds_a_dict(batch) else None

    def numbers(self, given: Any, name: str, counts: Any = True) -> Array:
        """Number the elements. The result has the shape of the batch, which is () for one element.

        An element may hold anything where ``counts`` is false, and gets the number 0.
        """
        parts = self._parts(given, name)
        try:
            is_counted = np.broadcast_to(counts, parts[0].shape)
        except ValueError:
            is_counted = np.ones(parts[0].shape, bool)
        if (wrong := np.any(self.outside(parts), axis=0) & is_counted).any():
            shown = first_wrong(name, np.stack(parts, -1) if self.shape else parts[0], wrong)
            raise InputError(f"{shown}: it is outside its space, {self}.")
        numbers = np.zeros(parts[0].shape, np.int64)
        for value, size, start, edges in zip(parts, *self.codec, self.edges, strict=True):
            if edges:
                digit = np.searchsorted(edges[1:-1], value, side="right")
            else:
                # Both wrap around alike, so the difference is right for unsigned 64-bit numbers too.
                digit = np.subtract(np.where(is_counted, value, 0).astype(np.int64), np.array(start).astype(np.int64))
            numbers = numbers * size + np.where(is_counted, digit, 0)
        return np.asarray(numbers)

    def outside(self, parts: Sequence[Array]) -> list[Array]:
        """Flag, for each part, the values that are not in the space."""
        flags = []
        for value, size, start, edges in zip(parts, *self.codec, self.edges, strict=True):
            low, high = bounds(edges) if edges else (start, start + size - 1)
            is_whole = bool(edges) or value.dtype.kind != "f" or value == np.floor(value)
            flags.append(~((value >= low) & (value <= high) & is_whole))
        return flags

    def unbatched(self, given: Any, name: str, batch: tuple[int, ...]) -> Sequence[Any]:
        """List the elements of a batch. They are dicts if those were given, and else arrays of their parts."""
        if holds_a_dict(nested := _as_batch(given)):
            return [rows_of(nested, index) for index in np.ndindex(batch)]
        return np.stack(self._parts(given, name), -1).reshape(-1, *self.shape)  # type: ignore[return-value]

    def _parts(self, given: Any, name: str) -> list[Array]:
        """Split the elements into an array for each part.

        A nested space's batch is a list of its elements, or is nested as one is, or has all the parts in its last dimension.
        """
        element = without_mask(_as_batch(given)) if self._is_nested or self.has_mask else given
        if self._is_nested and (isinstance(element, tuple) or holds_a_dict(element)):
            try:
                leaves = zip(self.layout.leaves, self.layout.leaves_in(element), strict=True)
                parts = [part for leaf, array in leaves for part in _split(array, name, leaf.shape)]
                if len({part.shape for part in parts}) > 1:
                    raise InputError("Its members hold batches of different shapes. Give one of each for every sample.")
                return parts
            except InputError as fault:
                if holds_a_dict(element):
                    message = str(fault)
                    raise InputError(
                        message if message.startswith(name) else f"{name}={brief(given)}: {message}"
                    ) from None
        return _split(element, name, self.shape)

    def element(self, number: int) -> Any:
        """Return the numbered element, as ``env.step`` takes it."""
        return number if self._plain_size else element_in(self.layout, self.codec, number)

    def leaves(self, numbers: Array) -> list[Array]:
        """Return each leaf of the numbered elements, as ``[*batch, *leaf]``."""
        if self._plain_size:
            return [numbers]
        distinct, which = np.unique(numbers, return_inverse=True)
        by_element = [self.layout.leaves_in(self.element(number)) for number in distinct.tolist() or [0]]
        return [
            np.array(of_leaf)[which.ravel()].reshape((*numbers.shape, *leaf.shape))
            for leaf, of_leaf in zip(self.layout.leaves, zip(*by_element, strict=True), strict=True)
        ]

    def like(self, observation: Any, numbers: Array) -> Any:
        """Return the elements: tensors for a tensor, arrays for a batch, and else one. A tuple's parts stand in one array."""
        if not (numbers.ndim or isinstance(observation, Tensor)):
            return self.element(int(numbers))
        leaves: list[Any] = self.leaves(numbers)
        if self._is_nested and not self._has_keys:
            leaves = [np.concatenate([leaf.reshape(*numbers.shape, -1) for leaf in leaves], -1)]
        if isinstance(observation, Tensor):
            leaves = [torch.as_tensor(leaf, device=observation.device) for leaf in leaves]
        return self.layout.of_leaves(leaves) if self._has_keys else leaves[0]

    def ranges(self) -> list[str]:
        """Describe the values of each part, for a message."""
        return [
            f"{edges[0]:g} to {edges[-1]:g}".replace(f"{OPEN:g}", "inf") if edges else f"{start}…{start + size - 1}"
            for size, start, edges in zip(*self.codec, self.edges, strict=True)
        ]

    def __str__(self) -> str:
        return f"({', '.join(self.ranges())})" if self.shape else self.ranges()[0]


def _split(given: Any, name: str, shape: tuple[int, ...]) -> list[Array]:
    """Split a batch of arrays of one shape into their parts."""
    array = as_numbers(given, name)
    batch = array.shape[: max(0, array.ndim - len(shape))]
    if array.shape != (*batch, *shape):
        raise InputError(f"{name}={brief(given)}: its shape is {list(array.shape)}. It must end in {list(shape)}.")
    parts = array.reshape(*batch, math.prod(shape))
    return [parts[..., part] for part in range(math.prod(shape))]


def spaces_of(observation_space: Any, action_space: Any, bins: Bins) -> tuple[Space, Space]:
    """Read one agent's two spaces. The specs of a batched environment are read without their batch."""
    batch = batch_of_specs(observation_space, action_space)
    observations, actions = (
        layout_of_spec(given, name, batch) if is_spec(given) else given
        for given, name in ((observation_space, "observation"), (action_space, "action"))
    )
    return Space(observations, "observation", bins), Space(actions, "action", bins if isinstance(bins, int) else None)
