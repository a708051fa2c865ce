"""Random forests that scikit-learn has fitted, as plain arrays that predict without it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.json_fields import JsonField

_LEAF = -1
_MAX_THRESHOLD = 1e30
_MAX_TREES = 100_000


class _Nodes(NamedTuple):
    """One tree as scikit-learn numbers it. `feature` is `_LEAF` at a leaf."""

    feature: np.ndarray
    threshold: np.ndarray
    missing_left: np.ndarray
    left: np.ndarray
    right: np.ndarray
    value: np.ndarray


@dataclass(frozen=True, eq=False)
class Forest:
    """A random forest, for regression or classification. Its fields are its keys in a model file.

    Nodes are listed level by level, all roots first, so that the order alone gives the structure:
    the children of the k-th split are nodes `trees + 2k` (at most the threshold) and `trees + 2k + 1`.
    """

    inputs: int
    trees: int
    # Model files state that the sums are the outputs as they stand.
    link: str = field(default="identity", init=False)
    base: np.ndarray
    # For each node, the input that it tests, or -1 at a leaf.
    features: np.ndarray
    # For each split.
    thresholds: np.ndarray
    missing_left: np.ndarray
    # For each leaf, what it adds to each output.
    leaves: np.ndarray

    @classmethod
    def from_sklearn(cls, estimator: Any) -> Forest:
        """From a fitted `RandomForestRegressor` or `RandomForestClassifier`."""
        trees = _fitted_trees(estimator)
        nodes = _Nodes(*map(np.concatenate, zip(*trees)))
        order = _level_order(nodes, [len(tree.feature) for tree in trees])
        splits, leaves = order[nodes.feature[order] != _LEAF], order[nodes.feature[order] == _LEAF]
        return cls(
            int(estimator.n_features_in_),
            len(trees),
            np.zeros(nodes.value.shape[1]),
            nodes.feature[order].astype(np.int64),
            np.clip(nodes.threshold[splits], -_MAX_THRESHOLD, _MAX_THRESHOLD),
            nodes.missing_left[splits].astype(np.int64),
            # Single precision halves the size of the file.
            nodes.value[leaves].astype(np.float32).astype(str).astype(np.float64),
        )

    def predict(self, samples: np.ndarray) -> np.ndarray:
        """For (sample, input) values, one number each, or (sample, class) probabilities. NaN is allowed."""
        samples = np.ascontiguousarray(samples, np.float64)
        if samples.ndim != 2 or samples.shape[1] != self.inputs:
            raise ValueError(f"Expected rows of {self.inputs} inputs, not an array of shape {samples.shape}.")
        is_split = self.features != _LEAF
        rank = np.where(is_split, np.cumsum(is_split), np.cumsum(~is_split)) - 1
        sums = self.base + _sum_leaves(
            samples, self.trees, self.features, rank, self.thresholds, self.missing_left, self.leaves
        )
        return sums[:, 0] if len(self.base) == 1 else sums

    @classmethod
    def from_dict(cls, saved: JsonField, inputs: int, outputs: int = 1) -> Forest:
        """From a model file, which must hold a forest with this many inputs and outputs."""
        saved["inputs"].integer(inputs, inputs)
        saved["link"].text(["identity"])
        trees = saved["trees"].integer(1, _MAX_TREES)
        features = saved["features"].array(None, low=_LEAF, high=inputs - 1, whole=True)
        splits = np.flatnonzero(features != _LEAF)
        # Children that come after their parents make every walk end at a leaf.
        if len(features) != trees + 2 * len(splits) or np.any(splits >= trees + 2 * np.arange(len(splits))):
            saved["features"].refuse(f"should list the nodes of {trees} whole trees")
        return cls(
            inputs,
            trees,
            saved["base"].array(outputs),
            features,
            saved["thresholds"].array(len(splits)),
            saved["missing_left"].array(len(splits), low=0, high=1, whole=True),
            saved["leaves"].array(len(features) - len(splits), outputs),
        )


def _fitted_trees(estimator: Any) -> list[_Nodes]:
    trees = []
    for tree in (member.tree_ for member in estimator.estimators_):
        value = tree.value.reshape(tree.node_count, -1)
        if hasattr(estimator, "classes_"):
            value = value / value.sum(axis=1, keepdims=True)
        left, right, samples = tree.children_left, tree.children_right, tree.n_node_samples
        # Before version 1.3 scikit-learn has no rule for NaN. Later ones also follow the majority.
        missing_left = getattr(tree, "missing_go_to_left", samples[left] > samples[right])
        feature, threshold = np.where(left < 0, _LEAF, tree.feature), _in_double_precision(tree.threshold)
        share = value / len(estimator.estimators_)
        trees.append(_Nodes(feature, threshold, missing_left, left, right, share))
    return trees


def _in_double_precision(thresholds: np.ndarray) -> np.ndarray:
    """Thresholds that split exact inputs as these split inputs rounded to single precision."""
    nearest = np.clip(thresholds, -_MAX_THRESHOLD, _MAX_THRESHOLD).astype(np.float32)
    below = np.where(nearest > thresholds, np.nextafter(nearest, np.float32("-inf")), nearest)
    return (below.astype(np.float64) + np.nextafter(below, np.float32("inf"))) / 2


def _level_order(nodes: _Nodes, sizes: Sequence[int]) -> np.ndarray:
    """Indices into the joined nodes of trees of these sizes: all roots, then all their children, and so on."""
    roots = np.cumsum([0, *sizes[:-1]])
    children = np.column_stack([nodes.left, nodes.right]) + np.repeat(roots, sizes)[:, None]
    levels = [roots]
    while len(level := levels[-1]):
        levels.append(children[level[nodes.feature[level] != _LEAF]].ravel())
    return np.concatenate(levels)


@kernel
def _sum_leaves(
    samples: np.ndarray,
    trees: int,
    features: np.ndarray,
    rank: np.ndarray,
    thresholds: np.ndarray,
    missing_left: np.ndarray,
    leaves: np.ndarray,
) -> np.ndarray:
    """`rank` is each node's place among the splits, or among the leaves."""
    sums = np.zeros((len(samples), leaves.shape[1]))
    # Blocks keep both the samples and the current tree in the processor's cache.
    for start in range(0, len(samples), 256):
        for tree in range(trees):
            for sample in range(start, min(start + 256, len(samples))):
                node = tree
                while features[node] != _LEAF:
                    value, split = samples[sample, features[node]], rank[node]
                    right = missing_left[split] == 0 if np.isnan(value) else value > thresholds[split]
                    node = trees + 2 * split + right
                for output in range(leaves.shape[1]):
                    sums[sample, output] += leaves[rank[node], output]
    return sums
