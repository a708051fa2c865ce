"""The detector: a mask, one smoothing scale, climbed segments, and outlines along rays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...data.scene import Detection, Scene
from ...filters.smoothing import gaussian_reach
from ...filters.thresholds import index_threshold
from ...geometry.shapes import Shapes
from ...imagery.clusters import Clusters
from ...imagery.index_names import INDICES
from ...imagery.indices import choose_index, compute_index
from ...imagery.masks import MAJORITY, dilate, without_specks
from ...io.source import Source
from ...runtime import limits
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...runtime.json_fields import JsonField
from ..method import FittedMethod, Method
from ..training_set import TrainingSet
from .climbing import SMOOTHING_SIGMAS, climb, find_summits, smooth_in_mask
from .declaration import RegenerationSettings
from .rays import cast_rays, clipped, diameters, ray_directions, without_spikes
from .scale import FALLBACK_SIGMA, ScaleCurve, count_maxima

_SAMPLE_SCENES, _SAMPLE_CELLS = 8, 256
# A crown is found reliably from this many cells across; the largest must span twice as many.
_LEAST_CELLS = 5
_COARSE_FOR_SEEDLINGS = 0.1


class Picture(NamedTuple):
    """A scene with the band in which tops are sought, the one for outlines, and what the mask is cut from."""

    scene: Scene
    band: np.ndarray
    edges: np.ndarray
    greenness: np.ndarray


class Regeneration(Method[RegenerationSettings, Picture]):
    """`learned` is None, or `Clusters` that take the place of the mask's index."""

    learned: Clusters | None
    prepared_by = ("band", "outline_band", "mask_index")
    cost = 120.0

    @property
    def has_cell_outlines(self) -> bool:
        return self.settings.partition

    def margin(self, cell: float) -> float:
        return (
            1.5 * self.settings.max_diameter
            + (gaussian_reach(self._sigma(cell), SMOOTHING_SIGMAS) + 4) * cell
        )

    def prepare(self, scene: Scene) -> Picture:
        names = self._indices(tuple(scene.bands))
        computed = {name: compute_index(name, scene.bands) for name in set(names.values())}
        band, edges, index = (computed[names[setting]] for setting in self.prepared_by)
        greenness = index if self.learned is None else self.learned.tree_shares(scene.bands)
        return Picture(scene, band, np.where(scene.valid, edges, np.float32("nan")), greenness)

    def mask(self, picture: Picture) -> np.ndarray:
        allowed, threshold = picture.scene.allowed, self.settings.threshold
        if self.settings.masking == "given" or threshold is None:
            return allowed
        return dilate(without_specks(picture.scene.valid & (picture.greenness > threshold))) & allowed

    def detect(self, picture: Picture, crowns: bool = True) -> Detection:
        s, scene, mask = self.settings, picture.scene, self.mask(picture)
        surface = smooth_in_mask(picture.band, mask, self._sigma(scene.cell))
        rows, cols = find_summits(surface, mask)
        segments, directions = climb(surface, mask, rows, cols), ray_directions(s.rays)
        radii = cast_rays(
            picture.edges, segments, rows, cols, directions, scene.grid.cells_in(s.max_diameter / 2)
        )
        radii = without_spikes(radii) if s.remove_spikes else radii
        rings = scene.cell * radii[..., None] * directions
        diameter = diameters(rings)

        kept = diameter >= s.min_diameter
        labels = outlines = None
        if crowns and s.partition:
            labels = np.append(0, kept * kept.cumsum()).astype(np.int32)[clipped(segments, rows, cols, radii)]
        rows, cols, diameter = rows[kept], cols[kept], diameter[kept]
        if crowns and not s.partition:
            outlines = Shapes.from_rings(
                np.column_stack(scene.grid.centre(rows, cols))[:, None] + rings[kept]
            )
        estimated = s.estimate_height and scene.heights is None
        heights = np.maximum(s.height_slope * diameter + s.height_intercept, 0) if estimated else None
        return Detection(rows, cols, surface[rows, cols], labels, outlines, heights, {"crown_d_m": diameter})

    def adapted(self, source: Source, job: Job) -> Regeneration:
        method, pictures = self.with_mask(source, job)
        if self.settings.smoothing is None:
            return method.with_scale(method.scale_curve(pictures, job), self.cell_for(source.grid.cell), job)
        return method

    def with_mask(self, source: Source, job: Job) -> tuple[Regeneration, list[Picture]]:
        """The method with its mask settled, and the samples of the photo that it was settled on."""
        source = source.at(self.cell_for(source.grid.cell))
        self._check(source, job)
        indices: dict[str, Any] = self._indices(source.raster.bands)
        s = replace(self.settings, **indices)
        if s.masking == "auto" and source.mask and s.threshold is None:
            s = replace(s, masking="given")
        # A given mask shows the crowns whose scale is sought, rather than clipping the area.
        scenes = source.sample_scenes(
            _SAMPLE_SCENES, _SAMPLE_CELLS * source.grid.cell, masked=s.masking == "given"
        )
        pictures = [self.prepare(scene) for scene in scenes]
        if s.masking == "given":
            job.info(f"Seeking crowns in {s.band}, wherever MASK allows.")
            return self._with(s), pictures
        greenness = np.concatenate([np.empty(0), *(p.greenness[p.scene.valid] for p in pictures)])
        threshold = self._threshold(s.mask_index, greenness, job) if s.threshold is None else s.threshold
        s = replace(s, threshold=threshold)
        test = f"{'the learned share of trees' if self.learned else s.mask_index} exceeds {threshold:.3g}"
        job.info(f"Seeking crowns in {s.band}, where {test}.")
        if not (greenness > threshold).any():
            job.warn(
                f"The conifer mask is empty: there is no sampled pixel where {test}. "
                "If there are trees, lower THRESHOLD or give a MASK from treemask."
            )
        return self._with(s), pictures

    def scale_curve(self, pictures: Sequence[Picture], job: Job) -> ScaleCurve:
        return count_maxima([(picture.band, self.mask(picture)) for picture in pictures], job)

    def with_scale(self, curve: ScaleCurve, cell: float, job: Job) -> Regeneration:
        """The method with the curve's smoothing, unless it has one already."""
        if self.settings.smoothing is not None:
            return self
        if curve.knee is None:
            job.warn(
                f"The count of maxima shows no bend, so the smoothing is {FALLBACK_SIGMA:g} cells by default. "
                "Set SMOOTHING if crowns come out split or merged."
            )
        job.info(f"Smoothing by {curve.sigma * cell:.3g} m ({curve.sigma:g} cells).")
        return self._with(replace(self.settings, smoothing=curve.sigma * cell))

    def fit(self, training_set: TrainingSet, job: Job) -> FittedMethod:
        from .fitting import crown_settings, learn_colours

        if not training_set.has_trees:
            return FittedMethod(self)
        native = training_set.source.grid.cell
        suiting = crown_settings([e.trees for e in training_set.plots], self.settings, self.cell_for(native))
        method = self.with_params(**{name: suiting[name] for name in suiting.keys() - training_set.fixed})
        clusters = learn_colours(training_set.plots, method.cell_for(native), training_set.seed, job)
        note = f"The mask comes from {len(clusters.centres)} clusters of colour, labelled by the reference trees."
        return FittedMethod(method.with_params(clusters), notes=[note])

    def to_dict(self) -> Any:
        return self.learned and self.learned.to_dict()

    @classmethod
    def from_dict(cls, entry: JsonField) -> Clusters | None:
        return None if entry.missing else Clusters.from_dict(entry)

    def _with(self, settings: RegenerationSettings) -> Regeneration:
        return Regeneration(self.detector, self.kind, settings, self.learned)

    def _threshold(self, index: str, greenness: np.ndarray, job: Job) -> float:
        if self.learned:
            return MAJORITY
        if "nir" not in INDICES[index].bands:
            job.warn(
                "Without near-infrared, green grass and moss pass for conifers. If the ground is green, "
                "make a MASK with treemask and EXAMPLES, or train a detector."
            )
        return index_threshold(index, greenness, green_ground=True)

    def _sigma(self, cell: float) -> float:
        return FALLBACK_SIGMA if self.settings.smoothing is None else self.settings.smoothing / cell

    def _indices(self, bands: Sequence[str]) -> dict[str, str]:
        """The settings that name an index, checked against the bands and with `auto` resolved."""
        given = self.settings.to_dict()
        names = {setting: choose_index(given[setting], bands) for setting in self.prepared_by}
        if self.settings.band == "auto" and names["band"] == "ndvi":
            # The ratio is level across a crown, while the difference peaks at its sunlit apex.
            names["band"] = "nir_minus_red"
        return names

    def _check(self, source: Source, job: Job) -> None:
        s, cell = self.settings, source.grid.cell
        if s.masking == "given" and not source.mask:
            raise CrownwiseError(
                "MASKING is set to given, but there is no MASK. Give one, or set it to auto."
            )
        if s.min_diameter >= s.max_diameter:
            raise CrownwiseError("MIN_DIAMETER must be less than MAX_DIAMETER.")
        if s.max_diameter < 2 * _LEAST_CELLS * cell:
            raise CrownwiseError(
                f"Cells of {cell:.3g} m are too coarse for crowns of up to {s.max_diameter:g} m: a crown must "
                f"be {_LEAST_CELLS} cells wide to be found. Use a finer photo, or raise MAX_DIAMETER for larger trees."
            )
        if s.max_diameter > 2 * limits.MAX_CROWN_RADIUS_CELLS * cell:
            raise CrownwiseError(
                f"A crown radius of {s.max_diameter / 2 / cell:.0f} cells is over the limit of "
                f"{limits.MAX_CROWN_RADIUS_CELLS}. Lower MAX_DIAMETER, or raise WORKING_CELL."
            )
        if cell > _COARSE_FOR_SEEDLINGS and self.learned is None:
            job.warn(
                f"In cells of {cell:.3g} m, crowns under {_LEAST_CELLS * cell:.2g} m wide are often missed."
            )
        if s.estimate_height and not source.chm:
            job.info(
                f"Heights are not measured, but estimated as {s.height_slope:.3g} × crown diameter "
                f"{s.height_intercept:+.2f} m. That suits only trees like those it was fitted to."
            )
