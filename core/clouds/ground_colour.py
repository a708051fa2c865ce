"""Tells foliage from ground by colour, in clouds made from photographs."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..filters.thresholds import otsu_cut
from ..io.points.survey import Survey
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job

LEVELS = 256


def check_colour(survey: Survey, colour: str, job: Job) -> None:
    for file in survey.files:
        if "red" not in file.dimensions:
            raise CrownwiseError(f"{file.name} has no colours to find the ground by. Set COLOUR to none.")
        if colour == "nir" and "nir" not in file.dimensions:
            job.info("There is no near-infrared dimension; taking the red one, as in colour-infrared photos.")


def brightness(points: Any, colour: str) -> np.ndarray:
    """The colour's share of all light, below `LEVELS`. A share, since pale soil is bright in every band."""
    names = [name for name in ("red", "green", "blue", "nir") if name in points.array.dtype.names]
    if colour == "green" or "nir" not in names:
        names, colour = names[:3], "green" if colour == "green" else "red"
    total = np.sum([points.array[name] for name in names], axis=0, dtype=np.float32)
    return (points.array[colour] / np.maximum(total, 1) * (LEVELS - 1)).astype(np.uint16)


def brightest_ground(histogram: np.ndarray, colour: str) -> int:
    """The level that best parts the points in two."""
    if np.count_nonzero(histogram) < 2:
        raise CrownwiseError(
            f"All points are equally bright in {colour}, so it cannot show the ground. Set COLOUR to none."
        )
    return otsu_cut(histogram, 2) - 1
