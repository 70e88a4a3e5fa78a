"""A policy on a joint Q that is a sum of local terms and pair terms:

    Q(s, a) = Σᵢ local[cellᵢ, aᵢ] + handover·[aᵢ is not the serving station] + Σⱼ pair[strengthᵢⱼ, i and j share a station],

where j runs over the few TXs that i hears loudest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.kernels import GROUPS
from torchmemq.qlearning.policies.base import Policy


class Situation(NamedTuple):
    """A situation is what the TXs know before they choose. Each field is ``[run, batch, agent, …]``."""

    cell: Tensor
    station: Tensor
    """``[…, action]``."""
    changes: Tensor
    """``[…, action]``: whether the action is a handover."""
    neighbour: Tensor
    """``[…, rank]``: the TXs heard above the floor, and −1 for the rest."""
    strength: Tensor
    """``[…, rank]``: their bins."""

    def shares(self, action: Tensor) -> Tensor:
        """Return ``[…, rank]``: whether each neighbour joins the TX's station."""
        joined = self.station.gather(-1, action[..., None])
        theirs = joined.mT.expand(-1, -1, joined.shape[2], -1).gather(-1, self.neighbour.clamp(min=0))
        return (theirs == joined) & (joined >= 0) & (self.neighbour >= 0)


@dataclass
class FactoredPolicy(Policy):
    """The policy of ``factored_memq``. All its tensors have the run as their first dimension."""

    kind = "factored"

    local: Tensor
    """``[run, cell, action]``: the step's own cost plus the discounted value after the decision."""
    handover: Tensor
    pair: Tensor
    """``[run, strength bin, 2]``: apart, and on one station. The second is never the smaller."""
    station: Tensor
    valid: Tensor
    edges_mw: Tensor
    """``[run, strength bin]``: the lower edges. The first is the floor below which a TX is not heard."""
    sizes: Tensor
    """``[run, 4]``: states for each cell, serving slots, neighbours, and the largest group that is solved exactly."""

    @staticmethod
    def at(table: Tensor, index: Tensor) -> Tensor:
        """Return ``table[run, index[run, …]]``."""
        run = torch.arange(len(table), device=table.device)
        return table[run.view(-1, *[1] * (index.dim() - 1)), index]

    def situation(self, observation: Observation) -> Situation:
        assert observation.neighbour is not None
        assert observation.neighbour_mw is not None
        states_per_cell, slots, neighbours, _ = self.sizes[0].tolist()
        cell = observation.state // states_per_cell
        actions = torch.arange(self.local.shape[-1], device=self.local.device)
        strength = torch.bucketize(observation.neighbour_mw[..., :neighbours].contiguous(), self.edges_mw[0]) - 1
        neighbour = observation.neighbour[..., :neighbours].masked_fill(strength < 0, -1)
        changes = (actions != (observation.state % slots)[..., None]) & (slots > 1)
        return Situation(cell, self.at(self.station, cell), changes, neighbour, strength.clamp(min=0))

    def _local_terms(self, situation: Situation) -> Tensor:
        return self.at(self.local, situation.cell) + situation.changes * self.handover[:, None, None, None]

    def pair_terms(self, situation: Situation, action: Tensor) -> Tensor:
        """Return the pairs' terms as ``[run, batch, agent, rank]``."""
        return self.at(self.pair.flatten(1), 2 * situation.strength + situation.shares(action)) * (
            situation.neighbour >= 0
        )

    def minimise(self, situation: Situation) -> tuple[Tensor, Tensor]:
        """Return the greedy actions and each TX's leader. A TX that hears nobody and that nobody hears leads itself."""
        local = self._local_terms(situation).masked_fill(~self.at(self.valid, situation.cell), torch.inf)
        extra = self.at(self.pair.diff()[..., 0], situation.strength)
        reports = (part.flatten(0, 1).cpu() for part in (local, situation.station, situation.neighbour, extra))
        action, leader = GROUPS.minimise(*reports, int(self.sizes[0, 3]))
        return action.view_as(situation.cell).to(local.device), leader.view_as(situation.cell).to(local.device)

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        return self.minimise(self.situation(observation))[0]

    def values(self, observation: Observation, action: Tensor) -> Tensor:
        situation = self.situation(observation)
        local = self._local_terms(situation).gather(-1, action[..., None])
        return local.sum((-1, -2)) + self.pair_terms(situation, action).sum((-1, -2))

    def partners(self, observation: Observation) -> Tensor:
        return self.situation(observation).neighbour

    def export(self, run: int) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name)[run] for field in fields(self)}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "FactoredPolicy":
        return cls(*(tensors[field.name][None] for field in fields(cls)))
