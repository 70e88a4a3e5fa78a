"""Two queues on fading channels share one radio. It chooses whom to serve, and a change of user loses part of a slot."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from pydantic import Field
from torch import Tensor

from torchmemq.qlearning.envs.factored import Chance, FactoredMdp, FactoredSettings, Parts

SPAN_DB = 13.5
"""A channel's levels are evenly spaced in dB, around 0."""
WAITING_COSTS, DROP_COST = (0.3, 0.5), 5.0


class SchedulingSettings(FactoredSettings):
    queue: int = Field(8, ge=2)
    channel: int = Field(4, ge=2)
    arrivals: tuple[Chance, Chance] = (0.3, 0.2)
    fading: float = Field(0.15, ge=0, le=0.5)
    gain: float = Field(1.0, gt=0)
    retune: Chance = 0.6

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.queue, self.queue, self.channel, self.channel, 2, 2

    def _delivery(self, channel: Tensor) -> Tensor:
        return 1 - (-self.gain * 10 ** (SPAN_DB * (channel / (self.channel - 1) - 0.5) / 10)).exp()

    def chances(self, parts: Parts, action: Tensor) -> list[Sequence[Any]]:
        *_, first_channel, second_channel, last = parts
        delivery = self._delivery(torch.where(action == 0, first_channel, second_channel))
        delivery = delivery * (1 - self.retune * (action != last))
        fading = self.fading, 1 - 2 * self.fading, self.fading
        return [*((1 - arrival, arrival) for arrival in self.arrivals), fading, fading, (1 - delivery, delivery)]

    def outcome(self, parts: Parts, action: Tensor, events: Parts) -> tuple[Parts, Tensor]:
        queues, channels, cost = [], [], torch.zeros(())
        for user, waiting_cost in enumerate(WAITING_COSTS):
            arrived = events[user]
            faded = events[2 + user]
            delivered = events[4] * (action == user)
            waiting = (parts[user] - delivered).clamp(min=0) + arrived
            queues.append(waiting.clamp(max=self.queue - 1))
            channels.append((parts[2 + user] + faded - 1).clamp(0, self.channel - 1))
            cost = cost + waiting_cost * parts[user] + DROP_COST * (waiting - queues[-1])
        return (*queues, *channels, action), cost

    def rules(self, parts: Parts) -> Iterator[Tensor]:
        """MaxWeight: serve the larger cost × queue^power × chance of delivery, but change user only for a margin."""
        for power, margin in itertools.product((0, 0.5, 1), (1, 1.25, 1.5, 2, 3, 5)):
            first, second = (
                cost * (parts[user] > 0) * parts[user] ** power * self._delivery(parts[2 + user])
                for user, cost in enumerate(WAITING_COSTS)
            )
            yield torch.where(parts[4] == 0, second > margin * first, first <= margin * second).long()


class Scheduling(FactoredMdp):
    Settings = SchedulingSettings
    rule = "max_weight"
    labels = ("Queue 0", "Queue 1", "Channel 0", "Channel 1", "The user last served", "Serve user")


ENVIRONMENT = Scheduling
