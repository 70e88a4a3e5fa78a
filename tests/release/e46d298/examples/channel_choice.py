"""A problem that brings its own optimum and picture: two transmitters that each pick a channel.

python train.py --config-dir examples env=channels algo=scq
"""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchmemq import Batch, Environment, Named, Observation, Policy, Result, Section, Spaces, Transition


class ChannelSettings(Named):
    channels: int = 3
    collision_cost: float = 5.0


class Optimal(Policy):
    """Each takes its clear channel. If that is the same one, the second gives way."""

    def __init__(self, env: Environment, gamma: float) -> None:
        self.channels, self.gives_way = env.settings.channels, env.settings.collision_cost > 0.5

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        action = observation.state.clone()
        action[..., 1] += observation.coordinated & self.gives_way
        return action % self.channels


def cost_by_run(result: Result) -> list[Section]:
    figure = Figure(figsize=(5, 3), layout="constrained")
    panel = figure.add_subplot(xlabel="Run", ylabel="Cost of a step")
    panel.bar(
        [str(run) for run in range(result.config.runs)], [row["cost"] for row in result.rows[-result.config.runs :]]
    )
    return [Section("Each run", figure=figure, file="runs")]


class Channels(Environment):
    """A TX's state is the channel that is clear for it now. That one costs 1, any other 2, and sharing costs more."""

    Settings = ChannelSettings
    oracle = Optimal  # Gives regret, and makes algo=exact work.
    pictures = cost_by_run
    saved = ("clock",)

    def __init__(self, settings: Any, batch: Batch) -> None:
        super().__init__(settings, batch)
        self.action_mask = torch.ones(batch.runs, 1, *self.spaces[1:3], dtype=torch.bool, device=batch.device)
        self.clock, self.fading = 0, batch.generator("fading")

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        return Spaces(agents=2, states=settings.channels, actions=settings.channels)

    def observe(self) -> Observation:
        clear = self.fading.integers(self.settings.channels, self.clock, self.batch.streams, 2)
        return Observation(clear, coordinated=clear[..., 0] == clear[..., 1])

    def advance(self, action: Tensor) -> Transition:
        before, self.clock = self.observe(), self.clock + 1
        cost = 1.0 + (action != before.state) + self.settings.collision_cost * (action == action.flip(-1))
        return Transition(before, action, cost, self.observe())
