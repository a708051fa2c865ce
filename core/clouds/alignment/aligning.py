"""Moves a survey's files onto a reference, block by block, since a photogrammetric cloud drifts."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...geometry.crs import MetricCRS
from ...geometry.grid import Bounds, enclosing, grown, overlap
from ...io.parts import Extent, Part
from ...io.points.rewriting import Chunk, rewrite_survey
from ...io.points.survey import Survey
from ...reports.page import Page, format_value
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ...tiling.tiles import run_calls
from ..cloud import Cloud
from ..loading import load_cloud
from ..options import CloudOptions
from ..parts import load_cropped
from .icp import ReferenceSurface, Similarity, blend, spread_sample
from .surfaces import best_offset, read_surface

NO_REFERENCE, NO_MATCH = "no reference", "no match"

_MIN_POINTS = 500
_CHECKED_POINTS = 10_000
_MIN_FIRM_POINTS = 30
_CHECKED_SHIFTS_M = 15.0
_MIN_CLARITY = 0.5
_MAX_REMAINING_SHIFT_M = 2.5
_COVER_CELL_M = 2.0
_MAX_DEGREES = 5.0
_MAX_SCALE_CHANGE = 0.05


class BlockFit(NamedTuple):
    """`transform` is None where the block has no reference, or does not match it; `failure` then says which."""

    x: float
    y: float
    points: int
    transform: Similarity | None = None
    # Median metres to the reference's surface, and to its firm parts. NaN where too few points come near.
    residual: float = np.nan
    firm_residual: float = np.nan
    failure: str = ""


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
    survey: Survey,
    reference: Survey,
    folder: Path,
    job: Job,
    block_size: float,
    max_shift: float,
    extent: Extent | None = None,
) -> Alignment:
    """Writes the moved files into `folder`. They keep their CRS, and take the reference's vertical datum.

    `block_size` and `max_shift`, the furthest that the survey may be out sideways, are in metres.
    Only the points within `extent` are written, and the fit is made on them.
    """
    reference, elevations = reference.onto(survey.frame), CloudOptions(ground="none")
    region = Part(extent).region(survey.frame, survey.bounds, survey.name, job)
    within = grown(enclosing(region.boxes() or [survey.bounds]), max_shift)
    if not any(overlap(reference.bounds_of(file), within) for file in reference.files):
        raise _no_overlap(survey, reference)
    with ExitStack() as stack:
        moving = stack.enter_context(load_cropped(survey, extent, job.part(0, 0.2), elevations))
        fixed = stack.enter_context(load_cloud(reference, job.part(0.2, 0.35), elevations, [within]))
        blocks = _fit_blocks(moving, fixed, block_size, max_shift, job.part(0.35, 0.7))
    alignment = Alignment(f"{survey.name} onto {reference.name}", survey.frame, blocks)
    if not alignment.transforms:
        if all(block.failure == NO_REFERENCE for block in blocks):
            raise _no_overlap(survey, reference)
        raise CrownwiseError(
            f"No shift of up to {max_shift:g} m makes {survey.name} match {reference.name}. Raise MAX_SHIFT, "
            "and check that both hold elevations of the same forest, not heights above ground, in the right unit."
        )
    _log_result(alignment, job)
    rewrite_survey(
        survey,
        folder,
        partial(_moved, alignment.transforms),
        job.part(0.7, 1),
        region=region,
        keeps_datum=False,
    )
    return alignment


def _fit_blocks(moving: Cloud, fixed: Cloud, size: float, reach: float, job: Job) -> list[BlockFit]:
    """Equal blocks of about `size` metres over the moving cloud, less those that are next to empty."""
    west, south, east, north = moving.bounds
    across, up = (
        np.linspace(a, b, max(round((b - a) / size), 1) + 1) for a, b in ((west, east), (south, north))
    )
    calls = []
    for (bottom, top), (left, right) in itertools.product(zip(up, up[1:]), zip(across, across[1:])):
        job.check()
        bounds = left, bottom, right, top
        # A metre more takes in the cells that the edges cut.
        if (part := moving.around(grown(bounds, 1))).store.count:
            reference = fixed.around(grown(bounds, reach + 1))
            calls.append(partial(_fit_block, part, reference, bounds, reach, job.tile_size))
    folders = [str(cloud.store.folder) for cloud in (moving, fixed)]
    return list(filter(None, run_calls(iter(calls), len(calls), job, folders)))


def _fit_block(moving: Cloud, fixed: Cloud, bounds: Bounds, reach: float, tile_size: int) -> BlockFit | None:
    points = read_surface(moving, bounds, tile_size).points
    if len(points) < _MIN_POINTS:
        return None
    surface, (x, y) = read_surface(fixed, grown(bounds, reach), tile_size), points[:, :2].mean(axis=0)
    block = BlockFit(float(x), float(y), len(points))
    offset = best_offset(points, surface.points, reach) if len(surface.points) >= _MIN_POINTS else None
    if offset is None:
        return block._replace(failure=NO_REFERENCE)

    points, target = points[_over(points + offset.shift, surface.points)], ReferenceSurface(surface)
    transform = target.fit(points, Similarity(points.mean(axis=0), np.eye(3), offset.shift))
    if transform is None or not _is_match(transform, points, surface.points):
        return block._replace(failure=NO_MATCH)
    matched = target.correspondences(transform(spread_sample(points, _CHECKED_POINTS)))
    distances = abs(matched.distances)
    firm = np.median(distances[matched.firm]) if matched.firm.sum() >= _MIN_FIRM_POINTS else np.nan
    return block._replace(
        transform=transform, residual=float(np.median(distances)), firm_residual=float(firm)
    )


def _is_match(transform: Similarity, points: np.ndarray, surface: np.ndarray) -> bool:
    """Any two canopies can be brought close, but only the right fit stands out from the shifts around it."""
    degrees = max(abs(transform.rotation), transform.tilt)
    if degrees > _MAX_DEGREES or abs(transform.scale - 1) > _MAX_SCALE_CHANGE:
        return False
    remaining = best_offset(transform(points), surface, _CHECKED_SHIFTS_M)
    if remaining is None or not remaining.clarity >= _MIN_CLARITY:
        return False
    return bool(np.hypot(*remaining.shift[:2]) <= _MAX_REMAINING_SHIFT_M)


def _over(points: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Which points have the surface under them. Others would be drawn to its rim."""
    own, known = (
        (np.floor(some[:, :2] / _COVER_CELL_M).astype(np.int64) * [1 << 32, 1]).sum(axis=1)
        for some in (points, surface)
    )
    return np.isin(own, known)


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
