"""A function as a sum of tables that go from coarse to fine. Each stores only the keys that samples had.

    f(x) = Σₗ tableₗ[keyₗ(x)]

Each table learns what the others leave over, shrunk by n/(n + shrink) where a key has n samples. So a fine table speaks
where it has seen much, a coarse one elsewhere, and a key that was never seen adds nothing. Repeated passes tend to the
ridge regression on all the tables together.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_SQUARES_EACH_WAY = 2**19


def square(position_m: Tensor, side_m: float) -> Tensor:
    """The key, below 2⁴⁰, of the square that holds each ``position_m[..., 2]``."""
    index = (position_m / side_m).floor().clamp(-_SQUARES_EACH_WAY, _SQUARES_EACH_WAY - 1).long() + _SQUARES_EACH_WAY
    return index[..., 0] * (2 * _SQUARES_EACH_WAY) + index[..., 1]


class CoarseTable(NamedTuple):
    keys: Tensor
    """Sorted."""
    values: Tensor

    def read(self, key: Tensor) -> Tensor:
        entry = torch.searchsorted(self.keys, key.contiguous()).clamp(max=len(self.keys) - 1)
        return self.values[entry] * (self.keys[entry] == key)


class CoarseFit:
    """Fits ``tables`` to targets at fixed samples. A later fit starts from the last one."""

    def __init__(self, keys: Iterable[Tensor], shrink: Sequence[float], weight: Tensor) -> None:
        """Each table's ``keys[sample]`` and ``shrink``, the coarsest first; and how many samples each stands for."""
        self._weight, self._fitted = weight, torch.zeros_like(weight)
        self.tables: list[CoarseTable] = []
        self._entries: list[tuple[Tensor, Tensor]] = []
        for key, own in zip(keys, shrink, strict=True):
            distinct, entry = key.unique(return_inverse=True)
            self.tables.append(CoarseTable(distinct, weight.new_zeros(len(distinct))))
            self._entries.append((entry, weight.new_full((len(distinct),), own).index_add(0, entry, weight)))
        self._shrink = shrink

    def fit(self, target: Tensor, passes: int) -> Tensor:
        """Returns the fitted values of the samples."""
        left = target - self._fitted
        for _ in range(passes):
            for (_, values), (entry, room), shrink in zip(self.tables, self._entries, self._shrink, strict=True):
                change = (values * -shrink).index_add_(0, entry, left * self._weight) / room
                values += change
                left -= change[entry]
        self._fitted = target - left
        return self._fitted
