"""Finds the joint action that a ``RadioTable`` values least.

Here all joint actions are tried at once, where the Numba kernel branches and bounds. So the two may break a tie differently.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.constants import constant
from torchmemq.core.kernels.dispatch import primitive
from torchmemq.qlearning.kernels.radio import BIN_EDGES_MW, by_offset

MAX_PASSES, PASSES_BETWEEN_WAITS = 20, 5
LEAST_GAIN = 1e-6
_PAIRS_AT_ONCE = 2**24


class _States(NamedTuple):
    term: Tensor
    """``[state, agent, action, bin]``: a TX's term of the joint value. It is infinite where the action is masked."""
    station: Tensor
    """``[state, agent, action]``: the station that an action joins, or −1 for none."""
    gain_mw: Tensor
    """``[state, agent, other]``: what one TX would hear of another on its station."""

    def bin_of(self, heard_mw: Tensor) -> Tensor:
        return torch.bucketize(heard_mw, constant(BIN_EDGES_MW, torch.float32, heard_mw.device), right=True)

    def terms(self, action: Tensor) -> Tensor:
        """Return the terms of ``action[state, candidate, agent]``, which may be of the first few TXs alone."""
        agents = action.shape[-1]
        joined = self.station.mT.gather(1, action)
        shares = (joined[..., None] == joined[..., None, :]) & (joined[..., None] >= 0)
        heard_mw = (self.gain_mw[:, None, :agents, :agents] * shares).sum(-1)
        return self.term.flatten(2).mT.gather(1, action * self.term.shape[-1] + self.bin_of(heard_mw))


def _each_alone(states: _States) -> tuple[Tensor, Tensor]:
    """Choose each TX's best action by itself, since on one channel no choice changes what anyone hears."""
    level = states.bin_of(states.gain_mw.sum(-1))
    terms, action = states.term.take_along_dim(level[..., None, None], dim=-1)[..., 0].min(-1)
    return action, terms


def _best_of_all(states: _States) -> Tensor:
    _, agents, actions = states.station.shape
    place = constant(tuple(actions**power for power in reversed(range(agents))), torch.long, states.term.device)
    every = torch.arange(actions**agents, device=place.device)[:, None] // place % actions
    terms = states.terms(every.expand(len(states.term), -1, -1))
    # The costs to come are far larger than the differences that matter, and would take their digits.
    totals = (terms - states.term.amin((-2, -1))[:, None]).sum(-1)
    return every[totals.argmin(-1)]


def _best_reply(states: _States, action: Tensor, agent: int, *, has_arrived: bool) -> Tensor:
    """Return the agent's action that is best for all the TXs in ``action[state, agent]``."""
    each = torch.arange(states.station.shape[-1], device=action.device)
    candidates = action[:, None].repeat(1, len(each), 1)
    candidates[..., agent] = each
    terms = states.terms(candidates)
    totals = (terms - terms.amin(1, keepdim=True)).sum(-1)
    if has_arrived:
        totals = totals - LEAST_GAIN * (each == action[:, agent, None])
    return totals.argmin(-1)


def _descend(states: _States) -> Tensor:
    """Let the TXs take turns at the action that is best for all: first as they arrive, and then until none moves."""
    action = torch.zeros_like(states.station[..., 0])
    agents = action.shape[1]
    for turn in range(MAX_PASSES):
        before = action.clone()
        for agent in range(agents):
            among = agents if turn else agent + 1
            action[:, agent] = _best_reply(states, action[:, :among], agent, has_arrived=turn > 0)
        if (turn + 1) % PASSES_BETWEEN_WAITS == 0 and action.equal(before):
            break
    return action


def _least(states: _States, one_channel: bool, exact: bool) -> tuple[Tensor, Tensor]:
    if one_channel:
        return _each_alone(states)
    action = _best_of_all(states) if exact else _descend(states)
    return action, states.terms(action[:, None])[:, 0]


@primitive
def least_terms(
    cell: Tensor,
    staying: Tensor,
    where: Tensor,
    cost: Tensor,
    ahead: Tensor,
    handover: Tensor,
    stations: Tensor,
    valid: Tensor,
    gain_mw: Tensor,
    keeps_ties: bool,
    one_channel: bool,
    exact: bool,
) -> tuple[Tensor, Tensor]:
    """Return the actions and their terms, ``[run, batch, agent]``, and 0 but in the states ``where``.

    The tables are a ``RadioTable``'s. A search that is not ``exact`` is local. ``keeps_ties`` is for the Numba
    kernel: it then sums in float64, so that rounding never prefers a joint action that ties with the first one found.
    """
    agents, actions, height = cell.shape[-1], cost.shape[2], gain_mw.shape[1]
    run = torch.arange(len(cell), device=cell.device)[:, None, None]
    changes = torch.arange(actions, device=cell.device) != staying[..., None]
    fixed = ahead[run, cell] + handover[:, None, None, None] * changes
    term = (cost[run, cell] + fixed[..., None]).masked_fill(~valid[run, cell, :, None], torch.inf)
    gains = by_offset(gain_mw, torch.stack([cell // height, cell % height], dim=-1))
    gains.diagonal(dim1=-2, dim2=-1).zero_()

    candidates = actions**agents if exact and not one_channel else actions
    at_once = max(1, _PAIRS_AT_ONCE // (candidates * agents**2))
    pieces = (part.flatten(0, 1).split(at_once) for part in (term, stations[run, cell], gains))
    found = [_least(_States(*piece), one_channel, exact) for piece in zip(*pieces, strict=True)]
    action, terms = (torch.cat(part).view_as(cell).where(where[..., None], 0) for part in zip(*found, strict=True))
    return action, terms
