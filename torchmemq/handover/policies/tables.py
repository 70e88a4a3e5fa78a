"""Fitted coarse tables, as a policy reads and stores them."""

from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseTable
from torchmemq.handover.kernels import KEYS
from torchmemq.handover.kernels.layout import DIRECT, FREE


class Hashed:
    """On the CPU, laid out to be read together quickly."""

    def __init__(self, tables: Sequence[CoarseTable]) -> None:
        sizes = (
            DIRECT if 0 <= keys[0] <= keys[-1] < DIRECT else 2 << max(len(keys), DIRECT).bit_length()
            for keys, _ in tables
        )
        first = torch.tensor([0, *sizes]).cumsum(0)
        self._arrays = torch.full((int(first[-1]),), FREE), torch.zeros(int(first[-1])), first
        for number, (keys, values) in enumerate(tables):
            KEYS.store(*self._arrays, number, keys.cpu(), values.float().cpu())

    def sum(self, keys: Tensor) -> Tensor:
        """``[step, candidate]``, from ``keys[step, table, candidate]``."""
        return KEYS.summed(keys, *self._arrays)


def stored_tables(tables: Iterable[CoarseTable], prefix: str = "") -> dict[str, Tensor]:
    return {f"{prefix}{part}.{n}": tensor for n, table in enumerate(tables) for part, tensor in table._asdict().items()}


def restored_tables(tensors: Mapping[str, Tensor], prefix: str = "") -> list[CoarseTable]:
    count = sum(name.startswith(f"{prefix}keys.") for name in tensors)
    return [CoarseTable(tensors[f"{prefix}keys.{n}"], tensors[f"{prefix}values.{n}"]) for n in range(count)]
