"""The scale on which costs are fitted. A link's cost is closer to a product of terms than to a sum."""

from typing import NamedTuple

from torch import Tensor

LINEAR_SHARE = 0.01
"""The scale is linear below this share of the mean absolute cost, so that costs may be 0 or negative."""


class LogScale(NamedTuple):
    """A logarithm for either sign: asinh(cost / unit)."""

    unit: Tensor

    @classmethod
    def of(cls, cost: Tensor, count: Tensor) -> "LogScale":
        """Make the scale for mean costs that were each seen ``count`` times."""
        mean_size = (cost.abs() * count).sum() / count.sum()
        return cls(mean_size * LINEAR_SHARE + 1e-30)

    def logarithm(self, cost: Tensor) -> Tensor:
        return (cost / self.unit).asinh()

    def cost(self, logarithm: Tensor) -> Tensor:
        return logarithm.sinh() * self.unit
