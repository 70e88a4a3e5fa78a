"""Counts messages in the supplement's units: one for each state, action, cost or value."""

import torch
from torch import Tensor

from torchmemq.batch import Batch
from torchmemq.kernels.dispatch import arithmetic
from torchmemq.stateful import Stateful

BYTES_PER_NUMBER = 4
UNITS_PER_TRANSITION = 4
"""A state, an action, a cost and a next state, broadcast to the common buffer."""
LINES = ("protocol", "local_values", "buffer")
"""``protocol`` is what the paper counts at each step. It omits the other two."""


@arithmetic
def _add(units: Tensor, more_units: Tensor | int, numbers: Tensor, more_numbers: Tensor | int) -> None:
    units += more_units
    numbers += more_numbers


class Ledger(Stateful):
    """Totals for each run."""

    saved = ("units", "numbers", "steps")

    def __init__(self, batch: Batch) -> None:
        self._streams, self.steps = batch.streams, 0
        self.units = {line: torch.zeros(batch.runs, dtype=torch.long, device=batch.device) for line in LINES}
        self.numbers = torch.zeros_like(self.units["protocol"])

    def send(self, line: str, units: Tensor | int, numbers: Tensor | None = None) -> None:
        """Record ``units[run]`` on one line. Each holds one number, unless their ``numbers`` are given."""
        _add(self.units[line], units, self.numbers, units if numbers is None else numbers)

    def measures(self, table_units: int = 0) -> dict[str, Tensor]:
        """Messages for each real joint step, and the ``table_units`` that are sent once at the end."""
        samples = max(1, self.steps * self._streams)
        per_step = {line: units.cpu().double() / samples for line, units in self.units.items()}
        return {
            "messages_per_step": per_step["protocol"],
            "local_value_messages_per_step": per_step["local_values"],
            "buffer_messages_per_step": per_step["buffer"],
            "bytes_per_step": self.numbers.cpu().double() * BYTES_PER_NUMBER / samples,
            "final_table_messages": torch.full_like(per_step["protocol"], table_units),
        }
