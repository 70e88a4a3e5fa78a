"""Searches for the joint action with the least sum of terms, where a context counts the conflicts that are taken.

A *pair* is ``agent·actions + action``. ``victims[run, pair, k]`` lists the pairs that it disturbs, padded with −1. The
``terms`` are a table ``[run, agent, state, action·WIDTH + context]``, and ``valid[run, agent or 1, state, action]`` is its
mask. States are ``[run, batch, agent]``. An agent in state −1 has left, and gets action 0. So do all agents in the states
that are not flagged ``where[run, batch]``.
"""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import primitive
from torchmemq.qlearning.kernels import tables

MOST_COUNTED, WIDTH = 2, 4
"""A context counts up to the first number. A row of terms also has the context *apart*."""
GREEDY_SWEEPS = 8
"""After the annealing. They end sooner once nothing changes."""


def _terms_at(terms: Tensor, valid: Tensor, state: Tensor) -> Tensor:
    """Return ``[run, batch, agent, action, context]``, which is infinite where masked."""
    has_left, is_first = (state < 0)[..., None], torch.arange(valid.shape[-1], device=state.device) == 0
    rows = tables.rows(terms, state).masked_fill(has_left, 0).unflatten(-1, (-1, WIDTH))[..., : MOST_COUNTED + 1]
    return rows.masked_fill(~torch.where(has_left, is_first, tables.rows(valid, state))[..., None], torch.inf)


def _counts(victims: Tensor, action: Tensor, is_acting: Tensor) -> Tensor:
    """Count for each pair the acting agents that disturb it, as ``[run, batch, pair + 1]``. The last is for the padding."""
    (runs, pairs, _), agents = victims.shape, action.shape[-1]
    taken = torch.arange(agents, device=action.device) * (pairs // agents) + action
    hit = victims[torch.arange(runs, device=action.device)[:, None, None], taken].masked_fill(~is_acting[..., None], -1)
    hit = hit.flatten(2) % (pairs + 1)
    return hit.new_zeros(*action.shape[:2], pairs + 1).scatter_add_(2, hit, torch.ones_like(hit))


@primitive
def enumerated(terms: Tensor, valid: Tensor, state: Tensor, where: Tensor, victims: Tensor) -> Tensor:
    """Try every joint action. The first of the least is taken, and the last agent's action changes fastest."""
    rows, (runs, batch, agents), actions = _terms_at(terms, valid, state), state.shape, valid.shape[-1]
    place_values = actions ** torch.arange(agents - 1, -1, -1, device=state.device)
    every = torch.arange(actions**agents, device=state.device)[:, None] // place_values % actions
    is_there = (state >= 0).repeat_interleave(len(every), 1)
    counts = _counts(victims, every.repeat(runs, batch, 1), is_there).view(runs, batch, len(every), -1)
    pair = (torch.arange(agents, device=state.device) * actions + every).expand(runs, batch, -1, -1)
    entry = pair * (MOST_COUNTED + 1) + counts.gather(3, pair).clamp(max=MOST_COUNTED)
    # Unlike a sum, a cumulative one has an order that the Numba kernel can follow.
    totals = rows.flatten(2).gather(2, entry.flatten(2)).view_as(entry).cumsum(-1)[..., -1]
    return every[totals.argmin(-1)] * where[..., None]


def _costs_of_moves(rows: Tensor, victims: Tensor, action: Tensor, is_acting: Tensor) -> Tensor:
    """Return what each pair would add to the sum, for the agents that are not acting: its term, and its harm to others."""
    by_pair, (pairs, actions) = rows.flatten(2, 3), (victims.shape[1], rows.shape[3])
    counts = _counts(victims, action, is_acting)[..., :-1, None]
    now, then = (by_pair.gather(3, (counts + more).clamp(max=MOST_COUNTED))[..., 0] for more in (0, 1))
    is_taken = (action[..., None] == torch.arange(actions, device=action.device)) & is_acting[..., None]
    harm = torch.nn.functional.pad((then - now).where(is_taken.flatten(2), 0), (0, 1))
    for victim in victims.unbind(-1):
        now = now + harm.gather(2, (victim % (pairs + 1))[:, None].expand_as(now))
    return now.unflatten(2, (-1, actions))


@primitive
def annealed(
    terms: Tensor,
    valid: Tensor,
    state: Tensor,
    where: Tensor,
    victims: Tensor,
    colour: Tensor,
    noise: Tensor,
    firmness: Tensor,
) -> Tensor:
    """Search by simulated annealing. In a sweep, each agent in turn takes its best action under ``noise[sweep, agent, action]``.

    The noise is scaled by what an agent gains on average from being undisturbed. Agents take their turns by their
    ``colour[run, agent]``. Those of one colour touch no common term, so they may move at once.

    To take over another's resource, an agent must first collide with it. So in the annealing each conflict costs at most
    the share ``firmness[sweep]`` of what the action gains. At a half, two agents can swap without a loss between.
    """
    rows, is_there = _terms_at(terms, valid, state), state >= 0
    safest, action = rows.amax(-1).min(-1)
    stake = (safest - rows[..., 0].amin(-1)).cumsum(-1)[..., -1, None, None] / state.shape[-1]
    turns = [(colour == number)[:, None] for number in range(int(colour.max()) + 1)]
    gain = (safest[..., None] - rows[..., 0]).clamp(min=0)[..., None] * torch.arange(
        MOST_COUNTED + 1, device=state.device
    )
    for sweep in range(len(noise) + GREEDY_SWEEPS):
        softened = rows
        if sweep < len(noise):
            softened = rows.minimum(rows[..., :1] + firmness[sweep] * gain).where(stake[..., None] != 0, rows)
        for is_moving in turns:
            costs = _costs_of_moves(softened, victims, action, is_there & ~is_moving)
            costs = costs + stake * noise[sweep] if sweep < len(noise) else costs
            action = costs.argmin(-1).where(is_moving, action)
    return action * where[..., None]
