"""Sampling from a finite MDP. Row r's entries are ``first[r]:first[r + 1]``, and ``mark[e]`` is r·2²⁴ plus 2²⁴ times the
probability of the row's entries up to and including e.
"""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import primitive
from torchmemq.core.kernels.draws import high_bits, random_bits


@primitive
def successor(row: Tensor, first: Tensor, mark: Tensor, next_state: Tensor, keys: Tensor, step: int) -> Tensor:
    """Draw one successor from each of ``row[run, stream]``."""
    return next_state[
        torch.searchsorted(mark, (row << 24) + high_bits(random_bits(keys, step, row.shape[1])), right=True)
    ]
