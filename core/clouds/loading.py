"""From a survey's files to a `Cloud`: decode, find the ground, subtract the terrain, mark the noise.

All but decoding works in blocks that are fixed on the map, so a point's height does not depend
on tiles, threads, or how the survey is cut into files.
"""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ..geometry.grid import Bounds
from ..io.points.survey import Survey
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .cloud import Cloud
from .decoding import decode, no_overlap
from .ground import find_terrain, upside_down
from .ground_colour import check_colour
from .heights import subtract_terrain
from .options import CloudOptions
from .overlaps import check_overlaps
from .store import scratch_folder

_MIN_DENSITY = 0.05
# A record as decoded, the same as a height, and a share for the ground.
_BYTES_PER_POINT = 56


@contextmanager
def load_cloud(
    survey: Survey, job: Job, options: CloudOptions | None = None, within: Sequence[Bounds] | None = None
) -> Iterator[Cloud]:
    """The survey's clean points, kept in a temporary folder. `within` skips what lies far from those areas."""
    size = _BYTES_PER_POINT * survey.count if within is None else 0
    with scratch_folder(survey.paths[0], size, job) as folder:
        yield _load(survey, folder, options or CloudOptions(), within, job)


def _load(
    survey: Survey, folder: Path, options: CloudOptions, within: Sequence[Bounds] | None, job: Job
) -> Cloud:
    if options.colour != "none":
        check_colour(survey, options.colour, job)
    decoded = decode(survey, folder, options, within, job.part(0, 0.55))
    if options.ground == "auto" and not options.dtm and (names := upside_down(decoded)):
        job.warn(
            f"The ground class of {listing(names, 3)} lies above the other points, as when classes 1 and 2 are "
            "swapped, so the ground is classified afresh."
        )
        for store in (decoded.points, decoded.ground):
            shutil.rmtree(store.folder)
        decoded = decode(survey, folder, replace(options, ground="classify"), within, job.part(0.55, 0.55))
    counts = decoded.counts
    if not decoded.points.count:
        raise _only_noise(survey) if within is None else no_overlap(survey)
    density = decoded.density
    if density < _MIN_DENSITY:
        raise CrownwiseError(
            f"{survey.name} has {density:.1g} points per m², too sparse to show trees, which takes at least "
            f"{_MIN_DENSITY:g} and better 2. Use the full survey, and check that its CRS has the right units."
        )
    job.info(f"Read {decoded.points.count:,} points, about {density:.3g} per m².")
    if counts.ignored:
        job.info(f"Ignoring {counts.ignored:,} points that are withheld, noise or far astray.")

    ground = find_terrain(decoded, job.part(0.55, 0.7))
    if options.ground != "none":
        check_overlaps(decoded, job)
    store, bounds = subtract_terrain(decoded, ground, job.part(0.7, 1))
    if bounds is None:
        raise _only_noise(survey)
    shutil.rmtree(decoded.points.folder, ignore_errors=True)
    return Cloud(
        name=survey.name,
        frame=survey.frame,
        bounds=bounds,
        density=density,
        pulse_density=decoded.pulse_density,
        has_intensity=counts.with_intensity > 0,
        has_returns=counts.with_returns > 0,
        every_point=options.every_point,
        survey_count=survey.count,
        origin=decoded.origin,
        store=store,
        terrain=ground.terrain,
        open_ground=tuple(map(survey.bounds_of, survey.files)) if ground.removed else (),
    )


def _only_noise(survey: Survey) -> CrownwiseError:
    return CrownwiseError(f"Every point of {survey.name} is withheld, noise or isolated. Check its classes.")
