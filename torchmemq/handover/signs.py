"""What a policy may see of a step: the measurements, and what follows from the user's own past."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmemq.handover.kernels import SCANS

HEADING_M = 8.0
"""A heading is the direction of the last move of this length."""
FILTER_WEIGHTS = (0.7, 0.5, 0.3, 0.15, 0.07)
"""The weight of a new sample in each of the running means of a cell's RSRP."""
_WEIGHTS = torch.tensor(FILTER_WEIGHTS)


@dataclass(frozen=True, eq=False)
class Signs:
    """Each is ``[step]`` or ``[step, candidate]``, the strongest first."""

    user: Tensor
    cell: Tensor
    """−1 where there are fewer candidates."""
    rsrp_dbm: Tensor
    age: Tensor
    """Steps since the cell was last reported."""
    position_m: Tensor
    """``[step, 2]``; NaN without a fix."""
    before: Tensor
    """Which candidate the cell was in the user's last step, or −1."""
    smoothed_dbm: Tensor
    """``[step, candidate, filter]``."""
    heading: Tensor
    """The eighth of the circle, anticlockwise from east; 8 until the user has moved."""


class Past:
    """What each user remembers between steps. Nothing in it comes from the future."""

    def __init__(self, users: int, candidates: int) -> None:
        self.cell = torch.full((users, candidates), -1)
        self.smoothed = torch.zeros(users, candidates, len(FILTER_WEIGHTS))
        self.anchor_m = torch.full((users, 2), torch.nan, dtype=torch.float64)
        self.heading = torch.full((users,), 8)

    def advance(self, user: Tensor, cell: Tensor, rsrp_dbm: Tensor, age: Tensor, position_m: Tensor) -> Signs:
        """Take in steps ``[step, …]``, which are in order for each ``user[step]``."""
        memory = self.cell, self.smoothed, self.anchor_m, self.heading
        before, smoothed_dbm, heading = SCANS.track(user, cell, rsrp_dbm, position_m, *memory, _WEIGHTS, HEADING_M)
        return Signs(user, cell, rsrp_dbm, age, position_m, before, smoothed_dbm, heading)
