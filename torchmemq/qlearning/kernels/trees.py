"""The passes over all rows that growing and asking a forest take. Features are whole numbers, in ``x[row, feature]``.

A node sends a row to ``left[node]``, or to the node after that if its ``feature[node]`` is above ``threshold[node]``.
"""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import primitive


@primitive
def add_to_histograms(histogram: Tensor, x: Tensor, label: Tensor, count: Tensor, row: Tensor, node: Tensor) -> None:
    """Add the count of each ``row`` to ``histogram[node, label, feature, level]``, once for each feature."""
    _, classes, features, levels = histogram.shape
    of_feature = (node * classes + label.take(row))[:, None] * features + torch.arange(features, device=x.device)
    place = of_feature * levels + x.index_select(0, row)
    histogram.view(-1).index_add_(0, place.flatten(), count.take(row)[:, None].expand_as(place).flatten())


@primitive
def sent_down(
    x: Tensor, row: Tensor, node: Tensor, splits: Tensor, feature: Tensor, threshold: Tensor, left: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the rows whose node ``splits``, and the child that each goes to."""
    goes_on = splits.take(node).nonzero()[:, 0]
    row, node = row.take(goes_on), node.take(goes_on)
    return row, left.take(node) + (x[row, feature.take(node)] > threshold.take(node))


@primitive
def mean_of_leaves(
    x: Tensor, roots: Tensor, depth: int, feature: Tensor, threshold: Tensor, left: Tensor, chances: Tensor
) -> Tensor:
    """Return ``chances[node, class]``, averaged over the leaves that a row reaches from its ``roots[row, tree]``.

    One row of roots may stand for all. A leaf leads to itself.
    """
    node = roots.expand(len(x), -1)
    for _ in range(depth):
        node = left.take(node) + (x.gather(1, feature.take(node)) > threshold.take(node))
    total = chances.new_zeros(len(x), chances.shape[1])
    for leaf in node.unbind(1):
        total += chances.index_select(0, leaf)
    return total / roots.shape[1]


@primitive
def likely_branches(branches: Tensor, group: Tensor, groups: int, negligible: float) -> tuple[Tensor, Tensor]:
    """Return the rows and labels of ``branches[row, label]`` that are not negligible, or are the likeliest of their ``group``."""
    most = branches.new_zeros(groups).scatter_reduce(0, group, branches.amax(-1), "amax")
    row, label = (branches >= most.clamp(max=negligible)[group, None]).nonzero().T.contiguous()
    return row, label


@primitive
def with_feature(x: Tensor, row: Tensor, feature: Tensor) -> Tensor:
    """Return these rows of ``x``, each with one more ``feature``."""
    return torch.cat([x.index_select(0, row), feature[:, None]], dim=1)
