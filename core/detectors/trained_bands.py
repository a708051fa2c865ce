"""Keeps a model on the bands that it learned from, where a photo's pixels show another order than its labels."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

from ..io.source import Source
from ..runtime.job import Job

# For each band, and for the height of the canopy: the 2nd, 50th and 98th percentile.
Ranges = Mapping[str, Sequence[float]]


def as_trained(
    source: Source, bands: Collection[str], ranges: Ranges, measure: Callable[[Source], Ranges], job: Job
) -> Source:
    """The source as it is, or with its bands as labelled if those are more like the model's `bands` and `ranges`.

    Release 1.0.0 went by the labels alone, so its models learned near-infrared as red, or blue as red.
    """
    labelled = replace(source, raster=source.raster.as_labelled())
    if not source.raster.labels or set(labelled.raster.bands) != set(bands):
        return source

    def difference(reading: Source) -> float:
        found = measure(reading)
        shared = (band for band in bands if band in ranges and band in found)
        return sum(abs(a - b) for band in shared for a, b in zip(ranges[band], found[band]))

    if set(source.raster.bands) == set(bands) and difference(source) <= difference(labelled):
        return source
    job.warn(
        f"To suit the model, the bands of {source.raster.name} are taken as "
        f"{', '.join(f'{band} {number}' for band, number in source.raster.labels)}, though its colours show "
        "another order. That is right only if the model was trained on photos like it; otherwise train it again."
    )
    return labelled
