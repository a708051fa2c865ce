"""Finds adaptive peaks, and draws their crowns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...crowns.watershed import grow_crowns
from ...data.scene import Detection, Scene
from ...filters.smoothing import gaussian_reach, smooth
from ...geometry.shapes import Shapes
from ...imagery.indices import compute_index
from ...io.source import Source
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ..method import Method
from .circles import discs, eliminate, highest_in_discs, rings, search_circles, weigh
from .declaration import AdaptivePeaksSettings
from .layers import Layers

_RANGE_PERCENTILES = (2, 98)
# The kernel reaches this many cells, or as far as the largest circle if that is more.
_LEAST_PAD = 16
_MOST_RADIUS_CELLS = 100
_PHOTO_SEGMENT_BLUR_CELLS = 1.0


class AdaptivePeaks(Method[AdaptivePeaksSettings, Layers]):
    prepared_by = (
        *("index", "index_low", "index_high"),
        *("edge_layer", "edge_low", "edge_high"),
        *("strip_width", "max_radius"),
    )
    cost = 55.0

    def adapted(self, source: Source, job: Job) -> AdaptivePeaks:
        ends = {layer: (f"{layer}_low", f"{layer}_high") for layer in ("index", "edge")}
        given = self.settings.to_dict()
        if self.kind == "chm" or all(given[name] is not None for name in sum(ends.values(), ())):
            return self
        scenes = source.at(self.cell_for(source.grid.cell)).sample_scenes(16, 80)
        found: dict[str, float] = {}
        for layer, names in ends.items():
            values = [self._unscaled(layer, scene)[scene.valid] for scene in scenes] or [np.arange(2.0)]
            low, high = np.percentile(np.concatenate(values), _RANGE_PERCENTILES).round(5).tolist()
            found.update(zip(names, (low, max(high, low + 1e-3))))
        return self.with_params(**{name: value for name, value in found.items() if given[name] is None})

    @property
    def has_cell_outlines(self) -> bool:
        return self.settings.crowns == "segments"

    def margin(self, cell: float) -> float:
        s, largest = self.settings, self._largest(cell)
        tops = (3 * largest + max(largest, _LEAST_PAD) + 2) * cell + s.strip_width
        segments = 3 * s.crown_radius + gaussian_reach(_PHOTO_SEGMENT_BLUR_CELLS) * cell
        return tops + (segments if s.crowns == "segments" else 0)

    def prepare(self, scene: Scene) -> Layers:
        if self.kind == "chm":
            index = edge = scene.canopy
        else:
            index, edge = self._scaled("index", scene), self._scaled("edge", scene)
        largest = self._largest(scene.cell)
        half_strip = min(max(int(self.settings.strip_width / scene.cell / 2), 1), largest)
        return Layers.of(scene, index, edge, half_strip, max(largest, _LEAST_PAD))

    def detect(self, layers: Layers, crowns: bool = True) -> Detection:
        s, cell, width = self.settings, layers.scene.cell, layers.layout.width
        valley, peak = layers.curvatures(s.sigma, s.kernel == "published")
        least = max(s.min_value, s.min_height) if self.kind == "chm" else s.min_value
        is_candidate = (valley < s.max_valley) & (layers.centres > least)

        largest = self._largest(cell)
        smallest = min(max(round(s.min_radius / cell), 1), largest)
        radii, strengths = search_circles(
            is_candidate, valley, *self._stop_rule(layers), *rings(largest, width),
            smallest, s.radius_bonus * cell, s.min_boundary,
        )  # fmt: skip
        quality = weigh(strengths, peak, layers.index, s.boundary_weight, s.peak_weight, s.value_weight)
        disc = discs(largest, width, self.kind == "chm")
        tops = eliminate(radii, quality, *disc)

        heights = None if layers.peaks is None else highest_in_discs(tops, radii, layers.peaks, *disc)
        found = Detection(*layers.layout.locate(tops), score=quality[tops], heights=heights)
        if not crowns:
            return found
        if s.crowns == "segments":
            return replace(found, labels=self._segments(layers, found.rows, found.cols))
        x, y = layers.scene.grid.centre(found.rows, found.cols)
        return replace(found, outlines=Shapes.circles(x, y, (radii[tops] + 0.5) * cell, corners=32))

    def _stop_rule(self, layers: Layers) -> tuple[np.ndarray, np.ndarray]:
        """A layer, and for each centre the value of it below which a ring triggers the stop."""
        s = self.settings
        if self.kind == "chm":
            return layers.smoothed, layers.index - np.float32(s.stop_drop)
        barrier = np.where(layers.index < s.stop_index, np.float32(-np.inf), layers.smoothed)
        return barrier, np.full(len(barrier), s.stop_shadow, np.float32)

    def _segments(self, layers: Layers, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        s, scene = self.settings, layers.scene
        if self.kind == "chm":
            surface = layers.layout.image(layers.smoothed)
            eligible, step = scene.allowed & (scene.canopy >= s.min_height), 0.01
        else:
            surface = smooth(layers.layout.image(layers.index), scene.valid, _PHOTO_SEGMENT_BLUR_CELLS)
            eligible, step = scene.allowed, 0.002
        floors = s.crown_base * surface[rows, cols]
        return grow_crowns(surface, eligible, rows, cols, s.crown_radius / scene.cell, floors, step)

    def _largest(self, cell: float) -> int:
        cells = max(round(self.settings.max_radius / cell), 1)
        if cells > _MOST_RADIUS_CELLS:
            raise CrownwiseError(
                f"The largest circle has a radius of {cells} cells, over the limit of {_MOST_RADIUS_CELLS}. "
                "Lower MAX_RADIUS, or raise WORKING_CELL until a crown spans four to seven cells."
            )
        return cells

    def _unscaled(self, layer: str, scene: Scene) -> np.ndarray:
        name = self.settings.edge_layer if layer == "edge" else "index"
        return compute_index(self.settings.index if name == "index" else name, scene.bands)

    def _scaled(self, layer: str, scene: Scene) -> np.ndarray:
        s = self.settings
        low, high = (s.index_low, s.index_high) if layer == "index" else (s.edge_low, s.edge_high)
        low = low or 0.0
        span = (1.0 if high is None else high) - low
        if span < 1e-6:
            raise CrownwiseError(
                f"{layer.upper()}_HIGH must be above {layer.upper()}_LOW. Clear both, or swap them."
            )
        return (self._unscaled(layer, scene) - low) / span
