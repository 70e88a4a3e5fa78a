"""What it costs to be served by each candidate. Interference is that of the other candidates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

OUTAGE_DB = -5.0
OUTAGE_COST = 5.0


class Pricing(NamedTuple):
    cost: str = "gap"
    """The kind of ``step_costs``."""
    noise_dbm: float = -125.0
    handover_cost: float = 30.0
    isolation: float = 1.0
    """The share of another cell's RSRP that interferes."""

    @property
    def noise_beside_rsrp_dbm(self) -> float:
        """With this noise and no isolation, every SINR is lower by the same number of dB."""
        return self.noise_dbm - 10 * math.log10(self.isolation)


def sinr_db(rsrp_dbm: Tensor, noise_dbm: float, isolation: float = 1.0) -> Tensor:
    """``[step, candidate]``, as if every cell sent all the time."""
    power = 10 ** (rsrp_dbm.double() / 10)
    interference = isolation * (power.sum(-1, keepdim=True) - power).clamp(min=0)
    return rsrp_dbm - 10 * (interference + 10 ** (noise_dbm / 10)).log10()


def step_costs(kind: str, rsrp_dbm: Tensor, noise_dbm: float, isolation: float = 1.0) -> Tensor:
    """``gap``: dB below the strongest. ``rate``: bit/s/Hz below it, with a smooth penalty for an SINR in outage.

    ``log_rate``: −ln of the bit/s/Hz that a user has with the cell to itself.
    """
    if kind == "gap":
        return rsrp_dbm[:, :1] - rsrp_dbm
    sinr = sinr_db(rsrp_dbm, noise_dbm, isolation)
    if kind == "log_rate":
        return -((10 ** (sinr / 10)).log1p() / math.log(2)).log().float()
    cost = OUTAGE_COST * torch.sigmoid(OUTAGE_DB - sinr) - (1 + 10 ** (sinr / 10)).log2()
    return (cost - cost[:, :1]).float().masked_fill(rsrp_dbm.isinf(), torch.inf)


def sharing_cost(load: Tensor) -> Tensor:
    """What each of a cell's users pays for having only an equal part of its time."""
    return load.double().clamp(min=1).log()


def prices(sharing: Tensor) -> Tensor:
    """What the K-th user of a cell adds to the cost of all, from what each of K pays. Both are indexed by K."""
    whole = torch.arange(len(sharing)) * sharing
    return whole.diff(prepend=whole[:1])
