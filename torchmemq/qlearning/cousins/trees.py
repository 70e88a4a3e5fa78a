"""A small forest of probability trees, grown level by level on tensors.

A split must pay for itself in log-likelihood, so a tree ignores the features that its label does not depend on. Rows
belong to folds, and each tree leaves some folds out. So each row is also foretold by trees that never saw its fold.
"""

import torch
from torch import Tensor

TREES, FOLDS_LEFT_OUT = 8, 3
"""There are as many folds as trees."""
MAX_DEPTH, MAX_NODES = 14, 4096
PRICE, PRICE_PER_CLASS = 1.5, 1.0
"""What a split must gain, in nats: so much, and so much more for each further class in the node."""
PARENT_SAMPLES = 2.0
"""A node's estimate starts from its parent's, which counts as this many samples."""


def _negative_entropy(counts: Tensor) -> Tensor:
    """Times the count, over the second dimension."""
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
        cell = (label[:, None] * features + torch.arange(features, device=device)) * levels + x
        count, prior = count.float(), torch.full((TREES, classes), 1 / classes, device=device)
        nodes, first = [], 0
        for depth in range(MAX_DEPTH + 1):
            place = (cell.index_select(0, row) + node[:, None] * (features * levels * classes)).flatten()
            histogram = count.new_zeros(len(prior) * features * levels * classes)
            histogram.index_add_(0, place, count.take(row)[:, None].expand(-1, features).flatten())
            below = histogram.view(len(prior), classes, features, levels).cumsum(-1)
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
            goes_on = splits.take(node).nonzero()[:, 0]
            row, node = row.take(goes_on), node.take(goes_on)
            node = child.take(node) + (x.take(row * features + feature.take(node)) > threshold.take(node))
            prior = chances[splits].repeat_interleave(2, dim=0)
        self._feature, self._threshold, self._left, self._chances = map(torch.cat, zip(*nodes, strict=True))
        self._depth = len(nodes) - 1
        is_inner = self._threshold < levels
        self._cuts = [self._threshold[is_inner & (self._feature == n)].unique() for n in range(features)]

    def held_out(self, x: Tensor, fold: Tensor) -> Tensor:
        """``[row, class]``, by the trees that left out each row's fold."""
        return self._mean_of_leaves(x, self._left_out_by[fold])

    def chances(self, x: Tensor) -> Tensor:
        """``[row, class]``. Rows that no cut tells apart go through the trees once."""
        key, keys = torch.zeros_like(x[:, 0]), 1
        for column, cuts in zip(x.T, self._cuts, strict=True):
            if keys > 2**48:
                key, keys = key.unique(return_inverse=True)[1], len(key)
            if len(cuts):
                key = key * (len(cuts) + 1) + torch.bucketize(column.contiguous(), cuts)
                keys = keys * (len(cuts) + 1)
        distinct, kind = key.unique(sorted=False, return_inverse=True)
        example = x[torch.zeros_like(distinct).scatter_(0, kind, torch.arange(len(x), device=x.device))]
        every_root = torch.arange(TREES, device=x.device).expand(len(example), -1)
        return self._mean_of_leaves(example, every_root).index_select(0, kind)

    def _mean_of_leaves(self, x: Tensor, node: Tensor) -> Tensor:
        for _ in range(self._depth):
            node = self._left.take(node) + (x.gather(1, self._feature.take(node)) > self._threshold.take(node))
        return torch.nn.functional.embedding_bag(node.contiguous(), self._chances, mode="mean")
