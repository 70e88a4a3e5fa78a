"""Chooses the states to plan on, so that the cost of a plan grows with the samples and not with the space."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.cousins.any_action import AnyAction
from torchmemq.qlearning.cousins.base import Cousin, Samples, rows_of
from torchmemq.qlearning.tables.sparse_model import SparseModel, end_to_end, offsets_of

MOVES_PER_SAMPLE = 128
"""A plan holds about so many predicted moves for each real sample, which bounds its time and its memory."""
SMALL_PLAN = 2**21
"""It may hold so many more, if it then has all the states. These take about a second."""


class Asked(NamedTuple):
    """A cousin that has weight in a plan."""

    cousin: Cousin
    with_moves: bool


class Scope(NamedTuple):
    """The states of a plan, and each cousin's model of their pairs, in the same order."""

    states: Tensor
    models: list[SparseModel]
    place: Tensor
    """For each state of the problem, its place among ``states``, or that of the nearest one there, or −1."""

    def with_models_of(self, cousins: Sequence[Asked], valid: Tensor) -> "Scope":
        return self._replace(models=[_predicted(asked, self.states, valid) for asked in cousins])


def _predicted(asked: Asked, states: Tensor, valid: Tensor) -> SparseModel:
    """Return a cousin's model of all the pairs of these states. The rows of those that it does not know are empty."""
    actions = valid.shape[1]
    pair = valid[states].flatten().nonzero()[:, 0]
    pair = pair[asked.cousin.knows(states[pair // actions], pair % actions)]
    rows = rows_of(asked.cousin, states[pair // actions], pair % actions, valid.shape, with_moves=asked.with_moves)

    def spread(by_row: Tensor) -> Tensor:
        return by_row.new_zeros(len(states) * actions).index_put((pair,), by_row)

    visits = None if rows.visits is None else spread(rows.visits)
    return rows._replace(first=offsets_of(spread(rows.first.diff())), cost=spread(rows.cost), visits=visits)


def _first_states(cousins: Sequence[Asked], samples: Samples, valid: Tensor) -> Tensor:
    """Flag the states that were seen, and those that a twin knows: its table is in memory anyway."""
    is_planned = torch.zeros(len(valid) + 1, dtype=torch.bool, device=valid.device)
    is_planned[samples.state] = True
    is_planned[samples.next_state] = True
    for cousin, _ in cousins:
        # A cousin of the costs alone adds no moves.
        if cousin.is_twin or not cousin.knows_moves:
            state, action = valid.nonzero(as_tuple=True)
            is_planned[state[cousin.knows(state, action)]] = True
    # A twin may know nothing, as an agent without samples does. A plan needs one state even then.
    is_planned[0] |= ~is_planned[:-1].any()
    return is_planned[:-1]


def scope_of(cousins: Sequence[Asked], samples: Samples, valid: Tensor, also: Tensor | bool = False) -> Scope:
    """Begin with the states that were seen, and those that ``also`` flags.

    Add all the others if they fit, and else those that the cousins lead to.
    """
    is_planned = _first_states(cousins, samples, valid) | also
    budget = MOVES_PER_SAMPLE * int(samples.count.sum())
    layer, layers, moves = is_planned.nonzero()[:, 0], [], 0
    predictions: list[list[SparseModel]] = []
    while len(layer):
        is_planned[layer] = True
        layers.append(layer)
        predictions.append([_predicted(asked, layer, valid) for asked in cousins])
        moves += len(layer) * valid.shape[1] + sum(len(model.next_state) for model in predictions[-1])
        planned = sum(map(len, layers))
        all_fit = moves * len(valid) <= (budget + SMALL_PLAN) * planned
        room = len(valid) if all_fit else max(0, (budget - moves) * planned // moves)
        layer = _next_layer(cousins, predictions[-1], is_planned, room, len(valid) - planned)
    states = torch.cat(layers)
    place = torch.full_like(is_planned, -1, dtype=torch.long).index_put(
        (states,), torch.arange(len(states), device=states.device)
    )
    parts = next((parts for asked in cousins if (parts := getattr(asked.cousin, "parts", None))), ())
    if len(states) < len(valid) == torch.Size(parts).numel():
        place = nearest(place, parts)
    return Scope(states, [end_to_end(of_cousin) for of_cousin in zip(*predictions, strict=True)], place)


def _next_layer(
    cousins: Sequence[Asked], last: Sequence[SparseModel], is_planned: Tensor, room: int, left: int
) -> Tensor:
    """Return at most ``room`` of the ``left`` states: all of them, or those that the ``last`` layer most likely leads to."""
    if left <= room and any(not (cousin.is_twin or isinstance(cousin, AnyAction)) for cousin, _ in cousins):
        return (~is_planned).nonzero()[:, 0]
    reached = torch.zeros(len(is_planned) + 1, device=is_planned.device)
    for model in last:
        reached.index_add_(0, model.next_state.long() % len(reached), model.probability)
    candidates = ((reached[:-1] > 0) & ~is_planned).nonzero()[:, 0]
    return candidates[reached[candidates].argsort(descending=True, stable=True)[:room]]


def nearest(place: Tensor, parts: Sequence[int]) -> Tensor:
    """Replace each −1 by the place of the nearest state that has one, by the sum of the parts' differences."""
    step = len(place)
    # The distance is the high digit and the place the low one, so that a minimum carries the place along.
    key = place.where(place >= 0, step * (1 + sum(parts))).view(*parts)
    for axis, size in enumerate(parts):
        along = step * torch.arange(size, device=key.device).view(-1, *[1] * (len(parts) - 1 - axis))
        from_below = (key - along).cummin(axis).values + along
        from_above = (key + along).flip(axis).cummin(axis).values.flip(axis) - along
        key = from_below.minimum(from_above)
    return key.flatten() % step
