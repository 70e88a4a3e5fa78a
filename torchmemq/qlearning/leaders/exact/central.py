"""Q-tables of one agent that sees the joint state, over the pairs that a joint table holds."""

import torch
from torch import Tensor

from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.kernels import chains, tables
from torchmemq.qlearning.leaders.exact.table import JointTable


class CentralTable(Stateful):
    """The interface of ``DenseTable``, on one field of a joint table's entries.

    States are the table's numbers and actions its codes, each ``[run, batch, 1]``. A pair that has never been tried
    keeps the starting value. The joint table saves all of this.
    """

    def __init__(self, joint: JointTable, field: str, *, counted: bool) -> None:
        self._entries, self._states, self._field = joint.entries, joint.index.entries, field
        self._entries.add_field(field, torch.float32)
        if counted:
            self._entries.add_field(f"{field}_visits", torch.int32)

    def fill(self, value: Tensor) -> None:
        self._entries.fill(self._field, value)

    def least_value(self, state: Tensor) -> Tensor:
        entries, number = self._entries, state[..., 0]
        least, tried = chains.row_minima(entries.head, entries.link, entries.fields[self._field], number)
        untried = tried < chains.follow(self._states.fields["choices"], number).clamp(min=1)
        least = torch.where(untried, torch.minimum(least, entries.fills[self._field]), least)
        return least.masked_fill(number < 0, 0.0)[..., None]

    def read(self, state: Tensor, action: Tensor) -> Tensor:
        return tables.read(self._entry(state, action)[..., None], self._entries.fields[self._field][:, None])

    def write(self, state: Tensor, action: Tensor, value: Tensor) -> None:
        tables.write(self._entry(state, action)[..., None], self._entries.fields[self._field][:, None], value)

    def update(self, state: Tensor, action: Tensor, target: Tensor, rates: Tensor) -> None:
        self._entries.move_towards(
            self._field, f"{self._field}_visits", self._entry(state, action), target[..., 0], rates
        )

    def _entry(self, state: Tensor, action: Tensor) -> Tensor:
        return self._entries.find(state[..., 0], action)
