"""The joint action of least cost at given positions.

Actions do not move the TXs, so without handover Q*(s, a) = C(s, a) + γ·W(positions) and this action is optimal.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmemq.core.kernels.threads import side_by_side
from torchmemq.qlearning.envs.wireless.scene import Scene
from torchmemq.qlearning.kernels import SEARCH
from torchmemq.qlearning.oracles.ties import first_of_the_best

TIE = 1e-9
"""Costs this close, relatively, are equal."""
MAX_SEARCHED_AGENTS = 10
MAX_SEARCHED_ACTIONS = 2**16
_ELEMENTS_AT_ONCE, _COSTS_AT_ONCE = 2**17, 2**19
_CLUSTER = 7


class Optimum(ABC):
    """The solution at ``position[run, batch, agent, 2]`` of a float64 scene."""

    cost: Tensor
    """``[run, batch]``, summed over the agents."""
    action: Tensor
    """``[run, batch, agent]``, one of the optimal joint actions."""

    @abstractmethod
    def differing(self, action: Tensor) -> Tensor:
        """Return ``[run, batch]``: how many agents differ from the closest optimal joint action."""


class SeparableOptimum(Optimum):
    """The optimum where no TX's choice changes another's cost, so that each has a best action by itself."""

    def __init__(self, scene: Scene, position: Tensor) -> None:
        self._costs = scene.costs_by_action(position).masked_fill(~scene.at(scene.valid, position), torch.inf)
        self._least = self._costs.amin(-1)
        self.action = first_of_the_best(self._costs, TIE * self._least.abs())
        self.cost = self._least.sum(-1)

    def differing(self, action: Tensor) -> Tensor:
        chosen = self._costs.gather(-1, action[..., None])[..., 0]
        return (chosen > self._least + TIE * self._least.abs()).sum(-1)


def _tabulated(scene: Scene, position: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield, in pieces of states, each TX's cost for each subset of the others on its station, the stations and the mask.

    Most subsets have a TX that cannot join the station. Their costs are never read, and are not worked out.
    """
    agents, one_channel = position.shape[2], scene.settings.coupling == "aggregate"
    flat = [position, *(scene.at(table, position) for table in (scene.distance_m, scene.station, scene.valid))]
    at_once = max(1, _COSTS_AT_ONCE // (agents * scene.valid.shape[-1] << (agents - 1)))
    for positions, distance_m, station, valid in zip(
        *(part.flatten(0, 1).split(at_once) for part in flat), strict=True
    ):
        place, heard_mw = SEARCH.possible_links(positions, scene.gain_mw, station, valid, one_channel)
        link = place >> (agents - 1)
        cost = distance_m.new_empty(*valid.shape, 1 << (agents - 1))
        joined, length_m = (part.flatten().index_select(0, link) for part in (station, distance_m))
        of_links = scene.link_cost(joined, length_m, heard_mw)
        cost.view(-1).scatter_(0, place, of_links.to(cost.dtype))
        yield cost, station, valid


def _scan(
    tables: tuple[Tensor, Tensor, Tensor],
    limit: Tensor | None = None,
    count: Tensor | None = None,
    totals: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the least totals, how many joint actions are within ``limit``, and, given that ``count``, these actions."""
    states, agents, _ = tables[1].shape
    limit = torch.full((states,), -torch.inf, dtype=torch.float64) if limit is None else limit
    first = torch.nn.functional.pad(torch.zeros(states, dtype=torch.long) if count is None else count.cumsum(0), [1, 0])
    found, totals = first.new_zeros(int(first[-1]), agents), limit.new_zeros(states, 0) if totals is None else totals
    least, within = SEARCH.scan(*tables, limit, found, first[:-1], first[1:], totals)
    return least, within, found


class SearchedOptimum(Optimum):
    """Co-channel: every valid joint action is tried."""

    def __init__(self, scene: Scene, position: Tensor) -> None:
        pieces = []
        for tables in _tabulated(scene, position):
            least = _scan(tables)[0]
            limit = least + TIE * least.abs()
            pieces.append(_scan(tables, limit, _scan(tables, limit)[1]))
        least, count, self._optimal = map(torch.cat, zip(*pieces, strict=True))
        self.cost, self._state = least.view(position.shape[:2]), torch.arange(len(count)).repeat_interleave(count)
        self.action = self._optimal[count.cumsum(0) - count].view(position.shape[:3])

    def differing(self, action: Tensor) -> Tensor:
        counts = (action.flatten(0, 1)[self._state] != self._optimal).sum(-1)
        closest = counts.new_zeros(self.cost.numel()).scatter_reduce(0, self._state, counts, "amin", include_self=False)
        return closest.view_as(self.cost)


def searchable(scene: Scene) -> bool:
    """Say whether every joint action can be tried."""
    agents = scene.settings.nt
    return agents <= MAX_SEARCHED_AGENTS and scene.valid.shape[-1] ** agents <= MAX_SEARCHED_ACTIONS


def obstacle(scene: Scene) -> str | None:
    """Why the optimum of one step cannot be had, if it cannot."""
    if scene.settings.coupling == "aggregate" or searchable(scene):
        return None
    return f"the co-channel optimum is limited to {MAX_SEARCHED_AGENTS} TXs and {MAX_SEARCHED_ACTIONS:,} joint actions"


def solve(scene: Scene, position: Tensor) -> Optimum:
    return (SeparableOptimum if scene.settings.coupling == "aggregate" else SearchedOptimum)(scene, position)


def least_cost(scene: Scene, position: Tensor) -> Tensor:
    """Return ``solve(...).cost``, for any number of states in bounded memory."""
    at_once = max(1, _ELEMENTS_AT_ONCE // (len(position) * position.shape[2] * scene.valid.shape[-1]))

    def least(part: Tensor) -> Tensor:
        if scene.settings.coupling == "aggregate":
            return SeparableOptimum(scene, part).cost
        return torch.cat([_scan(tables)[0] for tables in _tabulated(scene, part)]).view(part.shape[:2])

    parts = position.split(at_once, dim=1)
    # Users' code is never run on a second thread.
    return torch.cat(side_by_side(least, parts, allowed=scene.settings.cost == "paper"), dim=1)


def all_costs(scene: Scene, position: Tensor) -> Tensor:
    """Return the costs ``[state, a₁, …, a_N]`` at ``position[state, agent,
    2]`` in a scene of one run; infinite where not valid.
    """
    (states, agents, _), actions = position.shape, scene.valid.shape[-1]
    totals, done = torch.full((states, actions**agents), torch.inf, dtype=torch.float64), 0
    for tables in _tabulated(scene, position[None]):
        done += len(_scan(tables, totals=totals[done : done + len(tables[0])])[0])
    return totals.view(states, *[actions] * agents)


def lower_bound(scene: Scene, position: Tensor) -> Tensor:
    """Return ``[run, batch]``, at most the least cost: the sum of the optima of clusters of nearby TXs, each taken alone.

    It holds for any cost that does not fall as interference rises.
    """
    if obstacle(scene) is None:
        return least_cost(scene, position)
    agents = position.shape[2]
    if agents <= _CLUSTER and scene.valid.shape[-1] ** agents <= MAX_SEARCHED_ACTIONS:
        return least_cost(scene, position)
    longer = (position.amax(2, keepdim=True) - position.amin(2, keepdim=True)).argmax(-1, keepdim=True)
    along = position.take_along_dim(longer, dim=-1) * 2**16 + position.take_along_dim(1 - longer, dim=-1)
    halves = position.take_along_dim(along.argsort(dim=2, stable=True), dim=2).tensor_split(2, dim=2)
    return lower_bound(scene, halves[0]) + lower_bound(scene, halves[1])
