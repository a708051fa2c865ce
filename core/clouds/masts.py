"""Finds masts and free-standing walls."""

from __future__ import annotations

import numpy as np

from .columns import RAISED_METRES, Columns, highest_by_group

# A mast is this many times as tall as it is wide. A wall's points spread no more across it, and no less along.
_MAST_RATIO, _WALL_ACROSS, _WALL_ALONG = 14.0, 0.12, 1.2
_MIN_POINTS, _MAX_SCRAP_CELLS = 10, 4


def on_masts_and_walls(columns: Columns, left: np.ndarray, cleared: np.ndarray) -> np.ndarray:
    """What stands alone and is too thin for a tree, and the scraps that cling to what was `cleared`."""
    from scipy import ndimage

    raised = left & (columns.height >= RAISED_METRES)
    labels, count = ndimage.label(columns.highest(columns.height, raised) > 0, np.ones((3, 3)))
    cells = np.bincount(labels.ravel(), minlength=count + 1)
    label = columns.at_points(labels)
    chosen = np.flatnonzero(raised & (cells * columns.cell**2 < 200)[label])
    group, x, y = label[chosen], columns.x[chosen].astype(float), columns.y[chosen].astype(float)
    n = np.bincount(group, minlength=count + 1)
    mx, my, xx, xy, yy = (
        np.bincount(group, values, count + 1) / np.maximum(n, 1) for values in (x, y, x * x, x * y, y * y)
    )
    xx, xy, yy = xx - mx * mx, xy - mx * my, yy - my * my
    middle, half = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    along, across = np.sqrt(np.abs(middle + half)), np.sqrt(np.abs(middle - half))
    top = highest_by_group(label, columns.height, raised, count + 1)
    # Four standard deviations span a disc.
    is_thin = (top > _MAST_RATIO * 4 * along) | ((across < _WALL_ACROSS) & (along > _WALL_ALONG))
    foot = -highest_by_group(label, -columns.height, raised, count + 1)
    is_built = is_thin & (n >= _MIN_POINTS) & (foot < 0.75 * top)
    if cleared.any():
        beside = columns.at_points(ndimage.maximum_filter(columns.highest(columns.z, cleared), 3))
        overtops = highest_by_group(label, columns.z - beside, raised & np.isfinite(beside), count + 1)
        is_built |= (cells <= _MAX_SCRAP_CELLS) & np.isfinite(overtops) & (overtops < 2)
    return raised & is_built[label]
