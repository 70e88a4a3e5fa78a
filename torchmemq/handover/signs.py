"""What a policy may see of a step: the measurements, and what follows from the user's own past."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmemq.handover.kernels import SCANS
from torchmemq.handover.portable import FILTER_WEIGHTS, LEASHES_M, VELOCITY_WEIGHT, Sight

HEADING_M = 8.0
"""A heading is the direction of the last move of this length."""
_LEASHES_M = torch.tensor(LEASHES_M, dtype=torch.float32, device="cpu")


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
    course: Tensor | None = None
    stride_m: Tensor | None = None
    """These two are as in ``Sight``."""
    height_m: Tensor | None = None
    filter_weights: tuple[float, ...] = FILTER_WEIGHTS

    def filtered_dbm(self, weight: float) -> Tensor:
        """``[step, candidate]``. A weight that was not kept along the way can be had only for whole paths."""
        if weight == 1:
            return self.rsrp_dbm
        if weight in self.filter_weights:
            return self.smoothed_dbm[..., self.filter_weights.index(weight)].contiguous()
        return SCANS.filtered(self.before, self.rsrp_dbm, np.float32(weight))

    def sight(self) -> Sight:
        """The same, as arrays."""
        assert self.course is not None
        assert self.stride_m is not None
        height_m = np.full(len(self.cell), np.nan) if self.height_m is None else self.height_m.numpy()
        heard = self.cell.numpy(), self.rsrp_dbm.numpy(), self.age.numpy(), self.before.numpy() < 0
        place_m = np.column_stack([self.position_m.numpy(), height_m])
        return Sight(*heard, self.smoothed_dbm.numpy(), place_m, self.course.numpy(), self.stride_m.numpy())


class Past:
    """What each user remembers between steps. Nothing in it comes from the future."""

    def __init__(self, users: int, candidates: int, filter_weights: tuple[float, ...] = FILTER_WEIGHTS) -> None:
        self._filter_weights, self._weights = filter_weights, torch.tensor(filter_weights)
        self.cell = torch.full((users, candidates), -1)
        self.smoothed = torch.zeros(users, candidates, len(filter_weights))
        self.anchor_m = torch.full((users, 2), torch.nan, dtype=torch.float64)
        self.heading = torch.full((users,), 8)
        self.motion = torch.zeros(users, 1 + len(LEASHES_M), 2, 2, dtype=torch.float64)
        self.motion[:, :, 0] = torch.nan
        self.motion = self.motion.flatten(1, 2)

    def advance(
        self,
        user: Tensor,
        cell: Tensor,
        rsrp_dbm: Tensor,
        age: Tensor,
        position_m: Tensor,
        height_m: Tensor | None = None,
    ) -> Signs:
        """Take in steps ``[step, …]``, which are in order for each ``user[step]``."""
        memory = self.cell, self.smoothed, self.anchor_m, self.heading
        before, smoothed_dbm, heading = SCANS.track(user, cell, rsrp_dbm, position_m, *memory, self._weights, HEADING_M)
        course, stride_m = SCANS.move(user, position_m, self.motion, _LEASHES_M, VELOCITY_WEIGHT)
        followed = before, smoothed_dbm, heading, course, stride_m
        return Signs(user, cell, rsrp_dbm, age, position_m, *followed, height_m, self._filter_weights)
