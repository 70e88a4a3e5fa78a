"""A model of all pairs of a state and an action, whose rows of transitions are laid end to end."""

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
    """The steps that were taken in a simulator to make the model."""

    @property
    def known(self) -> Tensor:
        """Return a flag for each pair that the model knows."""
        return self.first.diff() > 0

    def to(self, device: torch.device) -> "SparseModel":
        return SparseModel._make(part.to(device) if isinstance(part, Tensor) else part for part in self)


def offsets_of(lengths: Tensor) -> Tensor:
    """Return where each row begins if rows of these lengths are laid end to end, and last where they all end."""
    return torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
