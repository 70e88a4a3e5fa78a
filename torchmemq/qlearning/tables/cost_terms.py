"""Fits observed costs as a term for each (cell, action) plus a few terms that all samples share.

    cost ≈ local[entry] + features · shared

This is weighted least squares from running sums. The local terms have one entry each, so they are eliminated in
closed form, and what is left is a system the size of ``shared``. The sums are float64, and stay on the CPU.
"""

import torch
from torch import Tensor

from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.kernels import REGRESSION

RIDGE = 1e-9
"""Keeps terms that were never seen at 0, relative to the total weight."""


class CostTerms(Stateful):
    saved = ("by_entry", "products")

    def __init__(self, runs: int, entries: int, features: int) -> None:
        # Both hold weighted sums over the columns (features…, cost, 1).
        self.by_entry = torch.zeros(runs, entries, features + 2, dtype=torch.float64)
        self.products = torch.zeros(runs, features, features + 2, dtype=torch.float64)

    def record(self, entry: Tensor, feature: Tensor, cost: Tensor, weight: Tensor) -> None:
        """Add samples ``[run, sample]``. ``feature[run, sample, k]`` lists the features that each has, padded with −1."""
        parts = (part.cpu() for part in (entry, feature, cost, weight))
        REGRESSION.accumulate(self.by_entry, self.products, *parts)

    def solve(self, held: Tensor) -> tuple[Tensor, Tensor]:
        """Return the local terms ``[run, entry]`` and the shared ones ``[run, feature]``.

        Features where ``held[run, feature]`` is set are held at 0. An entry without samples gets the run's mean.
        """
        fitted = [self._solve(*parts) for parts in zip(self.by_entry, self.products, held.cpu(), strict=True)]
        return torch.stack([local for local, _ in fitted]).float(), torch.stack(
            [shared for _, shared in fitted]
        ).float()

    @staticmethod
    def _solve(by_entry: Tensor, products: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
        weight = by_entry[:, -1]
        means = by_entry[:, :-1] / weight.clamp(min=1e-300)[:, None]
        within = (products[:, :-1] - by_entry[:, :-2].T @ means) * ~held[:, None]
        ridge = torch.eye(len(held), dtype=torch.float64) * (RIDGE * weight.sum() + 1e-300)
        shared = torch.linalg.solve(within[:, :-1] * ~held + ridge, within[:, -1])
        local = means[:, -1] - means[:, :-1] @ shared
        return torch.where(weight > 0, local, (local * weight).sum() / weight.sum().clamp(min=1e-300)), shared
