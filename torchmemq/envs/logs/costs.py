"""What it costs to be served by each candidate, beside the strongest. Interference is that of the other candidates."""

import torch
from torch import Tensor

OUTAGE_DB = -5.0
OUTAGE_COST = 5.0


def sinr_db(rsrp_dbm: Tensor, noise_dbm: float) -> Tensor:
    """``[step, candidate]``, as if every cell sent all the time."""
    power = 10 ** (rsrp_dbm.double() / 10)
    return rsrp_dbm - 10 * ((power.sum(-1, keepdim=True) - power).clamp(min=0) + 10 ** (noise_dbm / 10)).log10()


def step_costs(kind: str, rsrp_dbm: Tensor, noise_dbm: float) -> Tensor:
    """``gap``: dB below the strongest. ``rate``: bit/s/Hz below it, with a smooth penalty for an SINR in outage."""
    if kind == "gap":
        return rsrp_dbm[:, :1] - rsrp_dbm
    sinr = sinr_db(rsrp_dbm, noise_dbm)
    cost = OUTAGE_COST * torch.sigmoid(OUTAGE_DB - sinr) - (1 + 10 ** (sinr / 10)).log2()
    return (cost - cost[:, :1]).float().masked_fill(rsrp_dbm.isinf(), torch.inf)
