"""Finds adaptive peaks, and draws their crowns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...crowns.watershed import grow_crowns
from ...data.scene import Detection, Scene
from ...filters.smoothing import gaussian_reach, smooth
from ...geometry.shapes import Shapes
from ...imagery.indices import compute_index
from ...io.source import Source
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ..method import Method
from .circles import discs, eliminate, highest_in_discs, rings, search_circles, weighted_score
from .declaration import AdaptivePeaksSettings
from .surfaces import MIN_SIGMA_CELLS, Surfaces

_RANGE_PERCENTILES = (2, 98)
_SAMPLES, _SAMPLE_METRES = 16, 80
# The kernel reaches this many cells, or as far as the largest circle if that is more.
_MIN_PAD = 16
_MAX_RADIUS_CELLS = 100
_PHOTO_SEGMENT_BLUR_CELLS = 1.0


class AdaptivePeaks(Method[AdaptivePeaksSettings, Surfaces]):
    prepared_by = (
        *("index", "index_low", "index_high"),
        *("edge_layer", "edge_low", "edge_high"),
        *("strip_width", "max_radius"),
    )
    cost = 55.0

    def adapted(self, source: Source, job: Job) -> AdaptivePeaks:
        cell = self.cell_for(source.grid.cell)
        self._log_clamps(cell, job)
        s = self.settings
        if self.kind == "chm" or None not in (s.index_low, s.index_high, s.edge_low, s.edge_high):
            return self
        scenes = source.at(cell).sample_scenes(_SAMPLES, _SAMPLE_METRES)
        index_low, index_high = _value_range(scenes, s.index, s.index_low, s.index_high)
        edge_low, edge_high = _value_range(scenes, self._edge_index, s.edge_low, s.edge_high)
        return self.with_params(
            index_low=index_low, index_high=index_high, edge_low=edge_low, edge_high=edge_high
        )

    @property
    def has_cell_outlines(self) -> bool:
        return self.settings.crowns == "segments"

    def margin(self, cell: float) -> float:
        s, max_radius = self.settings, self._max_radius(cell)
        tops = (3 * max_radius + max(max_radius, _MIN_PAD) + 2) * cell + s.strip_width
        segments = 3 * s.crown_radius + gaussian_reach(_PHOTO_SEGMENT_BLUR_CELLS) * cell
        return tops + (segments if s.crowns == "segments" else 0)

    def prepare(self, scene: Scene) -> Surfaces:
        s = self.settings
        if self.kind == "chm":
            index = edge = scene.canopy
        else:
            index = _rescale(compute_index(s.index, scene.bands), s.index_low, s.index_high, "INDEX")
            edge = _rescale(compute_index(self._edge_index, scene.bands), s.edge_low, s.edge_high, "EDGE")
        pad = max(self._max_radius(scene.cell), _MIN_PAD)
        return Surfaces.from_scene(scene, index, edge, self._half_strip(scene.cell), pad)

    def detect(self, surfaces: Surfaces, crowns: bool = True) -> Detection:
        s, cell, width = self.settings, surfaces.scene.cell, surfaces.layout.width
        valley, peak = surfaces.curvatures(s.sigma, s.kernel == "published")
        min_value = max(s.min_value, s.min_height) if self.kind == "chm" else s.min_value
        is_candidate = (valley < s.max_valley) & (surfaces.allowed_index > min_value)

        max_radius = self._max_radius(cell)
        radii, strengths = search_circles(
            is_candidate, valley, *self._stop_rule(surfaces), *rings(max_radius, width),
            self._min_radius(cell), s.radius_bonus * cell, s.min_boundary,
        )  # fmt: skip
        scores = weighted_score(
            strengths, peak, surfaces.index, s.boundary_weight, s.peak_weight, s.value_weight
        )
        disc = discs(max_radius, width, self.kind == "chm")
        tops = eliminate(radii, scores, *disc)

        heights = None if surfaces.heights is None else highest_in_discs(tops, radii, surfaces.heights, *disc)
        found = Detection(*surfaces.layout.locate(tops), score=scores[tops], heights=heights)
        if not crowns:
            return found
        if s.crowns == "segments":
            return replace(found, labels=self._segments(surfaces, found.rows, found.cols))
        x, y = surfaces.scene.grid.centre(found.rows, found.cols)
        return replace(found, outlines=Shapes.circles(x, y, (radii[tops] + 0.5) * cell, corners=32))

    def _stop_rule(self, surfaces: Surfaces) -> tuple[np.ndarray, np.ndarray]:
        """A layer, and for each centre the value of it below which a ring triggers the stop."""
        s = self.settings
        if self.kind == "chm":
            return surfaces.smoothed, surfaces.index - np.float32(s.stop_drop)
        barrier = np.where(surfaces.index < s.stop_index, np.float32(-np.inf), surfaces.smoothed)
        return barrier, np.full(len(barrier), s.stop_shadow, np.float32)

    def _segments(self, surfaces: Surfaces, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        s, scene = self.settings, surfaces.scene
        if self.kind == "chm":
            surface = surfaces.layout.image(surfaces.smoothed)
            eligible, step = scene.allowed & (scene.canopy >= s.min_height), 0.01
        else:
            surface = smooth(surfaces.layout.image(surfaces.index), scene.valid, _PHOTO_SEGMENT_BLUR_CELLS)
            eligible, step = scene.allowed, 0.002
        floors = s.crown_base * surface[rows, cols]
        return grow_crowns(surface, eligible, rows, cols, s.crown_radius / scene.cell, floors, step)

    def _max_radius(self, cell: float) -> int:
        cells = max(round(self.settings.max_radius / cell), 1)
        if cells > _MAX_RADIUS_CELLS:
            raise CrownwiseError(
                f"The largest circle has a radius of {cells} cells, over the limit of {_MAX_RADIUS_CELLS}. "
                "Lower MAX_RADIUS, or raise WORKING_CELL until a crown spans four to seven cells."
            )
        return cells

    def _min_radius(self, cell: float) -> int:
        return min(max(round(self.settings.min_radius / cell), 1), self._max_radius(cell))

    def _half_strip(self, cell: float) -> int:
        return min(max(int(self.settings.strip_width / cell / 2), 1), self._max_radius(cell))

    def _log_clamps(self, cell: float, job: Job) -> None:
        """Names each size that is changed by more than rounding to whole cells."""
        s, used = self.settings, []
        if s.sigma / cell < MIN_SIGMA_CELLS:
            used.append(f"SIGMA as {MIN_SIGMA_CELLS * cell:.3g} m")
        if self._min_radius(cell) != round(s.min_radius / cell):
            used.append(f"MIN_RADIUS as {self._min_radius(cell) * cell:.3g} m")
        if self._max_radius(cell) != round(s.max_radius / cell):
            used.append(f"MAX_RADIUS as {self._max_radius(cell) * cell:.3g} m")
        if self._half_strip(cell) < int(s.strip_width / cell / 2):
            used.append(f"STRIP_WIDTH as {(2 * self._half_strip(cell) + 1) * cell:.3g} m")
        if used:
            job.info(
                f"To fit cells of {cell:.3g} m and the largest circle, the search takes {listing(used)}."
            )

    @property
    def _edge_index(self) -> str:
        return self.settings.index if self.settings.edge_layer == "index" else self.settings.edge_layer


def _value_range(
    scenes: Sequence[Scene], index: str, low: float | None, high: float | None
) -> tuple[float, float]:
    """The low and high end of an index in the scenes, except where one is given."""
    values = [compute_index(index, scene.bands)[scene.valid] for scene in scenes] or [np.arange(2.0)]
    bottom, top = map(float, np.percentile(np.concatenate(values), _RANGE_PERCENTILES).round(5))
    return bottom if low is None else low, max(top, bottom + 1e-3) if high is None else high


def _rescale(values: np.ndarray, low: float | None, high: float | None, prefix: str) -> np.ndarray:
    low = low or 0.0
    span = (1.0 if high is None else high) - low
    if span < 1e-6:
        raise CrownwiseError(f"{prefix}_HIGH must be above {prefix}_LOW. Clear both, or swap them.")
    return (values - low) / span
