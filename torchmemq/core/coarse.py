"""A function as a sum of tables that go from coarse to fine. Each stores only the keys that samples had.

    f(x) = Σₗ tableₗ[keyₗ(x)]

Each table learns what the others leave over, shrunk by n/(n + shrink) where a key has n samples. So a fine table speaks
where it has seen much, a coarse one elsewhere, and a key that was never seen adds nothing. Repeated passes tend to the
ridge regression on all the tables together.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.coarse import SQUARES_EACH_WAY, numbered, refit


def square(position_m: Tensor, side_m: float) -> Tensor:
    """The key, below 2⁴⁰, of the square that holds each ``position_m[..., 2]``."""
    index = (position_m / side_m).floor().clamp(-SQUARES_EACH_WAY, SQUARES_EACH_WAY - 1).long() + SQUARES_EACH_WAY
    return index[..., 0] * (2 * SQUARES_EACH_WAY) + index[..., 1]


def centre_of(key: Tensor, side_m: float) -> Tensor:
    """``[..., 2]``: the middle of each square."""
    index = torch.stack([key // (2 * SQUARES_EACH_WAY), key % (2 * SQUARES_EACH_WAY)], dim=-1) - SQUARES_EACH_WAY
    return (index.double() + 0.5) * side_m


class CoarseTable(NamedTuple):
    keys: Tensor
    """Sorted."""
    values: Tensor

    def read(self, key: Tensor) -> Tensor:
        entry = torch.searchsorted(self.keys, key.contiguous()).clamp(max=len(self.keys) - 1)
        return self.values[entry] * (self.keys[entry] == key)


class CoarseFit:
    """Fits ``tables`` to targets at fixed samples. A later fit starts from the last one."""

    def __init__(
        self, keys: Iterable[Tensor], shrink: Sequence[float], weight: Tensor, nowhere: int | None = None
    ) -> None:
        """Each table's ``keys[sample]`` and ``shrink``, the coarsest first; and how many samples each stands for.

        The key ``nowhere`` keeps the value 0.
        """
        self.tables: list[CoarseTable] = []
        self._entries, self._nowhere = list[Tensor](), nowhere
        for key in keys:
            distinct, entry = numbered(key)
            self.tables.append(CoarseTable(distinct, weight.new_zeros(len(distinct))))
            self._entries.append(entry)
        self.restart(shrink, weight)

    def restart(self, shrink: Sequence[float], weight: Tensor) -> None:
        """Empty the tables. A sample of weight 0 is then predicted, and not learned from."""
        self._shrink, self._weight, self._fitted, self._rooms = shrink, weight, torch.zeros_like(weight), []
        for (keys, values), entry, own in zip(self.tables, self._entries, shrink, strict=True):
            room = torch.full_like(values.zero_(), own).index_add_(0, entry, weight)
            self._rooms.append(room if self._nowhere is None else room.masked_fill(keys == self._nowhere, torch.inf))

    def fit(self, target: Tensor, passes: int) -> Tensor:
        """Returns the fitted values of the samples."""
        left = target - self._fitted
        for _ in range(passes):
            for (_, values), entry, room, shrink in zip(
                self.tables, self._entries, self._rooms, self._shrink, strict=True
            ):
                refit(values, room, shrink, entry, self._weight, left)
        self._fitted = target - left
        return self._fitted


def digits(number: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """``torch.unravel_index``, whose first call imports for over a second."""
    return [number // math.prod(sizes[place + 1 :]) % size for place, size in enumerate(sizes)]
