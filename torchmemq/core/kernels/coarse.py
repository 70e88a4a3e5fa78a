"""The passes over all samples that fitting a coarse table takes."""

from torch import Tensor

from torchmemq.core.kernels.dispatch import primitive

SQUARES_EACH_WAY = 2**19
"""From the origin, in the key of a square."""


@primitive
def numbered(key: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct keys in order, and each sample's place among them, in 32 bits."""
    distinct, entry = key.unique(return_inverse=True)
    return distinct, entry.int()


@primitive
def refit(values: Tensor, room: Tensor, shrink: float, entry: Tensor, weight: Tensor, left: Tensor) -> None:
    """Move a table's ``values`` to the shrunk means of what is ``left`` of the samples, and take the change off that."""
    change = (values * -shrink).index_add_(0, entry, left * weight) / room
    values += change
    left -= change.index_select(0, entry)
