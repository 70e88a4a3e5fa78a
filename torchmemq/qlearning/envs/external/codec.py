"""Numbers the elements of a space from 0. A ``Box`` is cut into bins first."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.packing import tensor_text, text_tensor
from torchmemq.qlearning.envs.external.bins import MAX_ELEMENTS, Bins, Edges, Whole, bin_of, centre, cut
from torchmemq.qlearning.envs.external.layout import Layout, holds_a_dict, layout_from_text, layout_of, without_mask


class Codec(NamedTuple):
    """An element is a whole number, or nested tuples and arrays of them; the last changes fastest."""

    sizes: tuple[int, ...]
    starts: tuple[int, ...]

    @classmethod
    def of(cls, space: Any, what: str, bins: Bins = None) -> "Codec":
        """Make the codec of a space, which ``what`` names in errors."""
        return codec_of(layout_of(space, what), what, bins)

    @classmethod
    def of_sizes(cls, sizes: tuple[int, ...], starts: tuple[int, ...], what: str, way_out: str = "") -> "Codec":
        if math.prod(sizes) > MAX_ELEMENTS:
            size = f"{math.prod(sizes):,}" if math.prod(sizes) < 10**18 else "over 10^18"
            raise InputError(
                f"{what} has {size} elements, and the limit is {MAX_ELEMENTS:,}. Make it coarser{way_out}."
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
        """Return a whole number, or a flat tuple of them."""
        if len(self.sizes) == 1:
            return number + self.starts[0]
        return tuple(
            int(digit) + start for digit, start in zip(np.unravel_index(number, self.sizes), self.starts, strict=True)
        )

    def shown(self, values: Any) -> Any:
        """Return what ``decode`` gave as a user's function gets it. Only a space with keys changes it."""
        return values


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


class KeyedCodec(BinnedCodec):
    """The codec of a space that holds a dict. It takes dicts, and also their parts in a row."""

    layout: Layout

    def keyed_as(self, layout: Layout) -> "KeyedCodec":
        self.layout = layout
        return self

    def encode(self, element: Any) -> int:
        return super().encode(self.layout.leaves_in(without_mask(element)) if holds_a_dict(element) else element)

    def shown(self, values: Any) -> Any:
        return self.layout.nested(_flat(values))


def codec_of(layout: Layout, what: str, bins: Bins = None, exact_integers: bool = True) -> Codec:
    """Make the codec of a layout. Without ``exact_integers``, an integer ``Box`` is cut as a real one, as in release cbb5baa."""
    parts = cut(layout.parts, bins, what, exact_integers)
    edges = [() if isinstance(part, Whole) else part for part in parts]
    sizes, starts = zip(*(part if isinstance(part, Whole) else (len(part) - 1, 0) for part in parts), strict=True)
    has_box = not all(isinstance(part, Whole) for part in layout.parts)
    codec = Codec.of_sizes(sizes, starts, what, ", with fewer bins for each dimension" * has_box)
    return _of_kind(codec, edges, layout if layout.has_keys else None)


def _of_kind(codec: Codec, edges: list[Edges], keyed: Layout | None) -> Codec:
    if keyed is not None:
        return KeyedCodec(*codec).keyed_as(keyed).cut_at(edges)
    return BinnedCodec(*codec).cut_at(edges) if any(edges) else codec


def edges_in(codec: Codec) -> list[Edges]:
    """Return each part's edges. A whole part has none."""
    return codec.edges if isinstance(codec, BinnedCodec) else [()] * len(codec.sizes)


def meaning_of(codec: Codec) -> list[str]:
    """Describe each part. Where two codecs have the same descriptions, each number means the same in both."""
    labels = [""] * len(codec.sizes)
    if isinstance(codec, KeyedCodec):
        labels = [f"{'.'.join(map(str, leaf.path))} " for leaf in codec.layout.leaves for _ in np.ndindex(leaf.shape)]
    return [
        label + (f"cut at {', '.join(f'{edge:.6g}' for edge in edges)}" if edges else f"{start}…{start + size - 1}")
        for label, size, start, edges in zip(labels, *codec, edges_in(codec), strict=True)
    ]


def common_parts(codecs: Sequence[Codec]) -> tuple[int, ...]:
    """Return the sizes of the codecs' parts, if all have the same."""
    return codecs[0].sizes if len({codec.sizes for codec in codecs}) == 1 else ()


def stored(codec: Codec, name: str, agent: int) -> dict[str, Tensor]:
    tensors = {f"{name}_space.{agent}": torch.tensor(codec)}
    if edges := [(part, edge) for part, cuts in enumerate(edges_in(codec)) for edge in cuts]:
        tensors[f"{name}_edges.{agent}"] = torch.tensor(edges, dtype=torch.float64)
    if isinstance(codec, KeyedCodec):
        tensors[f"{name}_layout.{agent}"] = text_tensor([codec.layout.text()])
    return tensors


def restored(space: Tensor, edges: Tensor | None, layout: Tensor | None = None) -> Codec:
    sizes, starts = map(tuple, space.tolist())
    cuts = [() if edges is None else tuple(edges[edges[:, 0] == part, 1].tolist()) for part in range(len(sizes))]
    return _of_kind(Codec(sizes, starts), cuts, None if layout is None else layout_from_text(*tensor_text(layout)))


def _flat(element: Any) -> list[Any]:
    if isinstance(element, tuple | list):
        return [digit for part in element for digit in _flat(part)]
    return [element] if isinstance(element, int) else np.ravel(element).tolist()


def element_of(space: Any, codec: Codec, number: int) -> Any:
    """Return the numbered element, nested as the space wants it."""
    return element_in(layout_of(space, "space"), codec, number)


def element_in(layout: Layout, codec: Codec, number: int) -> Any:
    return layout.nested(_flat(codec.decode(number)))


def joint_flags(by_part: NDArray[Any], sizes: Sequence[int]) -> NDArray[np.bool_]:
    """Turn the masks of an action's parts, end to end in the last dimension, into a flag for each action."""
    flags = np.ones((*by_part.shape[:-1], 1), bool)
    for of_part in np.split(by_part != 0, np.cumsum(sizes)[:-1], axis=-1):
        flags = (flags[..., None] & of_part[..., None, :]).reshape(*flags.shape[:-1], -1)
    return flags
