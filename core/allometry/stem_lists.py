"""Gives a field list what its equations need and its crew did not measure: heights and wood densities."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..data.fields import FROM_CURVE, GIVEN
from ..data.species import CONIFER, is_temperate
from ..data.taxa import identify, wood_density
from ..data.trees import Trees
from ..geometry.crs import spatial_reference, transform
from ..io.features import Layer
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from . import equations as eq
from .allometry import Allometry
from .heights import BREAST_HEIGHT, FELDPAUSCH, MIN_SAMPLE, fitted_heights, tropical_heights

_CURVE_OF_REGION = {
    "afrotropic_tropical": "Africa",
    "indomalaya_tropical": "South-east Asia",
    "neotropic_tropical": "South America",
}
_TROPICS_END = 30.0


def completed(trees: Trees, layer: Layer, allometry: Allometry, job: Job) -> Trees:
    """All the stems of `layer`, with the column `tropical` for those that EQUATION=auto is to weigh as such."""
    place = _longitude_and_latitude(layer)
    tropical = np.full(len(trees), allometry.equation == eq.TROPICAL)
    if not allometry.is_chosen and _is_tropical(trees, place):
        job.read_as(
            f"Most stems of {layer.name} are of tropical genera, so its broadleaves are weighed as such."
        )
        tropical = trees["group"] != CONIFER
    trees = _with_heights(trees, tropical, _curve_region(allometry.region, place), job)
    return with_densities(trees.with_columns(tropical=tropical), tropical, allometry, job)


def with_densities(trees: Trees, wanted: np.ndarray, allometry: Allometry, job: Job) -> Trees:
    """A stem's own density comes first; then the user's table, WOOD_DENSITY, our tables, and the others' mean."""
    density = trees["wood_density"].copy()
    lacking, sources = wanted & np.isnan(density), Counter[str]()
    if not lacking.any():
        return trees
    names, name_of = np.unique(trees["species"][lacking], return_inverse=True)
    found = [_density_of(name, allometry) for name in names]
    density[lacking] = np.array([value for value, _ in found])[name_of]
    for (_, source), count in zip(found, np.bincount(name_of)):
        sources[source or "the mean of the others"] += count
    unknown = [name or "no name" for name, (_, source) in zip(names, found) if not source]
    if np.isnan(density[wanted]).all():
        raise CrownwiseError(
            f"No wood density is known for {listing(unknown)}. Give Latin names, a field wood_density, a "
            "SPECIES_TABLE of densities, or WOOD_DENSITY for all trees."
        )
    guessed = wanted & np.isnan(density)
    density[guessed] = np.nanmean(density[wanted])
    shares = "; ".join(f"{count:,} from {source}" for source, count in sources.most_common())
    rest = f" These have none of their own: {listing(unknown)}." if unknown else ""
    (job.warn if guessed.sum() > wanted.sum() / 4 else job.read_as)(
        f"Wood densities of stems: {shares}.{rest}"
    )
    return trees.with_columns(wood_density=density)


def _density_of(name: str, allometry: Allometry) -> tuple[float, str]:
    if allometry.species and (own := allometry.species.density_of(name)):
        return own, allometry.species.name
    if allometry.wood_density:
        return allometry.wood_density, "WOOD_DENSITY"
    density, level = wood_density(identify(name))
    return density, level and f"the published figure for the {level}"


def _with_heights(trees: Trees, tropical: np.ndarray, region: str, job: Job) -> Trees:
    dbh, height = trees.measured_dbh, np.where(trees["h_src"] == FROM_CURVE, np.nan, trees.height)
    lacking = np.isnan(height) & np.isfinite(dbh)
    sample = (height > BREAST_HEIGHT) & np.isfinite(dbh) & (trees["is_live"] == 1)
    if lacking.any() and sample.sum() >= MIN_SAMPLE:
        curve = fitted_heights(dbh, height, sample, trees["species"], trees["plot"])
        span = f"{dbh[sample].min():.0f} to {dbh[sample].max():.0f} cm"
        source = f"a curve through the {sample.sum():,} measured, of {span}"
    elif (lacking := lacking & tropical).any():
        curve, source = tropical_heights(dbh, region), f"the curve for {region} of {FELDPAUSCH}"
    else:
        return trees
    job.read_as(f"The heights of {lacking.sum():,} stems come from {source}.")
    height = np.where(lacking, curve.round(2), height)
    sources = np.where(lacking, FROM_CURVE, np.where(np.isnan(height), "", GIVEN))
    return trees.with_columns(height_m=height, h_src=sources)


def _is_tropical(trees: Trees, place: tuple[float, float] | None) -> bool:
    if place and abs(place[1]) > _TROPICS_END:
        return False
    votes: Counter[bool | None] = Counter(
        map(is_temperate, trees["species"][np.isfinite(trees.measured_dbh)])
    )
    return votes[False] > votes[True] and votes[False] > 0.2 * len(trees)


def _curve_region(region: str, place: tuple[float, float] | None) -> str:
    if region in _CURVE_OF_REGION or not place:
        return _CURVE_OF_REGION.get(region, "all tropics")
    longitude, latitude = place
    if -82 < longitude < -30 and latitude < 13:
        return "South America"
    if -20 < longitude < 55:
        return "Africa"
    if 112 < longitude < 155 and latitude < -10.5:
        return "northern Australia"
    return "South-east Asia" if 90 < longitude < 155 else "all tropics"


def _longitude_and_latitude(layer: Layer) -> tuple[float, float] | None:
    if not layer.crs or layer.geometry != "point" or spatial_reference(layer.crs).IsLocal():
        return None
    x, y = np.reshape(layer.bounds, (2, 2)).mean(axis=0)
    try:
        longitude, latitude = transform(np.array(x), np.array(y), layer.crs, "EPSG:4326")
    except CrownwiseError:
        return None
    return float(longitude), float(latitude)
