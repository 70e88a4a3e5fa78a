"""Counts messages in the supplement's units: one for each state, action, cost or value."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.storage.stateful import Stateful
from torchmemq.runs.rows import UPDATES

BYTES_PER_NUMBER = 4
UNITS_PER_TRANSITION = 4
"""A state, an action, a cost and a next state, broadcast to the common buffer."""
LINES = ("protocol", "local_values", "buffer")
"""``protocol`` is what the paper counts at each step. It omits the other two."""


@arithmetic
def _add(totals: Tensor, line: int, units: Tensor | int) -> None:
    totals[:, line] += units
    totals[:, -1] += units


class Ledger(Stateful):
    """A ledger of messages. ``totals[run]`` holds the units on each line, and last how many numbers all of them carried."""

    saved = ("totals", "steps", "updates")
    saved_defaults: ClassVar[Mapping[str, Any]] = {"updates": 0}

    def __init__(self, batch: Batch) -> None:
        self._streams, self.steps = batch.streams, 0
        self.totals = torch.zeros(batch.runs, len(LINES) + 1, dtype=torch.long, device=batch.device)
        self.updates = torch.zeros(batch.runs, len(UPDATES), dtype=torch.long, device=batch.device)
        """``[run, update]``: how many joint steps were of each of Table II's four kinds."""

    def send(self, line: str, units: Tensor | int) -> None:
        """Record ``units[run]``, of one number each."""
        _add(self.totals, LINES.index(line), units)

    def measures(self, table_units: int = 0) -> dict[str, Tensor]:
        """Messages for each real joint step, and the ``table_units`` that are sent once at the end."""
        means = self.totals.cpu().double() / max(1, self.steps * self._streams)
        per_step = dict(zip((*LINES, "numbers"), means.unbind(-1), strict=True))
        return {
            "messages_per_step": per_step["protocol"],
            "local_value_messages_per_step": per_step["local_values"],
            "buffer_messages_per_step": per_step["buffer"],
            "bytes_per_step": per_step["numbers"] * BYTES_PER_NUMBER,
            "final_table_messages": torch.full_like(per_step["protocol"], table_units),
        }

    def update_shares(self) -> dict[str, Tensor]:
        """Return the share of each of Table II's four updates among the joint steps so far."""
        counts = self.updates.cpu().double()
        shares = counts / counts.sum(-1, keepdim=True).clamp(min=1)
        return dict(zip(UPDATES, shares.unbind(-1), strict=True))
