"""A custom environment: a transmitter with a queue, which waits or pays to send.

python train.py --config-dir examples env=queue algo=memq
"""

from typing import Any

import torch
from torch import Tensor

from torchmemq import Batch, Environment, Named, Observation, Spaces, Transition


class QueueSettings(Named):
    length: int = 10
    arrival: float = 0.4
    sending_cost: float = 2.0


class Queue(Environment):
    """The state is the number of waiting packets, each of which costs 1 for a step. Action 1 sends them all."""

    Settings = QueueSettings
    saved = ("waiting", "clock")  # What a checkpoint keeps.

    def __init__(self, settings: Any, batch: Batch) -> None:
        super().__init__(settings, batch)
        self.action_mask = torch.ones(batch.runs, 1, settings.length + 1, 2, dtype=torch.bool, device=batch.device)
        self.action_mask[:, :, 0, 1] = False
        self.waiting = torch.zeros(batch.runs, batch.streams, 1, dtype=torch.long, device=batch.device)
        self.clock, self.arrivals = 0, batch.generator("arrivals")

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        return Spaces(agents=1, states=settings.length + 1, actions=2)

    def observe(self) -> Observation:
        return Observation(self.waiting, coordinated=torch.zeros_like(self.waiting[..., 0], dtype=torch.bool))

    def advance(self, action: Tensor) -> Transition:
        before, left = self.observe(), self.waiting * (1 - action)
        arrived = self.arrivals.uniform(self.clock, self.batch.streams, 1) < self.settings.arrival
        self.waiting, self.clock = (left + arrived).clamp(max=self.settings.length), self.clock + 1
        return Transition(before, action, left + self.settings.sending_cost * action, self.observe())
