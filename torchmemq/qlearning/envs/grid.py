"""The access grid of Qu, Wierman and Li (2020). Users stand on a lattice, with an access point in each of its squares.

A user waits (action 0), or sends to one of the four points around it. Two that send to one point both fail. A packet
lasts two steps, so a user's state has two flags: whether it holds one that is due now, and one that is due next.
"""

from typing import Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.base import Named
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition

CORNERS = ((-1, -1), (0, -1), (-1, 0), (0, 0))
"""The row and the column of each action's point, relative to the user's."""


class GridSettings(Named):
    rows: int = Field(6, ge=2, le=500)
    columns: int = Field(6, ge=2, le=500)
    least_chance: float = Field(0.2, ge=0, le=1)
    """Each user's chance of a new packet, and each point's chance of delivery, is drawn between this and 1."""
    layout_seed: int | None = Field(None, ge=0)
    """Of those chances. By default they follow the experiment's seed, and each run has its own."""
    neighbours: bool = False
    """Whether the leader is told which users stand next to each other."""


class AccessGrid(Environment):
    """Every state is coordinated. A delivery earns 1."""

    Settings = GridSettings
    evaluator = "torchmemq.qlearning.evaluation.grid:GridEvaluator"
    rewards = True
    state_parts = (2, 2)
    defaults: ClassVar[dict[str, Any]] = {
        "trainer": {"steps": 500, "streams": 4},
        "evaluation": {"episodes": 4, "count": 4},
        "estimator": {"name": "reported"},
    }
    saved = ("state", "clock")

    def __init__(self, settings: Any, batch: Batch) -> None:
        super().__init__(settings, batch)
        agents, points, device = self.spaces.agents, (settings.rows - 1) * (settings.columns - 1), batch.device
        place = torch.cartesian_prod(torch.arange(settings.rows), torch.arange(settings.columns))
        row, column = (place[:, None] + torch.tensor(CORNERS)).unbind(-1)
        exists = (row >= 0) & (row < settings.rows - 1) & (column >= 0) & (column < settings.columns - 1)
        point = (row * (settings.columns - 1) + column).where(exists, points)
        self.point = torch.nn.functional.pad(point, (1, 0), value=points).to(device)
        """``[agent, action]``. Waiting, and sending off the edge, go to one more point, which delivers nothing."""
        self.may_disturb = (place[:, None] - place).abs().amax(-1) == 1 if settings.neighbours else None

        # A twin shares the real grid's chances, unless it has a layout_seed of its own.
        layout = Batch(
            batch.seed if settings.layout_seed is None else settings.layout_seed, batch.run_ids, device=device
        )
        chances = settings.least_chance + (1 - settings.least_chance) * layout.generator("grid").uniform(
            0, agents + points
        )
        self.arrival, self.delivery = chances[:, :agents], torch.nn.functional.pad(chances[:, agents:], (0, 1))
        self.action_mask = torch.ones(batch.runs, 1, *self.spaces[1:3], dtype=torch.bool, device=device)
        self._events, self._everywhere = batch.generator("events"), self.action_mask.new_ones(batch.runs, batch.streams)
        self.state, self.clock = batch.generator("start").integers(self.spaces.states, 0, batch.streams, agents), 0

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        return Spaces(settings.rows * settings.columns, 4, 1 + len(CORNERS), interchangeable=False, successors=4)

    def state_features(self, state: Tensor) -> Tensor:
        return torch.stack([state // 2, state % 2], dim=-1)

    def observe(self) -> Observation:
        return Observation(self.state, self._everywhere)

    def advance(self, action: Tensor) -> Transition:
        before, (is_due, is_due_next) = self.observe(), (self.state >= 2, self.state % 2 == 1)
        point = self.point[torch.arange(self.spaces.agents, device=action.device), action]
        senders = point.new_zeros(*point.shape[:2], self.delivery.shape[1]).scatter_add_(
            2, point, torch.ones_like(point)
        )
        delivers, arrives = self._events.uniform(self.clock, *action.shape[1:], 2).unbind(-1)
        chance = self.delivery.gather(1, point.flatten(1)).view_as(point)
        is_sent = (senders.gather(2, point) == 1) & (is_due | is_due_next) & (delivers < chance)
        # The older packet goes first.
        stays = is_due_next & (is_due | ~is_sent)
        self.state, self.clock = 2 * stays + (arrives < self.arrival[:, None]), self.clock + 1
        return Transition(before, action, -is_sent.float(), self.observe())


ENVIRONMENT = AccessGrid
