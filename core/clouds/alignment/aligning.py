"""Moves a survey's files onto a reference survey."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.crs import MetricCRS
from ...geometry.grid import grown, overlap
from ...io.points.rewriting import Chunk, rewrite_survey
from ...io.points.survey import Survey
from ...reports.page import Page, format_value
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ..loading import load_cloud
from ..options import CloudOptions
from .blocks import NO_MATCH, NO_REFERENCE, BlockFit, fit_blocks
from .icp import Similarity, blend


@dataclass(frozen=True)
class Alignment:
    title: str
    frame: MetricCRS
    blocks: Sequence[BlockFit]

    @property
    def transforms(self) -> list[Similarity]:
        return [block.transform for block in self.blocks if block.transform]

    @property
    def residual(self) -> float:
        """The blocks' median distances to the reference's surface, averaged by their areas."""
        fitted = [block for block in self.blocks if block.transform]
        return float(np.average([b.residual for b in fitted], weights=[b.points for b in fitted]))

    def place(self, block: BlockFit) -> str:
        """A block's middle, in the survey's own coordinates."""
        x, y = self.frame.from_metres(np.array(block.x), np.array(block.y))
        return f"{float(x):.7g} {float(y):.7g}"


def align_survey(
    survey: Survey, reference: Survey, folder: Path, job: Job, block_size: float, max_shift: float
) -> Alignment:
    """Writes the moved files into `folder`. They keep their CRS, and take the reference's vertical datum.

    `block_size` and `max_shift`, the furthest that the survey may be out sideways, are in metres.
    """
    reference, elevations = reference.onto(survey.frame), CloudOptions(ground="none")
    within = grown(survey.bounds, max_shift)
    if not any(overlap(reference.bounds_of(file), within) for file in reference.files):
        raise _no_overlap(survey, reference)
    with ExitStack() as stack:
        moving = stack.enter_context(load_cloud(survey, job.part(0, 0.2), elevations))
        fixed = stack.enter_context(load_cloud(reference, job.part(0.2, 0.35), elevations, [within]))
        blocks = fit_blocks(moving, fixed, block_size, max_shift, job.part(0.35, 0.7))
    alignment = Alignment(f"{survey.name} onto {reference.name}", survey.frame, blocks)
    if not alignment.transforms:
        if all(block.failure == NO_REFERENCE for block in blocks):
            raise _no_overlap(survey, reference)
        raise CrownwiseError(
            f"No shift of up to {max_shift:g} m makes {survey.name} match {reference.name}. Raise MAX_SHIFT, "
            "and check that both hold elevations of the same forest, not heights above ground, in the right unit."
        )
    _log_result(alignment, job)
    rewrite_survey(survey, folder, partial(_moved, alignment.transforms), job.part(0.7, 1))
    return alignment


def write_report(alignment: Alignment, path: str | Path, warnings: Sequence[str]) -> None:
    page = Page("Alignment", alignment.title)
    page.warnings(warnings)
    shifts = np.array([transform.shift for transform in alignment.transforms])
    page.headlines(
        [
            ("Residual", alignment.residual, "m from the reference's surface"),
            ("Shift across", np.hypot(*shifts.T[:2]).mean(), "m, mean of the blocks"),
            ("Shift up", shifts[:, 2].mean(), "m, mean of the blocks"),
            ("Blocks fitted", len(shifts), f"of {len(alignment.blocks)}"),
        ]
    )
    page.text(
        "A residual is the median distance from the moved surface to the reference's. It includes growth and "
        "the roughness of the canopy, so the one on the reference's ground, roads and roofs says more of the fit."
    )
    header = ["Middle of the block", "East (m)", "North (m)", "Up (m)", "Turn (°)", "Tilt (°)", "Scale (%)"]
    rows = [
        [f"{alignment.place(b)} {b.failure}", *_describe(b.transform), b.residual, b.firm_residual]
        for b in alignment.blocks
    ]
    page.table([*header, "Residual (m)", "On firm ground (m)"], rows)
    page.save(path)


def _describe(transform: Similarity | None) -> list[str]:
    if transform is None:
        return [format_value(None)] * 6
    values = (*transform.shift, transform.rotation, transform.tilt, 100 * (transform.scale - 1))
    return [format_value(value, 2) for value in values]


def _no_overlap(survey: Survey, reference: Survey) -> CrownwiseError:
    return CrownwiseError(
        f"{survey.name} and {reference.name} do not overlap, or too little to align them. Check the CRS of each."
    )


def _log_result(alignment: Alignment, job: Job) -> None:
    east, north, up = np.mean([transform.shift for transform in alignment.transforms], axis=0)
    job.info(
        f"Fitted {len(alignment.transforms)} of {len(alignment.blocks)} blocks, with a mean shift of "
        f"{east:+.2f} m east, {north:+.2f} m north and {up:+.2f} m up. The residual is {alignment.residual:.2f} m."
    )
    for failure, words in ((NO_REFERENCE, "lie beyond"), (NO_MATCH, "do not match")):
        if places := [alignment.place(block) for block in alignment.blocks if block.failure == failure]:
            job.warn(
                f"These blocks {words} the reference, and move with the nearest that fit: {listing(places)}."
            )


def _moved(transforms: Sequence[Similarity], chunk: Chunk) -> dict[str, np.ndarray]:
    return dict(zip("xyz", blend(transforms, np.column_stack([chunk.x, chunk.y, chunk.z])).T))
