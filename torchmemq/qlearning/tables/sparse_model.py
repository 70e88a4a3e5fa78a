"""A model of all pairs of a state and an action, whose rows of transitions are laid end to end."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class SparseModel(NamedTuple):
    """The pair ``state·actions + action`` has the entries ``first[pair]:first[pair + 1]``, or none if it is not known."""

    first: Tensor
    next_state: Tensor
    """Termination is −1."""
    probability: Tensor
    cost: Tensor
    sizes: tuple[int, int]
    """The numbers of states and of actions."""
    samples: int = 0
    """The steps that were taken in a simulator, or by an earlier agent, to make the model."""
    visits: Tensor | None = None
    """How many of these steps each pair had. An exact model has no such counts."""

    @property
    def known(self) -> Tensor:
        """Return a flag for each pair that the model knows."""
        return self.first.diff() > 0

    def rows(self, pair: Tensor) -> "SparseModel":
        """Return the model of these pairs alone, numbered in their order."""
        lengths = self.first[pair + 1] - self.first[pair]
        row, way = ragged(lengths)
        entry = self.first[pair][row] + way
        return self._replace(
            first=offsets_of(lengths),
            next_state=self.next_state[entry],
            probability=self.probability[entry],
            cost=self.cost[pair],
            visits=None if self.visits is None else self.visits[pair],
        )

    def row_of_each_move(self) -> Tensor:
        return torch.repeat_interleave(self.first.diff())

    def lookup(self) -> "Lookup":
        outcomes = self.sizes[0] + 1
        moves = self.row_of_each_move() * outcomes + self.next_state[: int(self.first[-1])] + 1
        keys, key_of_move = moves.unique(return_inverse=True)
        total = self.probability.new_zeros(len(keys)).index_add_(0, key_of_move, self.probability[: len(moves)])
        # The last key is beyond all others, so that a search always ends on one.
        keys = torch.nn.functional.pad(keys, (0, 1), value=len(self.first) * outcomes)
        return Lookup(keys, torch.nn.functional.pad(total, (0, 1)), outcomes)

    def to(self, device: torch.device) -> "SparseModel":
        return SparseModel._make(part.to(device) if isinstance(part, Tensor) else part for part in self)


class Lookup(NamedTuple):
    """A model's transitions in sorted order, so that each is found by bisection."""

    keys: Tensor
    probability: Tensor
    outcomes: int

    def probability_of(self, row: Tensor, next_state: Tensor) -> Tensor:
        """Return the probability with which each ``row`` leads to its ``next_state``."""
        key = row * self.outcomes + next_state + 1
        place = torch.searchsorted(self.keys, key)
        return self.probability[place] * (self.keys[place] == key)


def mixed_rows(model: SparseModel, rows: Tensor, shares: Tensor) -> SparseModel:
    """Return a model whose row n mixes the ``rows[n, k]`` of this one by their ``shares[n, k]``."""
    mixture, member = shares.nonzero(as_tuple=True)
    members, share = model.rows(rows[mixture, member]), shares[mixture, member]

    def total(of_members: Tensor) -> Tensor:
        return of_members.new_zeros(len(rows)).index_add_(0, mixture, of_members)

    return members._replace(
        first=offsets_of(total(members.first.diff())),
        probability=members.probability * share[members.row_of_each_move()],
        cost=total(members.cost * share),
        # The mixture has as little noise as a mean of so many samples.
        visits=None if members.visits is None else 1 / total(share.square() / members.visits),
    )


def offsets_of(lengths: Tensor) -> Tensor:
    """Return where each row begins if rows of these lengths are laid end to end, and last where they all end."""
    return torch.nn.functional.pad(lengths.cumsum(0), (1, 0))


def ragged(lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Return each element's row and its place in it, for rows of these lengths laid end to end."""
    row = torch.repeat_interleave(lengths)
    return row, torch.arange(len(row), device=row.device) - (lengths.cumsum(0) - lengths).index_select(0, row)


def end_to_end(models: Sequence[SparseModel]) -> SparseModel:
    """Join the rows of several models of one problem."""
    if len(models) == 1:
        return models[0]
    is_sampled = any(model.visits is not None for model in models)
    visits = [
        torch.full_like(model.cost, torch.inf) if model.visits is None else model.visits
        for model in (models if is_sampled else ())
    ]
    return models[0]._replace(
        first=offsets_of(torch.cat([model.first.diff() for model in models])),
        next_state=torch.cat([model.next_state for model in models]),
        probability=torch.cat([model.probability for model in models]),
        cost=torch.cat([model.cost for model in models]),
        visits=torch.cat(visits) if visits else None,
    )
