"""A transmitter with a queue, a battery that harvests energy, and a fading channel. It chooses its power."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from pydantic import Field
from torch import Tensor

from torchmemq.qlearning.envs.factored import Chance, FactoredMdp, FactoredSettings, Parts

POWERS, MOST_PACKETS, HARVEST_UNITS = 4, 2, 2
SPAN_DB, BEST_DB = 15.0, 6.0
"""The channel's levels are evenly spaced in dB, down from the best."""
WAITING_COST, DROP_COST, POWER_COST = 0.2, 5.0, 0.3


class HarvestingSettings(FactoredSettings):
    queue: int = Field(16, ge=2)
    battery: int = Field(10, ge=2)
    channel: int = Field(6, ge=2)
    arrival: Chance = 0.45
    burst: Chance = 0.15
    harvest: Chance = 0.5
    leak: Chance = 0.15
    fading: float = Field(0.2, ge=0, le=0.5)
    gain: float = Field(1.0, gt=0)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.queue, self.battery, self.channel, POWERS

    def chances(self, parts: Parts, action: Tensor) -> list[Sequence[Any]]:
        _, battery, channel = parts
        power = action.minimum(battery)
        snr = self.gain * power * 10 ** ((BEST_DB - SPAN_DB * (1 - channel / (self.channel - 1))) / 10)
        lost = (-snr / power.clamp(1, MOST_PACKETS)).exp()
        return [
            (1 - self.arrival, self.arrival * (1 - self.burst), self.arrival * self.burst),
            (1 - self.harvest, self.harvest),
            (1 - self.leak, self.leak),
            (self.fading, 1 - 2 * self.fading, self.fading),
            (lost, 1 - lost),
        ]

    def outcome(self, parts: Parts, action: Tensor, events: Parts) -> tuple[Parts, Tensor]:
        (queue, battery, channel) = parts
        (arrived, harvested, leaked, faded, delivered) = events
        power = action.minimum(battery)
        waiting = queue - queue.minimum(power.clamp(max=MOST_PACKETS)) * delivered + arrived
        kept = waiting.clamp(max=self.queue - 1)
        charge = battery - power + HARVEST_UNITS * harvested - leaked * (2 * battery >= self.battery)
        cost = WAITING_COST * queue + DROP_COST * (waiting - kept) + POWER_COST * power
        return (kept, charge.clamp(0, self.battery - 1), (channel + faded - 1).clamp(0, self.channel - 1)), cost

    def rules(self, parts: Parts) -> Iterator[Tensor]:
        """Send at one power when there are packets and the channel is good enough, and at 1 if the battery is full."""
        queue, battery, channel = parts
        thresholds = torch.linspace(0, self.channel - 1, min(self.channel, 6)).round().tolist()
        for power, threshold, spills in itertools.product(range(1, POWERS), thresholds, (0, 1)):
            is_full = battery >= self.battery - HARVEST_UNITS
            yield torch.where(channel >= threshold, power, spills * is_full) * (queue > 0)


class Harvesting(FactoredMdp):
    Settings = HarvestingSettings
    rule = "threshold"
    labels = ("Queue", "Battery", "Channel", "Power")


ENVIRONMENT = Harvesting
