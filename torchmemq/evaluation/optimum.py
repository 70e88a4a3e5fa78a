"""The joint action of least cost at given positions.

Actions do not move the TXs, so without handover Q*(s, a) = C(s, a) + γ·W(positions) and this action is optimal.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchmemq.envs.wireless.scene import Scene
from torchmemq.kernels import radio
from torchmemq.kernels.dispatch import call_fused

TIE = 1e-9
"""Costs this close, relatively, are equal."""
MAX_SEARCHED_AGENTS = 10
MAX_SEARCHED_ACTIONS = 2**16
_ELEMENTS_AT_ONCE = 2**18


class Optimum(ABC):
    """The solution at ``position[run, batch, agent, 2]`` of a float64 scene."""

    cost: Tensor
    """``[run, batch]``, summed over the agents."""
    action: Tensor
    """``[run, batch, agent]``, one of the optimal joint actions."""

    @abstractmethod
    def differing(self, action: Tensor) -> Tensor:
        """``[run, batch]``: how many agents differ from the closest optimal joint action."""


class SeparableOptimum(Optimum):
    """Where no TX's choice changes another's cost, each has its own optimum."""

    def __init__(self, scene: Scene, position: Tensor) -> None:
        heard = radio.interference(position, scene.gain_mw, torch.zeros_like(position[..., 0]))
        costs = scene.link_cost(scene.at(scene.distance_m, position), heard[..., None])
        self._costs = costs.masked_fill(~scene.at(scene.valid, position), torch.inf)
        self._least, self.action = self._costs.min(-1)
        self.cost = self._least.sum(-1)

    def differing(self, action: Tensor) -> Tensor:
        chosen = self._costs.gather(-1, action[..., None])[..., 0]
        return (chosen > self._least + TIE * self._least.abs()).sum(-1)


class SearchedOptimum(Optimum):
    """Co-channel: a TX's cost is tabulated for each subset of the others, and every valid joint action is tried."""

    def __init__(self, scene: Scene, position: Tensor, *, ties: bool = True) -> None:
        runs, batch, agents, _ = position.shape
        flat = [scene.at(table, position).flatten(0, 1) for table in (scene.distance_m, scene.station, scene.valid)]
        at_once = max(1, _ELEMENTS_AT_ONCE // (agents * scene.valid.shape[-1] << (agents - 1)))
        pieces = zip(*(part.split(at_once) for part in (position.flatten(0, 1), *flat)), strict=True)
        least, count, found = map(torch.cat, zip(*(self._search(scene, ties, *piece) for piece in pieces), strict=True))
        self.cost = least.view(runs, batch)
        if ties:
            self._optimal, self._state = found, torch.arange(len(count)).repeat_interleave(count)
            self.action = found[count.cumsum(0) - count].view(runs, batch, agents)

    @staticmethod
    def _search(
        scene: Scene, ties: bool, position: Tensor, distance_m: Tensor, station: Tensor, valid: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        states, agents, _ = valid.shape
        heard = radio.by_offset(scene.gain_mw, position)[:, ~torch.eye(agents, dtype=torch.bool)].view(
            states, agents, -1
        )
        subsets = torch.arange(1 << (agents - 1)) >> torch.arange(agents - 1)[:, None] & 1
        cost = scene.link_cost(distance_m[..., None], (heard @ subsets.double())[:, :, None])
        found, first = station.new_zeros(0, agents), station.new_zeros(states + 1)
        limit = torch.full((states,), -torch.inf, dtype=torch.float64)
        least, count = call_fused("search", "scan", cost, station, valid, limit, found, first)
        if ties:
            limit = least + TIE * least.abs()
            _, count = call_fused("search", "scan", cost, station, valid, limit, found, first)
            first[1:], found = count.cumsum(0), station.new_zeros(int(count.sum()), agents)
            call_fused("search", "scan", cost, station, valid, limit, found, first)
        return least, count, found

    def differing(self, action: Tensor) -> Tensor:
        counts = (action.flatten(0, 1)[self._state] != self._optimal).sum(-1)
        closest = counts.new_zeros(self.cost.numel()).scatter_reduce(0, self._state, counts, "amin", include_self=False)
        return closest.view_as(self.cost)


def obstacle(scene: Scene) -> str | None:
    """Why the optimum of one step cannot be had, if it cannot."""
    agents, actions = scene.settings.nt, scene.valid.shape[-1]
    if scene.settings.coupling == "aggregate" or (
        agents <= MAX_SEARCHED_AGENTS and actions**agents <= MAX_SEARCHED_ACTIONS
    ):
        return None
    return (
        f"the co-channel optimum is searched for up to {MAX_SEARCHED_AGENTS} TXs and {MAX_SEARCHED_ACTIONS:,} "
        f"joint actions, and here are {agents} and {actions}^{agents}"
    )


def solve(scene: Scene, position: Tensor) -> Optimum:
    return (SeparableOptimum if scene.settings.coupling == "aggregate" else SearchedOptimum)(scene, position)


def least_cost(scene: Scene, position: Tensor) -> Tensor:
    """``solve(...).cost``, for any number of states in bounded memory."""
    parts = position.split(
        max(1, _ELEMENTS_AT_ONCE // (len(position) * position.shape[2] * scene.valid.shape[-1])), dim=1
    )
    if scene.settings.coupling == "aggregate":
        return torch.cat([SeparableOptimum(scene, part).cost for part in parts], dim=1)
    return torch.cat([SearchedOptimum(scene, part, ties=False).cost for part in parts], dim=1)
