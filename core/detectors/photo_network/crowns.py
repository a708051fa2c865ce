"""Outlines: the ellipse in each box, pushed in or out to where the network sees the crown end."""

from __future__ import annotations

import numpy as np

from ...ml.network.layers import depth_to_space
from ...runtime.jit import kernel
from ..heatmaps import HeatmapPeaks, Prediction
from .targets import COVER

# In cells. No crown reaches further from its top, which bounds the margin.
MAX_RADIUS = 44
# As shares of the ellipse: how far a unit of the cover's logit moves the outline, and its outer and inner limit.
_PULL, _OUTER, _INNER = 0.08, 1.15, 0.3


def cover_logits(prediction: Prediction, shape: tuple[int, ...]) -> np.ndarray:
    """For each cell of the scene, the logit that it is part of a crown."""
    row, col = prediction.before
    cells = depth_to_space(prediction.outputs[None, ..., COVER], prediction.stride)[0, ..., 0]
    return np.ascontiguousarray(cells[row : row + shape[0], col : col + shape[1]])


def draw_crowns(centres: HeatmapPeaks, cover: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Crown labels. A cell that several crowns reach goes to the one in which it lies deepest."""
    labels = _claim(centres.rows, centres.cols, centres.boxes, cover, allowed)
    labels[centres.rows, centres.cols] = np.arange(1, len(centres.rows) + 1)
    return labels


@kernel
def _claim(
    rows: np.ndarray, cols: np.ndarray, boxes: np.ndarray, cover: np.ndarray, allowed: np.ndarray
) -> np.ndarray:
    labels, nearest = np.zeros(cover.shape, np.int32), np.full(cover.shape, _OUTER, np.float32)
    for tree in range(len(rows)):
        top, left, bottom, right = boxes[tree]
        y, x, tall, wide = (top + bottom) / 2, (left + right) / 2, (bottom - top) / 2, (right - left) / 2
        down, across = min(int(_OUTER * tall) + 1, MAX_RADIUS), min(int(_OUTER * wide) + 1, MAX_RADIUS)
        for row in range(max(rows[tree] - down, 0), min(rows[tree] + down + 1, cover.shape[0])):
            for col in range(max(cols[tree] - across, 0), min(cols[tree] + across + 1, cover.shape[1])):
                distance = np.float32(np.sqrt(((row + 0.5 - y) / tall) ** 2 + ((col + 0.5 - x) / wide) ** 2))
                edge = max(1 + _PULL * cover[row, col], _INNER)
                if allowed[row, col] and distance < min(edge, nearest[row, col]):
                    labels[row, col], nearest[row, col] = tree + 1, distance
    return labels
