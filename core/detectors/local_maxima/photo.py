"""Local maxima in a photo: the surface to search, and what is estimated once from the whole picture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from ...crowns.watershed import grow_crowns
from ...data.scene import Detection, Scene
from ...filters.maxima import find_maxima
from ...filters.smoothing import gaussian_reach, smooth
from ...imagery.foliage import FoliageLevels, foliage_reach
from ...io.source import Source
from ...runtime.job import Job
from .declaration import LocalMaximaSettings

_FOLIAGE_SETTINGS = tuple(field.name for field in fields(FoliageLevels))
# The settings that `surface` depends on.
SURFACE_SETTINGS = (*_FOLIAGE_SETTINGS, "min_height")

_SAMPLES, _SAMPLE_CELLS = 16, 200
# Crown scales are sought among these blurs, in cells.
_BLURS = 2 ** (np.arange(9) / 2)
# The smoothing as a share of the crown scale, and the window and largest radius in smoothings.
_SMOOTHING, _WINDOW, _RADIUS = 0.75, 3.0, 5.0
# A share of a blur half as wide keeps small crowns from melting into large ones.
_DETAIL = 0.3
_CROWN_EDGE = 0.3
# A top must stand this far above a wider blur, which nothing on an even sward does.
_RELIEF, _WIDER = 0.05, 2.0
# Crowns lean in a photo, so a cell counts as tall if a tenth of those within about 2 m are.
_LEAN, _TALL_GAIN = 2.0, 10.0
_MOST_SMOOTHING = 4.0
_NO_FOLIAGE = FoliageLevels("auto", 0.0, 0.0, 1.0)


def estimate(source: Source, settings: LocalMaximaSettings, job: Job) -> dict[str, Any]:
    """Values for the settings that were left empty. `source` is in working cells."""
    if None not in settings.to_dict().values():
        return {}
    scenes = source.sample_scenes(_SAMPLES, _SAMPLE_CELLS * source.grid.cell)
    job.check()
    found = estimate_from(scenes, settings)
    if found["index"] == "brightness":
        job.warn(
            "With no vegetation index, trees are told from the ground by brightness and texture alone, "
            "which is unreliable. Give a colour photo or a MASK, or train a detector."
        )
    job.info(
        f"Foliage is told by {found['index']} beyond {found['threshold']:.3g}. Tops are sought with a smoothing "
        f"of {found['smoothing']:.2g} m, in a window of {found['window']:.2g} m."
    )
    return found


def estimate_from(scenes: Sequence[Scene], settings: LocalMaximaSettings) -> dict[str, Any]:
    given = {
        name: value for name, value in settings.to_dict().items() if value is not None and name != "index"
    }
    foliage = FoliageLevels.from_scenes(scenes, settings.index, settings.threshold) if scenes else _NO_FOLIAGE
    found: dict[str, Any] = {**asdict(foliage), **given}
    if "smoothing" not in found:
        found["smoothing"] = min(
            _SMOOTHING * _crown_scale(scenes, replace(settings, **found)), _MOST_SMOOTHING
        )
    scale = max(found["smoothing"], scenes[0].cell if scenes else 0.0)
    return {"window": min(_WINDOW * scale, 60.0), "max_radius": min(_RADIUS * scale, 50.0), **found}


def _crown_scale(scenes: Sequence[Scene], settings: LocalMaximaSettings) -> float:
    """The blur, in metres, that takes most away from the surface. It is about half a crown's radius."""
    energy = np.zeros(len(_BLURS) - 1)
    for scene in scenes:
        likeness = surface(scene, settings)
        blurred = [smooth(likeness, scene.valid, blur) for blur in _BLURS]
        energy += [np.square(fine - coarse).sum(dtype=float) for fine, coarse in zip(blurred, blurred[1:])]
    if not energy.any():
        return 1.0
    # A weighted mean moves smoothly with the photo, where the highest of a broad peak would jump.
    weights = (energy / energy.max()) ** 6
    return scenes[0].cell * float(np.exp(np.average(np.log(_BLURS[:-1]), weights=weights)))


def surface(scene: Scene, settings: LocalMaximaSettings) -> np.ndarray:
    """The likeness to foliage, less what the heights show to be lower than a tree."""
    likeness = FoliageLevels(
        settings.index, settings.threshold, settings.crown_index, settings.crown_texture
    ).likeness(scene)
    if scene.peaks is not None:
        tall = smooth(~(scene.peaks < settings.min_height), scene.valid, _LEAN / scene.cell)
        likeness *= np.minimum(_TALL_GAIN * tall, 1)
    return likeness


def margin(settings: LocalMaximaSettings, cell: float) -> float:
    blurs = gaussian_reach(_WIDER * max(settings.smoothing / cell, 1))
    reach = max(foliage_reach(cell), gaussian_reach(_LEAN / cell) * cell)
    return 3 * settings.max_radius + settings.window / 2 + (blurs + 1) * cell + reach


def detect(scene: Scene, likeness: np.ndarray, settings: LocalMaximaSettings, crowns: bool) -> Detection:
    s, blur = settings, settings.smoothing / scene.cell
    detail, broad, wider = (smooth(likeness, scene.valid, b) for b in (blur / 2, blur, _WIDER * max(blur, 1)))
    blend = broad + np.float32(_DETAIL) * (detail - broad)
    radius = np.full(blend.shape, s.window / (2 * scene.cell), np.float32)
    rows, cols = find_maxima(blend, scene.allowed & (blend > s.min_likeness), radius)
    distinct = blend[rows, cols] - wider[rows, cols] > _RELIEF
    rows, cols = rows[distinct], cols[distinct]
    if not crowns:
        return Detection(rows, cols)
    eligible = scene.allowed & (detail > min(_CROWN_EDGE, s.min_likeness))
    eligible[rows, cols] = True
    floor = s.crown_base * blend[rows, cols]
    labels = grow_crowns(blend, eligible, rows, cols, s.max_radius / scene.cell, floor, 0.002)
    return Detection(rows, cols, labels=labels)
