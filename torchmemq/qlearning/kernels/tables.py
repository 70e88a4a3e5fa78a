"""Reading and updating dense tables. Tables are ``[run, agent, …]``; samples are ``[run, batch, agent]``."""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import primitive
from torchmemq.core.kernels.draws import GOLDEN, high_bits, low_bits, mix, random_bits
from torchmemq.core.kernels.sums import counts_by


def rows(table: Tensor, state: Tensor) -> Tensor:
    """Read ``[run, batch, agent, action]`` from a table ``[run, agent, state, action]`` whose agents may share one slice."""
    run = torch.arange(table.shape[0], device=table.device)[:, None, None]
    agent = torch.arange(state.shape[2], device=table.device) % table.shape[1]
    return table[run, agent, state]


def at_entries(table: Tensor, entry: Tensor) -> Tensor:
    """Read the flattened ``table[run]`` at ``entry[run, batch, agent]``."""
    return table.flatten(1).gather(1, entry.flatten(1)).view_as(entry)


def nth_valid(valid: Tensor, rank: Tensor) -> Tensor:
    """Return the index of the ``rank``-th true element of each row, counting from 0."""
    return (valid.cumsum(-1) <= rank[..., None]).sum(-1)


@primitive
def least(q: Tensor, mask: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least value among the valid actions, and the first action that has it. State −1 is worth 0."""
    value, action = rows(q, state).masked_fill(~rows(mask, state), torch.inf).min(-1)
    return value.masked_fill(state < 0, 0.0), action.masked_fill(state < 0, 0)


@primitive
def least_at_random(q: Tensor, mask: Tensor, state: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Do what ``least`` does, with one of the tied actions drawn by ``keys[run]``: once and for all, for each agent and state."""
    values = rows(q, state).masked_fill(~rows(mask, state), torch.inf)
    value, agents = values.amin(-1), state.shape[2]
    tied, place = values == value[..., None], torch.arange(agents, device=state.device) + (state << 32)
    rank = (low_bits(mix(keys[:, None, None] + place * GOLDEN)) * tied.sum(-1)) >> 24
    action = nth_valid(tied, rank) * tied.any(-1)
    return value.masked_fill(state < 0, 0.0), action.masked_fill(state < 0, 0)


@primitive
def explore(mask: Tensor, state: Tensor, action: Tensor, epsilon: float, keys: Tensor, step: int) -> Tensor:
    """Replace each action, with probability ε, by one drawn uniformly from the valid ones."""
    bits = random_bits(keys, step, state[0].numel()).view(state.shape)
    valid = rows(mask, state)
    drawn = nth_valid(valid, (low_bits(bits) * valid.sum(-1)) >> 24)
    return torch.where(high_bits(bits) < int(epsilon * 2**24), drawn, action)


@primitive
def move_towards(entry: Tensor, values: Tensor, visits: Tensor, target: Tensor, rates: Tensor, rising: float) -> None:
    """Do ``value += rate·(target − value)`` and ``visits += 1`` in place.

    Samples that hit one entry take turns, in batch order.

    Args:
        values, visits: ``[run, agent, entry]``.
        entry, target: ``[run, batch, agent]``.
        rates: the rate by the entry's earlier visits; the last one holds from there on.
        rising: a factor on the rate where the target is above the value.
    """
    runs, agents, size = values.shape
    offset = torch.arange(runs * agents, device=values.device).view(runs, 1, agents) * size
    place, order = (entry + offset).masked_fill(entry < 0, -1).flatten().sort(stable=True)
    target = target.flatten()[order]
    # Samples without an entry get a turn after all the others, which is never taken.
    never = entry.shape[1]
    turn = (torch.arange(len(place), device=place.device) - torch.searchsorted(place, place)).masked_fill(
        place < 0, never
    )
    lengths = [length for length in counts_by(turn, torch.ones_like(turn), never + 1)[:never].tolist() if length]
    by_turn = turn.argsort(stable=True)[: sum(lengths)].split(lengths)
    values, visits = values.view(-1), visits.view(-1)
    for samples in by_turn:
        at = place[samples]
        error = target[samples] - values[at]
        rate = rates[visits[at].clamp(max=len(rates) - 1)]
        values[at] += torch.where(error > 0, rate * rising, rate) * error
        visits[at] += 1


@primitive
def read(entry: Tensor, values: Tensor) -> Tensor:
    """Return ``values[run, agent, entry]`` at ``entry[run, batch, agent]``, and 0 where there is none."""
    return values.gather(2, entry.clamp(min=0).mT).mT.masked_fill(entry < 0, 0.0)


@primitive
def write(entry: Tensor, values: Tensor, value: Tensor) -> None:
    """Set distinct entries in place."""
    run, sample, agent = (entry >= 0).nonzero(as_tuple=True)
    values[run, agent, entry[run, sample, agent]] = value[run, sample, agent]


@primitive
def select(condition: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """Do what ``torch.where`` does."""
    return torch.where(condition, chosen, other)
