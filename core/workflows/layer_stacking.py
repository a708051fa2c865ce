"""From a survey to its trees by layer stacking, and to a copy of it in which each point names its tree."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.provenance import DetectorRecord
from ..data.trees import Trees
from ..detectors.choosing import record_of_method, record_of_model
from ..detectors.cloud_source import open_cloud_source
from ..detectors.layer_stacking.declaration import LAYER_STACKING
from ..detectors.layer_stacking.method import POINTS_COLUMN
from ..detectors.method import Method
from ..detectors.model import DetectorModel
from ..io.parts import Extent, Part
from ..io.points.rewriting import rewrite_survey
from ..io.points.survey import Survey
from ..io.source import Source
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .detection import write_crowns


def write_stacked_trees(
    survey: Survey,
    crowns: str | Path,
    job: Job,
    settings: Mapping[str, Any],
    *,
    model: DetectorModel | None = None,
    tops: str | Path | None = None,
    labelled: str | Path | None = None,
    smooth: bool = False,
    extent: Extent | None = None,
) -> int:
    """Writes the trees and, into the folder `labelled`, the survey with a `tree_id`. Returns how many.

    `settings` replace the defaults, or those of the `model`.
    """
    if model and model.detector is not LAYER_STACKING:
        raise CrownwiseError(
            f"The model's method is {model.detector.name}. Give it to forestinventory or detecttrees, or train "
            "one on POINTS with METHOD=layer_stacking."
        )
    end = 0.8 if labelled else 1.0
    region = Part(extent).region(survey.frame, survey.bounds, survey.name, job)
    with open_cloud_source(survey, region, job.part(0, 0.5 * end)) as source:
        source = replace(source, labelled=bool(labelled))
        method, record = _chosen(source, model, settings, job.part(0.5 * end, 0.5 * end))
        write = partial(
            write_crowns, source, method, record, crowns, job.part(0.5 * end, end), tops=tops, smooth=smooth
        )
        if not labelled:
            return write()
        tree_ids = source.cloud.column(np.uint32)
        count = write(passing=partial(_labelling, tree_ids))
        rewrite_survey(
            survey,
            labelled,
            lambda chunk: {"tree_id": tree_ids[chunk.index]},
            job.part(end, 1),
            extra={"tree_id": np.uint32},
            region=region,
        )
    return count


def _chosen(
    source: Source, model: DetectorModel | None, settings: Mapping[str, Any], job: Job
) -> tuple[Method, DetectorRecord]:
    model = model and model.with_params(**settings)
    method = model.members[0] if model else LAYER_STACKING.method("points", settings)
    method.warn_of_unused(settings, source, job)
    if model:
        return model.method_for(source, job), record_of_model(model, source)
    return method.adapted(source, job), record_of_method(method, source, method.settings.min_height)


def _labelling(tree_ids: np.ndarray, batches: Iterator[Trees]) -> Iterator[Trees]:
    """Enters each tree's id at its points."""
    for trees in batches:
        for tree_id, points in zip(trees["tree_id"], trees[POINTS_COLUMN]):
            tree_ids[points] = tree_id
        yield trees
