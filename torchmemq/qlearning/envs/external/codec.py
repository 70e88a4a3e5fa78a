"""Numbers the elements of a discrete space from 0."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchmemq.core.settings.errors import InputError

MAX_ELEMENTS = 2**24


class Codec(NamedTuple):
    """An element is a whole number, or nested tuples and arrays of them; the last changes fastest."""

    sizes: tuple[int, ...]
    starts: tuple[int, ...]

    @classmethod
    def of(cls, space: Any, what: str) -> "Codec":
        """``what`` names the space in errors."""
        sizes, starts = zip(*_digits(space, what), strict=True)
        if math.prod(sizes) > MAX_ELEMENTS:
            raise InputError(
                f"{what} has {math.prod(sizes):,} elements, and the limit is {MAX_ELEMENTS:,}. Make it coarser."
            )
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
        """A whole number, or a flat tuple of them."""
        if len(self.sizes) == 1:
            return number + self.starts[0]
        return tuple(
            int(digit) + start for digit, start in zip(np.unravel_index(number, self.sizes), self.starts, strict=True)
        )


def _flat(element: Any) -> list[Any]:
    if isinstance(element, tuple | list):
        return [digit for part in element for digit in _flat(part)]
    return [element] if isinstance(element, int) else np.ravel(element).tolist()


def _digits(space: Any, what: str) -> list[tuple[int, int]]:
    from gymnasium import spaces

    if isinstance(space, spaces.Discrete):
        return [(int(space.n), int(space.start))]
    if isinstance(space, spaces.MultiDiscrete):
        return list(zip(_flat(space.nvec), _flat(space.start), strict=True))
    if isinstance(space, spaces.MultiBinary):
        return [(2, 0)] * math.prod(space.shape)
    if isinstance(space, spaces.Tuple):
        return [digit for part in space.spaces for digit in _digits(part, what)]
    kind = (
        "continuous" if isinstance(space, spaces.Box) and space.dtype and space.dtype.kind == "f" else "not supported"
    )
    raise InputError(
        f"{what} holds a {type(space).__name__} space of shape {space.shape}, which is {kind}. "
        "Wrap the environment so that it has Discrete or MultiDiscrete spaces, or tuples of them."
    )


def element_of(space: Any, codec: Codec, number: int) -> Any:
    """The numbered element, nested as the space wants it."""
    from gymnasium import spaces

    digits = iter(_flat(codec.decode(number)))

    def build(part: Any) -> Any:
        if isinstance(part, spaces.Tuple):
            return tuple(map(build, part.spaces))
        if isinstance(part, spaces.Discrete):
            return next(digits)
        return np.array([next(digits) for _ in range(math.prod(part.shape))], part.dtype).reshape(part.shape)

    return build(space)
