"""The points that transmitters stand on."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.constants import constant


class Grid(NamedTuple):
    """A grid of ``width × height`` points. A position is ``(x, y)`` in steps, and its cell is ``x·height + y``."""

    width: int
    height: int
    step_m: float

    @property
    def cells(self) -> int:
        return self.width * self.height

    def cell(self, position: Tensor) -> Tensor:
        return torch.add(position[..., 1], position[..., 0], alpha=self.height)

    def position(self, cell: Tensor) -> Tensor:
        return torch.stack([cell // self.height, cell % self.height], dim=-1)

    def corner(self, device: torch.device) -> Tensor:
        """Return the largest position."""
        return constant((self.width - 1, self.height - 1), torch.long, device)

    def points_m(self) -> Tensor:
        """Return the grid's points as ``[cell, 2]``, in float64."""
        return self.position(torch.arange(self.cells)).double() * self.step_m

    def offsets_m(self) -> Tensor:
        """Return ``[|Δx|, |Δy|]``: the distance between two points, at least 1 m, in float64."""
        return self.points_m().norm(dim=-1).clamp(min=1.0).view(self.width, self.height)
