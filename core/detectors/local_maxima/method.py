"""Local maxima in a canopy height model, or in a photo, whose scale and colours are first estimated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...crowns.treetops import GrowingWindow
from ...crowns.watershed import grow_crowns
from ...data.scene import Detection, Scene
from ...filters.maxima import find_maxima
from ...filters.smoothing import gaussian_reach, smooth
from ...imagery.foliage import FoliageLevels, foliage_reach
from ...io.source import Source
from ...runtime.job import Job
from ..method import Method
from .declaration import LocalMaximaSettings

# A scene, and the unsmoothed surface that is searched in it.
Prepared = tuple[Scene, np.ndarray]
_SAMPLES, _SAMPLE_CELLS = 16, 200
# Crown scales are sought among these blurs, in cells.
_BLURS = 2 ** (np.arange(9) / 2)
# The smoothing as a share of the crown scale, and the window and largest radius as multiples of the smoothing.
_SMOOTHING_SHARE, _WINDOW_RATIO, _RADIUS_RATIO = 0.75, 3.0, 5.0
# A share of a blur half as wide keeps small crowns from melting into large ones.
_DETAIL_SHARE = 0.3
# A crown takes in no cell of a lower likeness.
_CROWN_EDGE = 0.3
# A top must stand this far above a wider blur, which nothing on an even sward does.
_MIN_RELIEF, _WIDER = 0.05, 2.0
# Crowns lean in a photo, so a cell counts as tall if a tenth of those within about 2 m are.
_LEAN_M, _TALL_GAIN = 2.0, 10.0
# In metres. The first holds for estimates, and the others are the limits of the settings.
_MAX_SMOOTHING, _MAX_WINDOW, _MAX_RADIUS = 4.0, 60.0, 50.0


class LocalMaxima(Method[LocalMaximaSettings, Prepared]):
    prepared_by = ("index", "threshold", "crown_index", "crown_texture", "min_height")

    def adapted(self, source: Source, job: Job) -> LocalMaxima:
        if self.kind == "chm" or None not in self.settings.to_dict().values():
            return self
        source = source.at(self.cell_for(source.grid.cell))
        return self.with_params(**_estimate_settings(source, self.settings, job).to_dict())

    def margin(self, cell: float) -> float:
        s = self.settings
        if self.kind == "photo":
            return _photo_margin(s, cell)
        return 3 * s.max_radius + GrowingWindow(s.window, s.window_growth).reach(s.smoothing, cell)

    def prepare(self, scene: Scene) -> Prepared:
        return scene, scene.canopy if self.kind == "chm" else crown_likeness(scene, self.settings)

    def detect(self, prepared: Prepared, crowns: bool = True) -> Detection:
        s = self.settings
        scene, values = prepared
        if self.kind == "photo":
            return _detect_in_photo(scene, values, s, crowns)
        surface = smooth(values, scene.valid, s.smoothing / scene.cell)
        eligible = scene.allowed & (surface >= s.min_height) & (surface > 0)
        window = GrowingWindow(s.window, s.window_growth)
        rows, cols, offsets = window.find_tops(values, surface, eligible, scene.cell)
        if not crowns:
            return Detection(rows, cols, offsets=offsets)
        summits = surface[rows, cols]
        floor = np.maximum(s.crown_base * summits, summits - s.crown_depth)
        labels = grow_crowns(surface, eligible, rows, cols, s.max_radius / scene.cell, floor)
        return Detection(rows, cols, labels=labels, offsets=offsets)


def _estimate_settings(source: Source, given: LocalMaximaSettings, job: Job) -> LocalMaximaSettings:
    """The settings, with those that were left empty found from the photo. `source` is in working cells."""
    scenes = source.sample_scenes(_SAMPLES, _SAMPLE_CELLS * source.grid.cell)
    job.check()
    if scenes:
        levels = FoliageLevels.from_scenes(scenes, given.index, given.threshold)
    else:
        levels = FoliageLevels(given.index, 0.0, 0.0, 1.0)
    s = _fill(replace(given, index=levels.index), **asdict(levels))
    if s.smoothing is None:
        s = replace(s, smoothing=min(_SMOOTHING_SHARE * _crown_scale(scenes, s), _MAX_SMOOTHING))
    scale = max(s.smoothing, source.grid.cell)
    window, max_radius = min(_WINDOW_RATIO * scale, _MAX_WINDOW), min(_RADIUS_RATIO * scale, _MAX_RADIUS)
    s = _fill(s, window=window, max_radius=max_radius)
    if s.index == "brightness":
        job.warn(
            "With no vegetation index, trees are told from the ground by brightness and texture alone, "
            "which is unreliable. Give a colour photo or a MASK, or train a detector."
        )
    job.info(
        f"Foliage is told by {s.index} beyond {s.threshold:.3g}. Tops are sought with a smoothing "
        f"of {s.smoothing:.2g} m, in a window of {s.window:.2g} m."
    )
    return s


def _fill(settings: LocalMaximaSettings, **estimates: Any) -> LocalMaximaSettings:
    """The settings with each estimate in place, unless a value was given."""
    given = settings.to_dict()
    return replace(settings, **{name: value for name, value in estimates.items() if given[name] is None})


def _crown_scale(scenes: Sequence[Scene], settings: LocalMaximaSettings) -> float:
    """The blur, in metres, that takes most away from the surface. It is about half a crown's radius."""
    energy = np.zeros(len(_BLURS) - 1)
    for scene in scenes:
        likeness = crown_likeness(scene, settings)
        blurred = [smooth(likeness, scene.valid, blur) for blur in _BLURS]
        energy += [np.square(fine - coarse).sum(dtype=float) for fine, coarse in zip(blurred, blurred[1:])]
    if not energy.any():
        return 1.0
    # A weighted mean moves smoothly with the photo, where the highest of a broad peak would jump.
    weights = (energy / energy.max()) ** 6
    return scenes[0].cell * float(np.exp(np.average(np.log(_BLURS[:-1]), weights=weights)))


def crown_likeness(scene: Scene, settings: LocalMaximaSettings) -> np.ndarray:
    """The likeness to foliage, less what the heights show to be lower than a tree."""
    levels = FoliageLevels(settings.index, settings.threshold, settings.crown_index, settings.crown_texture)
    likeness = levels.likeness(scene)
    if scene.peaks is not None:
        tall = smooth(~(scene.peaks < settings.min_height), scene.valid, _LEAN_M / scene.cell)
        likeness *= np.minimum(_TALL_GAIN * tall, 1)
    return likeness


def _photo_margin(settings: LocalMaximaSettings, cell: float) -> float:
    blurs = gaussian_reach(_WIDER * max(settings.smoothing / cell, 1))
    reach = max(foliage_reach(cell), gaussian_reach(_LEAN_M / cell) * cell)
    return 3 * settings.max_radius + settings.window / 2 + (blurs + 1) * cell + reach


def _detect_in_photo(
    scene: Scene, likeness: np.ndarray, settings: LocalMaximaSettings, crowns: bool
) -> Detection:
    s, blur = settings, settings.smoothing / scene.cell
    detail, broad, wider = (smooth(likeness, scene.valid, b) for b in (blur / 2, blur, _WIDER * max(blur, 1)))
    blend = broad + np.float32(_DETAIL_SHARE) * (detail - broad)
    radius = np.full(blend.shape, s.window / (2 * scene.cell), np.float32)
    rows, cols = find_maxima(blend, scene.allowed & (blend > s.min_likeness), radius)
    distinct = blend[rows, cols] - wider[rows, cols] > _MIN_RELIEF
    rows, cols = rows[distinct], cols[distinct]
    if not crowns:
        return Detection(rows, cols)
    eligible = scene.allowed & (detail > min(_CROWN_EDGE, s.min_likeness))
    eligible[rows, cols] = True
    floor = s.crown_base * blend[rows, cols]
    labels = grow_crowns(blend, eligible, rows, cols, s.max_radius / scene.cell, floor, 0.002)
    return Detection(rows, cols, labels=labels)
