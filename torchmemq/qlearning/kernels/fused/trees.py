"""Numba kernels for ``kernels.trees``. Their places are unsigned, and so need no test for wrapping round."""

import numpy as np

from torchmemq.core.kernels.fused.jit import Array, filling, in_place


@in_place
def add_to_histograms(histogram: Array, x: Array, label: Array, count: Array, row: Array, node: Array) -> None:
    for place in range(len(row)):
        sample = np.uint64(row[place])
        of_class = histogram[np.uint64(node[place]), np.uint64(label[sample])]
        for feature in range(x.shape[1]):
            of_class[feature, np.uint64(x[sample, feature])] += count[sample]


@in_place
def _send(
    x: Array, row: Array, node: Array, splits: Array, feature: Array, threshold: Array, left: Array, sent: Array
) -> int:
    count = 0
    for place in range(len(row)):
        at = np.uint64(node[place])
        sent[0, count] = row[place]
        sent[1, count] = left[at] + (x[np.uint64(row[place]), np.uint64(feature[at])] > threshold[at])
        count += splits[at]
    return count


def sent_down(x: Array, row: Array, *nodes: Array) -> tuple[Array, Array]:
    sent = np.empty((2, len(row)), np.int64)
    count = _send(x, row, *nodes, sent)
    return sent[0, :count], sent[1, :count]


def _room(x: Array, roots: Array, *rest: Array) -> tuple[Array, Array]:
    return np.zeros((len(x), rest[-1].shape[1]), np.float32), np.empty(roots.shape[1], np.int64)


@filling(_room, room=1)
def mean_of_leaves(
    x: Array,
    roots: Array,
    depth: int,
    feature: Array,
    threshold: Array,
    left: Array,
    chances: Array,
    mean: Array,
    node: Array,
) -> None:
    for row in range(len(x)):
        for tree in range(len(node)):
            node[tree] = roots[min(row, len(roots) - 1), tree]
        # The trees take a step in turn, so that none waits for memory while another can go on.
        for _ in range(depth):
            for tree in range(len(node)):
                at = np.uint64(node[tree])
                node[tree] = left[at] + (x[row, np.uint64(feature[at])] > threshold[at])
        for label in range(mean.shape[1]):
            total = np.float32(0)
            for tree in range(len(node)):
                total += chances[np.uint64(node[tree]), label]
            mean[row, label] = total / np.float32(len(node))


@in_place
def _keep_likely(branches: Array, group: Array, negligible: float, most: Array, kept: Array) -> int:
    for row in range(len(branches)):
        for label in range(branches.shape[1]):
            most[np.uint64(group[row])] = max(most[np.uint64(group[row])], branches[row, label])
    count = 0
    for row in range(len(branches)):
        least = min(most[np.uint64(group[row])], np.float32(negligible))
        for label in range(branches.shape[1]):
            kept[0, np.uint64(count)], kept[1, np.uint64(count)] = row, label
            count += branches[row, label] >= least
    return count


def likely_branches(branches: Array, group: Array, groups: int, negligible: float) -> tuple[Array, Array]:
    kept = np.empty((2, branches.size), np.int64)
    count = _keep_likely(branches, group, negligible, np.zeros(groups, np.float32), kept)
    return kept[0, :count], kept[1, :count]


@filling(lambda x, row, feature: (np.empty((len(row), x.shape[1] + 1), x.dtype),))
def with_feature(x: Array, row: Array, feature: Array, wider: Array) -> None:
    for place in range(len(row)):
        for column in range(x.shape[1]):
            wider[place, column] = x[np.uint64(row[place]), column]
        wider[place, x.shape[1]] = feature[place]
