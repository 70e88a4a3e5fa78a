"""Numbers the elements of a space from 0. A ``Box`` is cut into bins first."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.external.bins import Bins, Edges, Range, bin_of, centre, edges_of

MAX_ELEMENTS = 2**24


class Codec(NamedTuple):
    """An element is a whole number, or nested tuples and arrays of them; the last changes fastest."""

    sizes: tuple[int, ...]
    starts: tuple[int, ...]

    @classmethod
    def of(cls, space: Any, what: str, bins: Bins = None) -> "Codec":
        """Make the codec of a space, which ``what`` names in errors."""
        parts = _parts(space, what)
        cut = iter(edges_of([part for part in parts if isinstance(part, Range)], bins, what))
        edges = [next(cut) if isinstance(part, Range) else () for part in parts]
        sizes, starts = zip(
            *((len(cuts) - 1, 0) if cuts else part for cuts, part in zip(edges, parts, strict=True)), strict=True
        )
        codec = cls.of_sizes(sizes, starts, what)
        return BinnedCodec(*codec).cut_at(edges) if any(edges) else codec

    @classmethod
    def of_sizes(cls, sizes: tuple[int, ...], starts: tuple[int, ...], what: str) -> "Codec":
        if math.prod(sizes) > MAX_ELEMENTS:
            size = f"{math.prod(sizes):,}" if math.prod(sizes) < 10**18 else "over 10^18"
            raise InputError(f"{what} has {size} elements, and the limit is {MAX_ELEMENTS:,}. Make it coarser.")
        return cls(sizes, starts)

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    def encode(self, element: Any) -> int:
        digits, number = _flat(element), 0
        if len(digits) != len(self.sizes):
            raise InputError(
                f"{element} has {len(digits)} parts, and its space {len(self.sizes)}. Give an element of the space."
            )
        for digit, size, start in zip(digits, self.sizes, self.starts, strict=True):
            if not start <= digit < start + size or digit != int(digit):
                raise InputError(
                    f"{element} is outside its space: give a whole number from {start} to {start + size - 1}."
                )
            number = number * size + int(digit) - start
        return number

    def decode(self, number: int) -> Any:
        """Return a whole number, or a flat tuple of them."""
        if len(self.sizes) == 1:
            return number + self.starts[0]
        return tuple(
            int(digit) + start for digit, start in zip(np.unravel_index(number, self.sizes), self.starts, strict=True)
        )


class BinnedCodec(Codec):
    """A codec in which each part that has ``edges`` is a real number.

    It is numbered by its bin, and decoded as the bin's centre.
    """

    edges: list[Edges]

    def cut_at(self, edges: list[Edges]) -> "BinnedCodec":
        self.edges = edges
        return self

    def encode(self, element: Any) -> int:
        if len(values := _flat(element)) != len(self.edges):
            return super().encode(element)
        return super().encode(
            [bin_of(value, cuts, element) if cuts else value for value, cuts in zip(values, self.edges, strict=True)]
        )

    def decode(self, number: int) -> Any:
        digits = zip(_flat(super().decode(number)), self.edges, strict=True)
        values = tuple(centre(digit, cuts) if cuts else digit for digit, cuts in digits)
        return values if len(values) > 1 else values[0]


def common_parts(codecs: Sequence[Codec]) -> tuple[int, ...]:
    """Return the sizes of the codecs' parts, if all have the same."""
    return codecs[0].sizes if len({codec.sizes for codec in codecs}) == 1 else ()


def stored(codec: Codec, name: str, agent: int) -> dict[str, Tensor]:
    tensors = {f"{name}_space.{agent}": torch.tensor(codec)}
    if isinstance(codec, BinnedCodec):
        edges = [(part, edge) for part, cuts in enumerate(codec.edges) for edge in cuts]
        tensors[f"{name}_edges.{agent}"] = torch.tensor(edges, dtype=torch.float64)
    return tensors


def restored(space: Tensor, edges: Tensor | None) -> Codec:
    sizes, starts = map(tuple, space.tolist())
    if edges is None:
        return Codec(sizes, starts)
    return BinnedCodec(sizes, starts).cut_at(
        [tuple(edges[edges[:, 0] == part, 1].tolist()) for part in range(len(sizes))]
    )


def _flat(element: Any) -> list[Any]:
    if isinstance(element, tuple | list):
        return [digit for part in element for digit in _flat(part)]
    return [element] if isinstance(element, int) else np.ravel(element).tolist()


def _parts(space: Any, what: str) -> list[Any]:
    """Return the size and the start of each whole part, and the ``Range`` of each real one."""
    from gymnasium import spaces

    if isinstance(space, spaces.Discrete):
        return [(int(space.n), int(space.start))]
    if isinstance(space, spaces.MultiDiscrete):
        return list(zip(_flat(space.nvec), _flat(space.start), strict=True))
    if isinstance(space, spaces.MultiBinary):
        return [(2, 0)] * math.prod(space.shape)
    if isinstance(space, spaces.Tuple):
        return [part for member in space.spaces for part in _parts(member, what)]
    if isinstance(space, spaces.Box):
        is_whole = np.issubdtype(space.dtype, np.integer) or space.dtype == bool
        return [Range(low, high, is_whole) for low, high in zip(_flat(space.low), _flat(space.high), strict=True)]
    raise InputError(
        f"{what} holds a {type(space).__name__} space, which is not supported. "
        "Wrap the environment so that it has Discrete, MultiDiscrete or Box spaces, or tuples of them."
    )


def element_of(space: Any, codec: Codec, number: int) -> Any:
    """Return the numbered element, nested as the space wants it."""
    from gymnasium import spaces

    digits = iter(_flat(codec.decode(number)))

    def build(part: Any) -> Any:
        if isinstance(part, spaces.Tuple):
            return tuple(map(build, part.spaces))
        if isinstance(part, spaces.Discrete):
            return next(digits)
        values = np.array([next(digits) for _ in range(math.prod(part.shape))])
        return (values if part.dtype.kind == "f" else values.round()).astype(part.dtype).reshape(part.shape)

    return build(space)
