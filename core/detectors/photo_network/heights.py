"""What heights add to a photo: a veto on what is low, and the crowns that the photo does not show."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...crowns.roofs import are_roofs, roof_reach
from ...crowns.treetops import GrowingWindow
from ...crowns.watershed import grow_crowns
from ...data.scene import Detection, Scene
from ...filters.smoothing import smooth

# In metres: how far a low tree may lie from its picture, and a tall one, which leans more.
_SHIFT, _LEAN = 2.0, 2.5
# A crown lower than this may take its height from beside it, but never that of a tall neighbour.
_LOW, _MAX_BORROWED = 2.0, 4.0
# Ground is bare under this many metres. An outline is trimmed if this much around it is, and no more within.
_BARE, _BARE_AROUND, _MAX_TRIMMED = 1.0, 0.8, 0.35
# Only clear, whole crowns are added, so the blur and the window are wider than where heights stand alone.
_BLUR, _WINDOW = 0.6, GrowingWindow(4.0, 0.08)
_MAX_RADIUS, _CROWN_BASE = 8.0, 0.4
# A crown is the photo's already if this share of it is. It is a wire or a pole if under this many m².
_SEEN_SHARE, _MIN_AREA = 0.1, 3.0
# Lower things that do not look like trees are mostly rocks, shrubs and vehicles.
_MIN_ADDED_HEIGHT = 3.5


def heights_reach(cell: float) -> float:
    """The metres that heights add to the margin."""
    return 3 * _MAX_RADIUS + max(_LEAN, _WINDOW.reach(_BLUR, cell), roof_reach(cell))


def with_heights(
    found: Detection, labels: np.ndarray, scene: Scene, peaks: np.ndarray, min_height: float
) -> Detection:
    """The trees of the photo that are tall enough, or of unknown height, and then those that it missed."""
    heights = _heights(found, labels, peaks, scene.cell)
    kept = ~(heights < min_height)
    labels = _renumbered(_trimmed(labels, found, scene, peaks), kept)
    rows, cols, added = _missed_crowns(scene, ~np.isnan(peaks), labels > 0, min_height)
    return Detection(
        np.append(found.rows[kept], rows),
        np.append(found.cols[kept], cols),
        np.append(np.asarray(found.score)[kept], np.full(len(rows), np.nan)),
        np.where(added > 0, added + np.count_nonzero(kept), labels).astype(np.int32),
        heights=np.append(heights[kept], _highest(peaks, added, len(rows))),
    )


def _heights(found: Detection, labels: np.ndarray, peaks: np.ndarray, cell: float) -> np.ndarray:
    """The highest in each crown. Where that is low, a small tree just beside it is taken to be the same one."""
    own = _highest(peaks, labels, len(found.rows))
    around = ndimage.maximum_filter(np.nan_to_num(peaks, nan=-np.inf), 2 * round(_SHIFT / cell) + 1)
    return np.where(own < _LOW, np.clip(around[found.rows, found.cols], own, _MAX_BORROWED), own)


def _trimmed(labels: np.ndarray, found: Detection, scene: Scene, peaks: np.ndarray) -> np.ndarray:
    """Takes the shadow or the lawn out of each outline that holds a whole crown of the heights and little more."""
    count, bare = len(found.rows) + 1, ~np.isnan(peaks) & (scene.canopy < _BARE)
    rim = ndimage.maximum_filter(labels, 3)
    rim = np.where(rim != labels, rim, 0)
    inside, around = (
        np.bincount(each[bare], minlength=count) / np.maximum(np.bincount(each.ravel(), minlength=count), 1)
        for each in (labels, rim)
    )
    swollen = (around > _BARE_AROUND) & (inside < _MAX_TRIMMED)
    swollen[1:] &= ~bare[found.rows, found.cols]
    return np.where(swollen[labels] & bare, 0, labels)


def _missed_crowns(
    scene: Scene, known: np.ndarray, seen: np.ndarray, min_height: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tops and labels of the crowns in the heights that stand apart from all that is `seen` in the photo."""
    cell = scene.cell
    known = known & scene.valid
    surface = smooth(scene.canopy, known, _BLUR / cell)
    tall = scene.allowed & (scene.canopy >= max(min_height, 1e-3))
    rows, cols, _ = _WINDOW.find_tops(scene.canopy, surface, tall, cell)
    labels = grow_crowns(surface, tall, rows, cols, _MAX_RADIUS / cell, _CROWN_BASE * surface[rows, cols])
    labels[scene.canopy < _CROWN_BASE * np.append(0, surface[rows, cols])[labels]] = 0
    cells, shared = (
        np.bincount(each, minlength=len(rows) + 1)[1:] for each in (labels.ravel(), labels[seen])
    )
    near = ndimage.maximum_filter(seen, 2 * round(_LEAN / cell) + 1)[rows, cols]
    cut = ~ndimage.minimum_filter(known, 2 * round(_LEAN / cell) + 1, mode="constant")[rows, cols]
    is_tree = (cells * cell**2 >= _MIN_AREA) & (surface[rows, cols] >= _MIN_ADDED_HEIGHT)
    missed = is_tree & ~near & ~cut & (shared < _SEEN_SHARE * cells)
    labels = _renumbered(labels, missed)
    trees = ~are_roofs(scene.canopy, known, labels, np.count_nonzero(missed), cell)
    return rows[missed][trees], cols[missed][trees], np.where(seen, 0, _renumbered(labels, trees))


def _highest(peaks: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Of each crown; NaN where all its heights are unknown."""
    highest = np.full(count + 1, np.nan, np.float32)
    np.fmax.at(highest, labels[labels > 0], peaks[labels > 0])
    return highest[1:]


def _renumbered(labels: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return np.append(0, kept * np.cumsum(kept)).astype(np.int32)[labels]
