"""Writes a survey again as heights above ground."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..io.parts import Extent, Part
from ..io.points.files import NOISE
from ..io.points.rewriting import Chunk, rewrite_survey
from ..io.points.survey import Survey
from ..runtime.job import Job
from ..tiling.tiles import Tile
from .cloud import Points
from .options import CloudOptions
from .parts import load_around

_CELL = 0.25


def write_normalized(
    survey: Survey, folder: Path, job: Job, options: CloudOptions, extent: Extent | None = None
) -> None:
    """One LAZ file for each of the survey's, with ground in class 2 and isolated points in class 7.

    Only points that have no terrain under them, or lie outside `extent`, are left out.
    """
    region = Part(extent).region(survey.frame, survey.bounds, survey.name, job)
    with load_around(survey, region, job.part(0, 0.5), replace(options, every_point=True)) as cloud:
        heights, classes, placed = (cloud.column(kind) for kind in (np.float32, np.uint8, bool))
        for _, (index, z, classification) in cloud.map(_results, cloud.grid(_CELL), 0, job.part(0.5, 0.6)):
            heights[index], classes[index], placed[index] = z, classification, True

        def edit(chunk: Chunk) -> dict[str, np.ndarray]:
            found = classes[chunk.index]
            return {
                "z": heights[chunk.index].astype(float),
                "classification": np.where(found == NOISE, chunk.classification, found),
                "keep": placed[chunk.index],
            }

        rewrite_survey(survey, folder, edit, job.part(0.6, 1), region=region)


def _results(points: Points, _tile: Tile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return points.index, points.z, points.classification
