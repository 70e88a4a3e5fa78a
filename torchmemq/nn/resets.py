"""Notices that a loop hands over the automatic resets of a Gymnasium vector environment as if they were steps."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from torchmemq.core.settings.errors import InputError
from torchmemq.nn.spaces import Array, Space
from torchmemq.nn.transitions import Transitions

SUSPECT_RESETS = 8


class ResetWatch(NamedTuple):
    """Such a reset is in the row of the batch that has just terminated. It starts at the last observation, and pays nothing."""

    last_state: Array | None = None
    """By row of the batch before, and −1 where it did not terminate."""
    resets: int = 0
    is_over: bool = False

    def after(self, samples: Transitions, observations: Space, next_observation: Any) -> "ResetWatch":
        if self.is_over:
            return self
        resets, has_ended = self.resets, samples.next_state < 0
        if self.last_state is not None and self.last_state.shape == samples.state.shape:
            is_after_end = self.last_state >= 0
            is_reset = (samples.state == self.last_state) & (samples.cost == 0) & ~has_ended
            if not is_reset[is_after_end].all():
                return ResetWatch(is_over=True)
            resets += int(is_after_end.sum())
        if resets >= SUSPECT_RESETS:
            message = (
                "These batches seem to hold the automatic resets of a vector environment. Use torchmemq.VectorSampler."
            )
            warnings.warn(message, stacklevel=4)
            return ResetWatch(is_over=True)
        if not has_ended.any():
            return ResetWatch(resets=resets)
        try:
            return ResetWatch(np.where(has_ended, observations.numbers(next_observation, "").ravel(), -1), resets)
        except InputError:
            return ResetWatch(is_over=True)
