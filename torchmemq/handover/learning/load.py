"""What load costs, learned by trying rules on the training drives and seeing what the users pay."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.coarse import CoarseFit, CoarseTable
from torchmemq.handover.costs import prices
from torchmemq.handover.drives import Drives, at_slot, paid
from torchmemq.handover.policies.base import Terms
from torchmemq.handover.policies.load import present_keys, share

MYOPIC_SHARE = 0.7
"""Of the handover cost and of the prices, in the rule whose loads are learned from."""


class LoadFit(NamedTuple):
    price: Tensor
    """``[K]``: what a cell's K-th user adds to the cost of all."""
    priced: Tensor
    """``[step, candidate]``: the prices that each user would have met."""
    link: list[CoarseTable]
    """The cost of a user who is alone, by SINR."""
    usual: CoarseTable
    """The mean price, by cell."""


def _learned_prices(loads: Tensor, beyond_link: Tensor) -> Tensor:
    """Between the loads that were seen, a cell's whole cost is taken to be linear."""
    users = loads.bincount()
    seen, each = users.nonzero()[:, 0], torch.arange(len(users))
    whole = seen * loads.bincount(beyond_link)[seen] / users[seen]
    return prices(torch.from_numpy(np.interp(each, [0, *seen], [0, *whole])) / each.clamp(min=1))


def _fitted(keys: list[Tensor], target: Tensor, real: Tensor, device: torch.device) -> tuple[list[CoarseTable], Tensor]:
    fit = CoarseFit(
        (key[real].to(device) for key in keys),
        [1e-3] + [0.1] * (len(keys) - 1),
        torch.ones(int(real.sum()), device=device),
    )
    return fit.tables, target.masked_scatter(real, fit.fit(target[real].to(device), passes=1).cpu())


def fit_load(drives: Drives, cost: Tensor, handover_cost: float, noise_dbm: float, device: torch.device) -> LoadFit:
    """``cost`` is the log's, of a user who is alone. The first rule is blind to load, and the second uses what it showed."""
    real, price = drives.cell >= 0, torch.zeros(2)
    link, alone = _fitted(present_keys(drives.signs, noise_dbm), cost, real, device)
    loads, beyond = [], []
    for _ in range(2):
        slot = share(drives, Terms.of(-alone, MYOPIC_SHARE * handover_cost), MYOPIC_SHARE * price, leaders=True).slot
        loads.append(drives.crowd.loads_of(slot))
        beyond.append(paid(drives, cost, slot) - at_slot(cost, slot))
        price = _learned_prices(torch.cat(loads), torch.cat(beyond))
    priced = price.float()[drives.crowd.loads(slot).clamp(max=len(price) - 1)]
    return LoadFit(price, priced, link, _fitted([drives.cell], priced, real, device)[0][0])
