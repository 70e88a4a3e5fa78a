"""Several Q-tables, of which each sample updates one."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.tables.dense import DenseTable


class TableEnsemble(Stateful):
    """An ensemble of tables. ``combined`` holds what ``combine`` makes of their values, which it gets along a last dimension."""

    saved = ("tables", "combined")

    def __init__(
        self, count: int, make_table: Callable[[bool], DenseTable], combine: Callable[[Tensor], Tensor]
    ) -> None:
        self.tables = [make_table(True) for _ in range(count)]
        self.combined, self._combine = make_table(False), combine

    def fill(self, value: Tensor) -> None:
        for table in (*self.tables, self.combined):
            table.fill(value)

    def read(self, state: Tensor, action: Tensor) -> Tensor:
        """Read all the tables, as ``[run, batch, agent, table]``."""
        return torch.stack([table.read(state, action) for table in self.tables], dim=-1)

    def update(self, state: Tensor, action: Tensor, chosen: Tensor, targets: Sequence[Tensor], rates: Tensor) -> None:
        """Move, for each sample, the table that was ``chosen`` for it towards that table's target."""
        for number, (table, target) in enumerate(zip(self.tables, targets, strict=True)):
            table.update(state.masked_fill(chosen != number, -1), action, target, rates)
        self.combined.write(state, action, self._combine(self.read(state, action)))
