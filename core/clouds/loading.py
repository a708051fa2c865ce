"""From a survey's files to a `Cloud`: decode, find the ground, drop the noise, subtract the terrain.

The last three steps work in blocks that are fixed on the map, so a point's height does not depend
on tiles, threads, or how the survey is cut into files.
"""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..geometry.grid import Bounds
from ..io.points.survey import Survey
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from .cloud import Cloud
from .colours import check_colour
from .decoding import Tally, decode, no_overlap
from .grounding import find_terrain
from .heights import subtract_terrain
from .noise import fewest_neighbours
from .preparation import Preparation
from .scratch import scratch_folder

_SPARSEST = 0.05
# A record as decoded, the same as a height, and a share for the ground.
_BYTES_PER_POINT = 56
_BLOCK_SIZES = (16, 8, 4, 2)
_MOST_POINTS_PER_BLOCK = 2_000_000


@contextmanager
def load_cloud(
    survey: Survey, job: Job, preparation: Preparation | None = None, within: Sequence[Bounds] | None = None
) -> Iterator[Cloud]:
    """The survey's clean points, kept in a temporary folder. `within` skips what lies far from those areas."""
    size = _BYTES_PER_POINT * survey.count if within is None else 0
    with scratch_folder(survey.paths[0], size, job) as folder:
        yield _load(survey, folder, preparation or Preparation(), within, job)


def _load(
    survey: Survey, folder: Path, preparation: Preparation, within: Sequence[Bounds] | None, job: Job
) -> Cloud:
    if preparation.colour != "none":
        check_colour(survey, preparation.colour, job)
    decoded = decode(survey, folder, preparation, within, job.part(0, 0.55))
    tally = Tally.total(list(decoded.tallies.values()))
    if not tally.points:
        raise _only_noise(survey) if within is None else no_overlap(survey)
    density = tally.points / decoded.area
    if density < _SPARSEST:
        raise CrownwiseError(
            f"{survey.name} has {density:.1g} points per m², too sparse to show trees, which takes at least "
            f"{_SPARSEST:g} and better 2. Use the full survey, and check that its CRS has the right units."
        )
    job.info(f"Read {tally.points:,} points, about {density:.3g} per m².")
    if tally.ignored:
        job.info(f"Ignoring {tally.ignored:,} points that are withheld, noise or far astray.")

    fitting = (size for size in _BLOCK_SIZES if decoded.points.fullest(size) <= _MOST_POINTS_PER_BLOCK)
    block_size, fewest = next(fitting, 1), fewest_neighbours(density)
    grounding = find_terrain(survey, decoded, preparation, block_size, fewest, job.part(0.55, 0.7))
    store, bounds = subtract_terrain(
        survey.name, decoded, grounding, preparation, block_size, fewest, job.part(0.7, 1)
    )
    if bounds is None:
        raise _only_noise(survey)
    shutil.rmtree(decoded.points.folder, ignore_errors=True)
    return Cloud(
        name=survey.name,
        frame=survey.frame,
        bounds=bounds,
        density=density,
        pulse_density=(tally.pulses or tally.points) / decoded.area,
        has_intensity=tally.with_intensity > 0,
        has_returns=tally.with_returns > 0,
        every_point=preparation.every_point,
        survey_count=survey.count,
        origin=decoded.origin,
        store=store,
        terrain=grounding.terrain,
    )


def _only_noise(survey: Survey) -> CrownwiseError:
    return CrownwiseError(f"Every point of {survey.name} is withheld, noise or isolated. Check its classes.")
