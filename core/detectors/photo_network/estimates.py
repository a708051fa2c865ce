"""What the network finds out from samples of a photo: its scale, its threshold, and whether to trust itself."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...data.scene import Scene
from ...io.source import Source
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from .familiarity import PATCH, features
from .inputs import usual_cell
from .model import PhotoModel
from .weights import shipped_familiarity

_WINDOWS, _WINDOW_CELLS = 24, 192
# How many cells should span a typical crown, and how few may before the usual cells are too large.
_CELLS_ACROSS, _MIN_ACROSS = 19.0, 10.5
_NEAR_ENOUGH, _MAX_UPSAMPLING = 1.1, 3.0
# At the right scale, larger cells find less clear crown. Only parts of crowns were seen if they find this much more.
_COARSER_GAIN = 1.2
# Smaller cells always find more, in shrubs and branches. They find other trees only with this much more.
_FINER_GAIN = 4.0
# Crowns of fewer pixels may be a sensor's noise, so they are no reason for smaller cells.
_MIN_PIXELS = 9.0
# Less clear crown than this share of the ground, or fewer clear crowns than this, say nothing of the scale.
_MIN_CLEAR_COVER, _MIN_CLEAR_CROWNS = 0.004, 1.5
# The threshold of a peak as a share of the typical one, and its limits. Where no crown is clear it is the upper.
_THRESHOLD_SHARE, _THRESHOLD_LIMITS = 0.56, (0.2, 0.34)
# Cells that were enlarged for large crowns weaken the peaks of the small ones among them by this factor.
_ENLARGED = 0.85
_PATCHES = 24
# A photo is unfamiliar beyond this distance, unless its typical peak is sure.
_UNFAMILIAR, _DOUBTFUL_PEAK, _SURE_PEAK = 1.1, 0.4, 0.72
# A share of the ground under clear crown, and metres.
_NO_CROWNS, _SHRUB_WIDTH = 0.0005, 1.2


class Peaks(NamedTuple):
    """The heights of the peaks in `area` m² of a photo, and the widths of their crowns in metres."""

    height: np.ndarray
    width: np.ndarray
    area: float

    @property
    def clearness(self) -> np.ndarray:
        """Weights by which the doubtful peaks, though they are many, count for little."""
        return self.height**3

    @property
    def clear_cover(self) -> float:
        return float((self.clearness * self.width**2).sum() / self.area) if self.area else 0.0

    @property
    def is_telling(self) -> bool:
        return self.clear_cover > _MIN_CLEAR_COVER and self.clearness.sum() > _MIN_CLEAR_CROWNS

    @property
    def typical_height(self) -> float:
        return float(np.average(self.height, weights=self.height**2))

    @property
    def typical_width(self) -> float:
        return float(np.exp(np.average(np.log(self.width), weights=self.clearness)))


def cell_for_crown_size(width: float, pixel: float) -> float:
    """The cell size in which the network best sees crowns of this width. All are in metres."""
    return _workable(width / _CELLS_ACROSS, pixel)


def cell_for_crowns(width: float, pixel: float) -> float:
    """As `cell_for_crown_size`, but in steps from the usual size, so that like photos get the very same cells.

    Smaller cells take longer and turn shrubs into trees, so they are kept for crowns that need them.
    """
    usual = usual_cell(pixel)
    steps = math.floor(2 * math.log2(width / (_CELLS_ACROSS * usual)))
    return _workable(usual * 2 ** ((steps + 1 if width < _MIN_ACROSS * usual else max(steps, 0)) / 2), pixel)


def _workable(cell: float, pixel: float) -> float:
    """Resampling blurs, so pixels of nearly the right size are kept."""
    if pixel / _NEAR_ENOUGH <= cell <= pixel * _NEAR_ENOUGH:
        return pixel
    return float(f"{max(cell, pixel / _MAX_UPSAMPLING):.2g}")


class PhotoSample:
    """Windows spread over a photo, which ignore its mask and its tiling. `model` must be `adapted`."""

    def __init__(self, model: PhotoModel, source: Source, job: Job) -> None:
        # As few views as of a vast photo will do for estimates.
        self._model = replace(model, area=math.inf)
        self._source, self._job = Source(source.raster), job.local().part(0, 0)
        self._usual = _workable(usual_cell(source.grid.cell), source.grid.cell)
        self._peaks: dict[float, Peaks] = {}

    def peaks(self, cell: float) -> Peaks:
        if cell not in self._peaks:
            scenes = self._scenes(cell)
            parts = [Peaks(np.zeros(0), np.zeros(0), 0.0), *run_tasks(self._peaks_of, scenes, self._job)]
            heights, widths, areas = zip(*parts)
            self._peaks[cell] = Peaks(np.concatenate(heights), np.concatenate(widths), sum(areas))
        return self._peaks[cell]

    def best_cell(self) -> float:
        pixel, cell = self._source.grid.cell, self._usual
        for coarser in (2 * self._usual, 4 * self._usual):
            if self._shows_more(coarser, cell, _COARSER_GAIN, _CELLS_ACROSS * coarser):
                cell = coarser
        for finer in (self._usual / 2, self._usual / 4, self._usual / 8):
            seen = self.peaks(cell)
            if finer < pixel / _NEAR_ENOUGH or (seen.is_telling and seen.typical_width >= _MIN_ACROSS * cell):
                break
            if self._shows_more(finer, cell, 1.0 if seen.is_telling else _FINER_GAIN, _MIN_PIXELS * pixel):
                cell = finer
        seen = self.peaks(cell)
        if not seen.is_telling or seen.typical_width < _MIN_PIXELS * pixel:
            return self._usual
        return cell_for_crowns(seen.typical_width, pixel)

    def threshold(self, cell: float) -> float:
        """The least probability of a tree. All peaks are weaker in a coarse or unfamiliar photo."""
        seen, (low, high) = self.peaks(cell), _THRESHOLD_LIMITS
        peak = min(max(_THRESHOLD_SHARE * seen.typical_height, low), high) if seen.is_telling else high
        peak *= _ENLARGED if cell > _NEAR_ENOUGH * self._usual else 1
        return round(float(self._model.probability(np.array([peak]))[0]), 2)

    def describe(self, cell: float) -> str:
        if not (seen := self.peaks(cell)).is_telling:
            return "Few crowns are clear."
        return f"A typical crown is {seen.typical_width:.2g} m wide; if those of your trees are not, give CROWN_SIZE."

    def warn_if_unfamiliar(self, cell: float) -> None:
        if doubt := self._doubt(cell):
            self._job.warn(
                f"{doubt} Look at the crowns before you rely on them. Check the photo's bands and the size of its "
                "pixels, give CROWN_SIZE, or draw a few dozen crowns for traindetector."
            )

    def _doubt(self, cell: float) -> str:
        name, seen = self._source.raster.name, self.peaks(cell)
        if not seen.area or (seen.is_telling and seen.typical_height > _SURE_PEAK):
            return ""
        if self.distance(cell) > _UNFAMILIAR:
            return f"{name} is unlike the photos that the network learned from."
        if seen.clear_cover < _NO_CROWNS:
            return f"The network sees hardly any crowns in {name}, which is wrong unless the land is open."
        if seen.is_telling and seen.typical_height < _DOUBTFUL_PEAK:
            return f"The network is unsure of most trees in {name}, so the count may be far off."
        if seen.is_telling and seen.typical_width < _SHRUB_WIDTH and cell < self._usual:
            return (
                f"The crowns in {name} are only {seen.typical_width:.2g} m wide, and may be shrubs or weeds."
            )
        return ""

    def distance(self, cell: float) -> float:
        """The median distance of its patches from those that the network learned from; see `Familiarity`."""
        scenes = self._source.at(cell).sample_scenes(_PATCHES, PATCH * cell)
        fullest = max((scene.valid.sum() for scene in scenes), default=0)
        scenes = [scene for scene in scenes if scene.valid.sum() > fullest / 2]
        found = list(run_tasks(self._features_of, scenes, self._job))
        return float(np.median(shipped_familiarity().distance(np.vstack(found)))) if found else 0.0

    def _scenes(self, cell: float) -> list[Scene]:
        """Cells larger than the usual ones see the same ground as those, so that the two can be compared."""
        source, finer = self._source.at(cell), self._source.raster.at(min(cell, self._usual))
        boxes = (
            finer.grid.cropped(window).bounds for window in finer.sample_windows(_WINDOWS, _WINDOW_CELLS)
        )
        return [scene for bounds in boxes if (scene := source.scene(source.grid.window(bounds)))]

    def _shows_more(self, cell: float, than: float, gain: float, min_width: float) -> bool:
        seen = self.peaks(cell)
        is_more = seen.clear_cover > gain * self.peaks(than).clear_cover
        return seen.is_telling and is_more and seen.typical_width > min_width

    def _peaks_of(self, scene: Scene) -> Peaks:
        centres = self._model.prepare(scene).centres
        return Peaks(
            centres.peak.astype(float), scene.cell * centres.widths, float(scene.valid.sum() * scene.cell**2)
        )

    def _features_of(self, scene: Scene) -> np.ndarray:
        padding = [(0, -side % PATCH) for side in scene.valid.shape]
        image, valid = np.pad(self._model.image(scene), [*padding, (0, 0)]), np.pad(scene.valid, padding)
        return features(self._model.network, image[None], valid[None])
