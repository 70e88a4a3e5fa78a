"""Linear regression whose groups of features each get the shrinkage that the data ask for (MacKay, 1992)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.kernels import REGRESSION

ROUNDS = 6


class Ridge(NamedTuple):
    terms: Tensor
    held_out: Tensor
    """Each row's target as the other rows predict it."""


def ridge(feature: Tensor, value: Tensor, target: Tensor, weight: Tensor, group: Tensor) -> Ridge:
    """Fit the regression.

    A row has ``value[row, k]`` at the few places ``feature[row, k]``, and noise that goes with 1/``weight``.

    All is in float64 on the CPU.
    """
    weight, count = weight / weight.mean(), len(group)
    gram = weight.new_zeros(count, count)
    REGRESSION.add_products(gram, feature, value, weight)
    moment = feature.flatten().bincount((value * (weight * target)[:, None]).flatten(), count)
    scale = (weight * target.square()).mean() + 1e-30
    sizes = group.bincount()
    # A single slope is the simpler account of what a table could also say, so it starts with far more room.
    spread, noise = scale * torch.where(sizes == 1, 100.0, 0.01), scale / 10
    for _ in range(ROUNDS):
        penalty = (noise / spread)[group]
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram + penalty.diag()))
        terms, used = inverse @ moment, 1 - inverse.diagonal() * penalty
        error = target - (terms.take(feature) * value).sum(-1)
        spread = (group.bincount(terms.square()) / group.bincount(used).clamp(min=1e-9)).clamp(
            1e-10 * scale, 100 * scale
        )
        noise = ((weight * error.square()).sum() / (len(target) - used.sum()).clamp(min=1)).clamp(min=1e-6 * scale)
    leverage = (REGRESSION.quadratic_forms(inverse.T, feature, value) * weight).clamp(0, 0.999)
    return Ridge(terms, target - error / (1 - leverage))
