"""The trees of one tile, and the steps that both ways of finding them share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .slices import Slices

# A crown ends at this share of its tree's height.
CROWN_BASE = 0.5


class StackedTrees(NamedTuple):
    """The tops, as in `Slices`. Tree i is i + 1 in `crown_labels` (cells) and `point_labels` (sliced points)."""

    east: np.ndarray
    south: np.ndarray
    heights: np.ndarray
    score: np.ndarray
    crown_labels: np.ndarray | None = None
    point_labels: np.ndarray | None = None


def outline_hidden_trees(crown_labels: np.ndarray, top_cells: np.ndarray) -> None:
    """Crowns never overlap, so a tree that is hidden from above gets the nine cells about its top."""
    numbers = np.arange(len(top_cells)) + 1
    rows, cols = np.divmod(top_cells, crown_labels.shape[1])
    hidden = crown_labels[rows, cols] != numbers
    for down, across in np.ndindex(3, 3):
        row = np.clip(rows[hidden] + down - 1, 0, crown_labels.shape[0] - 1)
        col = np.clip(cols[hidden] + across - 1, 0, crown_labels.shape[1] - 1)
        crown_labels[row, col] = numbers[hidden]
    crown_labels[rows, cols] = numbers


def label_upper_points(
    labels: np.ndarray,
    crown_labels: np.ndarray,
    slices: Slices,
    heights: np.ndarray,
    base: float = CROWN_BASE,
) -> None:
    """Gives a tree the unlabelled points of its crown that lie between the crown's `base` and its top."""
    above = crown_labels.ravel()[slices.cells]
    ceiling = np.append(np.float32(0), heights)[above]
    joins = (labels == 0) & (slices.z >= base * ceiling) & (slices.z <= ceiling)
    labels[joins] = above[joins]
