"""A small forest of probability trees, grown level by level on tensors.

A split must pay for itself in log-likelihood, so a tree ignores the features that its label does not depend on. Rows
belong to folds, and each tree leaves some folds out. So each row is also predicted by trees that never saw its fold.
"""

import torch
from torch import Tensor

from torchmemq.qlearning.kernels.trees import add_to_histograms, mean_of_leaves, sent_down

TREES, FOLDS_LEFT_OUT = 8, 3
"""There are as many folds as trees."""
MAX_DEPTH, MAX_NODES = 14, 4096
PRICE, PRICE_PER_CLASS = 1.5, 1.0
"""What a split must gain, in nats: so much, and so much more for each further class in the node."""
PARENT_SAMPLES = 2.0
"""A node's estimate starts from its parent's, which counts as this many samples."""


def _negative_entropy(counts: Tensor) -> Tensor:
    """Return the negative entropy over the second dimension, times the count."""
    total = counts.sum(1)
    return (counts * counts.clamp(min=1e-6).log()).sum(1) - total * total.clamp(min=1e-6).log()


class Forest:
    """Features are whole numbers from 0, in ``x[row, feature]``. A node sends those above its threshold to the right."""

    def __init__(self, x: Tensor, label: Tensor, count: Tensor, fold: Tensor, classes: int) -> None:
        device, each = x.device, torch.arange(TREES, device=x.device)
        leaves_out = (each[:, None] - each) % TREES < FOLDS_LEFT_OUT
        self._left_out_by = leaves_out.nonzero()[:, 1].view(TREES, FOLDS_LEFT_OUT)

        features, levels = x.shape[1], int(x.max()) + 1
        row, node = (~leaves_out[fold]).nonzero(as_tuple=True)
        row, node, label = row.contiguous(), node.contiguous(), label.contiguous()
        count, prior = count.float(), torch.full((TREES, classes), 1 / classes, device=device)
        nodes, first = [], 0
        for depth in range(MAX_DEPTH + 1):
            histogram = count.new_zeros(len(prior), classes, features, levels)
            add_to_histograms(histogram, x, label, count, row, node)
            below = histogram.cumsum(-1)
            total = below[..., 0, -1]
            chances = (total + PARENT_SAMPLES * prior) / (total.sum(-1, keepdim=True) + PARENT_SAMPLES)

            apart = _negative_entropy(below) + _negative_entropy(total[..., None, None] - below)
            best, split = apart.flatten(1).max(-1)
            price = PRICE + PRICE_PER_CLASS * ((total > 0).sum(-1) - 1)
            splits = (best - _negative_entropy(total) > price) & (depth < MAX_DEPTH and len(prior) <= MAX_NODES)
            feature = split // levels
            threshold = split % levels
            child = 2 * (splits.cumsum(0) - 1)
            itself = first + torch.arange(len(prior), device=device)
            first += len(prior)
            # A leaf leads to itself.
            nodes.append(
                (feature, threshold.where(splits, levels + 2**30), (first + child).where(splits, itself), chances)
            )
            if not splits.any():
                break
            row, node = sent_down(x, row, node, splits, feature, threshold, child)
            prior = chances[splits].repeat_interleave(2, dim=0)
        self._nodes = [torch.cat(column) for column in zip(*nodes, strict=True)]
        self._depth, self._every_root = len(nodes) - 1, each[None]

    def held_out(self, x: Tensor, fold: Tensor) -> Tensor:
        """Return the probabilities ``[row, class]`` by the trees that left out each row's fold."""
        return mean_of_leaves(x, self._left_out_by.index_select(0, fold), self._depth, *self._nodes)

    def chances(self, x: Tensor) -> Tensor:
        """Return the probabilities ``[row, class]`` by all the trees."""
        return mean_of_leaves(x, self._every_root, self._depth, *self._nodes)
