"""Notices crowns that were merged, split, reshaped or moved after their fields were written."""

from __future__ import annotations

import numpy as np

from ..geometry.crs import MetricCRS
from ..runtime.job import Job
from .features import Features

# Smoothing an outline, or changing its projection, alters its area by less than both of these.
_SAME_SHARE, _SAME_M2 = 0.15, 2.0


def edited_areas(batch: Features, frame: MetricCRS) -> np.ndarray:
    """The m² of each outline that no longer matches its `crown_m2`, and NaN for the others."""
    if "crown_m2" not in batch.columns:
        return np.full(len(batch), np.nan)
    drawn, written = batch.shapes(frame).areas(), batch.numbers("crown_m2")
    is_same = np.abs(drawn - written) <= np.maximum(_SAME_SHARE * written, _SAME_M2)
    return np.where(~is_same & (drawn > 0), drawn, np.nan)


def warn_if_edited(batch: Features, frame: MetricCRS, job: Job) -> np.ndarray:
    """`edited_areas`, after a warning if there are any, or if some outlines have left their tops."""
    areas = edited_areas(batch, frame)
    if np.isfinite(areas).any() or _some_have_moved(batch):
        job.warn(
            f"Some outlines in {batch.source} no longer match their fields crown_m2, x and y, as after "
            "editing. Biomass that is worked out now goes by the outline, but heights and other fields "
            "are still those of the old crown. Run measurecrowns to measure them afresh."
        )
    return areas


def _some_have_moved(batch: Features) -> bool:
    """Where all have, the layer was reprojected."""
    if not {"x", "y", "crown_m2"} <= batch.columns.keys():
        return False
    x, y = batch.numbers("x"), batch.numbers("y")
    west, south, east, north = batch.own_shapes.bounds().T
    slack = 0.25 * (east - west + north - south)
    away = (x < west - slack) | (x > east + slack) | (y < south - slack) | (y > north + slack)
    return bool(0 < away.sum() < len(batch) / 2)
