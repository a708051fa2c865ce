"""The detector: a mask, one smoothing scale, hill-climbing segments, and outlines along rays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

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
from ..training_plots import TrainingSet
from .declaration import RegenerationSettings
from .rays import cast_rays, clip_to_outlines, diameters, ray_directions, without_spikes
from .segmentation import FALLBACK_SIGMA, TRUNCATE, ScaleCurve, climb, count_maxima, find_tops, smooth_in_mask

_SAMPLE_SCENES, _SAMPLE_CELLS = 8, 256
# A crown is found reliably from this many cells across; the largest must span twice as many.
_MIN_CROWN_CELLS = 5
_COARSE_FOR_SEEDLINGS = 0.1


class IndexImages(NamedTuple):
    """A scene with the band in which tops are sought, the one for outlines, and the values that the mask thresholds."""

    scene: Scene
    band: np.ndarray
    outline_band: np.ndarray
    mask_values: np.ndarray


class Regeneration(Method[RegenerationSettings, IndexImages]):
    """`learned` is None, or `Clusters` that take the place of the mask's index.

    `curve` is kept where the smoothing was estimated from it.
    """

    learned: Clusters | None
    prepared_by = ("band", "outline_band", "mask_index")
    cost = 120.0
    curve: ScaleCurve | None = None

    @property
    def has_cell_outlines(self) -> bool:
        return self.settings.partition

    @property
    def mask_shows_crowns(self) -> bool:
        return self.settings.masking == "given"

    def margin(self, cell: float) -> float:
        return 1.5 * self.settings.max_diameter + (gaussian_reach(self._sigma(cell), TRUNCATE) + 4) * cell

    def prepare(self, scene: Scene) -> IndexImages:
        names = self._indices(tuple(scene.bands))
        computed = {name: compute_index(name, scene.bands) for name in set(names.values())}
        band, outline_band, index = (computed[names[setting]] for setting in self.prepared_by)
        mask_values = index if self.learned is None else self.learned.tree_shares(scene.bands)
        return IndexImages(scene, band, np.where(scene.valid, outline_band, np.float32("nan")), mask_values)

    def mask(self, images: IndexImages) -> np.ndarray:
        allowed, threshold = images.scene.allowed, self.settings.threshold
        if self.settings.masking == "given" or threshold is None:
            return allowed
        return dilate(without_specks(images.scene.valid & (images.mask_values > threshold))) & allowed

    def detect(self, images: IndexImages, crowns: bool = True) -> Detection:
        s, scene, mask = self.settings, images.scene, self.mask(images)
        surface = smooth_in_mask(images.band, mask, self._sigma(scene.cell))
        rows, cols = find_tops(surface, mask)
        segments, directions = climb(surface, mask, rows, cols), ray_directions(s.rays)
        reach = scene.grid.cells_in(s.max_diameter / 2)
        radii = cast_rays(images.outline_band, segments, rows, cols, directions, reach)
        radii = without_spikes(radii) if s.remove_spikes else radii
        rings = scene.cell * radii[..., None] * directions
        diameter = diameters(rings)

        kept = diameter >= s.min_diameter
        labels = outlines = None
        if crowns and s.partition:
            renumbered = np.append(0, kept * kept.cumsum()).astype(np.int32)
            labels = renumbered[clip_to_outlines(segments, rows, cols, radii)]
        rows, cols, diameter = rows[kept], cols[kept], diameter[kept]
        if crowns and not s.partition:
            apexes = np.column_stack(scene.grid.centre(rows, cols))
            outlines = Shapes.from_rings(apexes[:, None] + rings[kept])
        estimated = s.estimate_height and scene.heights is None
        heights = np.maximum(s.height_slope * diameter + s.height_intercept, 0) if estimated else None
        return Detection(rows, cols, surface[rows, cols], labels, outlines, heights, {"crown_d_m": diameter})

    def adapted(self, source: Source, job: Job) -> Regeneration:
        source = source.at(self.cell_for(source.grid.cell))
        self._check(source, job)
        masking = "given" if self._mask_is_given(source) else self.settings.masking
        method = self.with_params(masking=masking, **self._indices(source.raster.bands))
        samples = method.samples(source)
        if masking == "given":
            job.info(f"Seeking crowns in {method.settings.band}, wherever MASK allows.")
        else:
            method = method._with_threshold(samples, job)
        if self.settings.smoothing is None:
            method = method._with_smoothing(method.scale_curve(samples, job), source.grid.cell, job)
        return method

    def samples(self, source: Source) -> list[IndexImages]:
        """The parts of the photo that estimates are made on. `source` is in working cells."""
        # A given mask shows the crowns whose scale is sought, rather than clipping the area.
        masked = self.settings.masking == "given"
        scenes = source.sample_scenes(_SAMPLE_SCENES, _SAMPLE_CELLS * source.grid.cell, masked=masked)
        return [self.prepare(scene) for scene in scenes]

    def scale_curve(self, samples: Sequence[IndexImages], job: Job) -> ScaleCurve:
        return count_maxima([(sample.band, self.mask(sample)) for sample in samples], job)

    def unused_settings(self, source: Source) -> dict[str, tuple[str, ...]]:
        unused = {} if self.settings.estimate_height else super().unused_settings(source)
        if self._mask_is_given(source):
            unused["With MASK as the conifer mask"] = ("threshold", "mask_index")
        elif self.learned:
            unused["With a mask of learned colours"] = ("mask_index",)
        if source.chm or not self.settings.estimate_height:
            unused["Where heights are not estimated"] = ("height_slope", "height_intercept")
        return unused

    def fit(self, training_set: TrainingSet, job: Job) -> FittedMethod:
        from .fitting import crown_settings, fit_colour_clusters

        if not training_set.has_trees:
            return FittedMethod(self)
        native = training_set.source.grid.cell
        fitted = crown_settings(training_set.plots, self.settings, self.cell_for(native))
        method = self.with_params(**{name: fitted[name] for name in fitted.keys() - training_set.fixed})
        clusters = fit_colour_clusters(training_set.plots, method.cell_for(native), training_set.seed, job)
        note = f"The mask comes from {len(clusters.centres)} clusters of colour, labelled by the reference trees."
        return FittedMethod(method.with_params(clusters), notes=[note])

    @classmethod
    def from_dict(cls, saved: JsonField) -> Clusters | None:
        return None if saved.missing else Clusters.from_dict(saved)

    def _mask_is_given(self, source: Source) -> bool:
        if self.settings.masking == "auto":
            return source.mask is not None and self.settings.threshold is None
        return self.settings.masking == "given"

    def _with_threshold(self, samples: Sequence[IndexImages], job: Job) -> Regeneration:
        s = self.settings
        values = np.concatenate([np.empty(0), *(each.mask_values[each.scene.valid] for each in samples)])
        threshold = self._estimate_threshold(values, job) if s.threshold is None else s.threshold
        test = f"{'the learned share of trees' if self.learned else s.mask_index} exceeds {threshold:.3g}"
        job.info(f"Seeking crowns in {s.band}, where {test}.")
        if not (values > threshold).any():
            job.warn(
                f"The conifer mask is empty: there is no sampled pixel where {test}. "
                "If there are trees, lower THRESHOLD or give a MASK from treemask."
            )
        return self._with_estimates(replace(s, threshold=threshold))

    def _with_smoothing(self, curve: ScaleCurve, cell: float, job: Job) -> Regeneration:
        if curve.knee is None:
            job.warn(
                f"The count of maxima shows no bend, so the smoothing is {FALLBACK_SIGMA:g} cells by default. "
                "Set SMOOTHING if crowns come out split or merged."
            )
        job.info(f"Smoothing by {curve.sigma * cell:.3g} m ({curve.sigma:g} cells).")
        method = self._with_estimates(replace(self.settings, smoothing=curve.sigma * cell))
        method.curve = curve
        return method

    def _with_estimates(self, settings: RegenerationSettings) -> Regeneration:
        """Unlike `with_params`, it does not hold the values to the limits that are set for users."""
        return Regeneration(self.detector, self.kind, settings, self.learned)

    def _estimate_threshold(self, mask_values: np.ndarray, job: Job) -> float:
        index = self.settings.mask_index
        if self.learned:
            return MAJORITY
        if "nir" not in INDICES[index].bands:
            job.warn(
                "Without near-infrared, green grass and moss pass for conifers. If the ground is green, "
                "make a MASK with treemask and EXAMPLES, or train a detector."
            )
        return index_threshold(index, mask_values, green_ground=True)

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
        if s.max_diameter < 2 * _MIN_CROWN_CELLS * cell:
            raise CrownwiseError(
                f"Cells of {cell:.3g} m are too coarse for crowns of up to {s.max_diameter:g} m: a crown must "
                f"be {_MIN_CROWN_CELLS} cells wide to be found. "
                "Use a finer photo, or raise MAX_DIAMETER for larger trees."
            )
        if s.max_diameter > 2 * limits.MAX_CROWN_RADIUS_CELLS * cell:
            raise CrownwiseError(
                f"A crown radius of {s.max_diameter / 2 / cell:.0f} cells is over the limit of "
                f"{limits.MAX_CROWN_RADIUS_CELLS}. Lower MAX_DIAMETER, or raise WORKING_CELL."
            )
        if cell > _COARSE_FOR_SEEDLINGS and self.learned is None:
            job.warn(
                f"In cells of {cell:.3g} m, crowns under {_MIN_CROWN_CELLS * cell:.2g} m wide are often missed."
            )
        if s.estimate_height and not source.chm:
            job.info(
                f"Heights are not measured, but estimated as {s.height_slope:.3g} × crown diameter "
                f"{s.height_intercept:+.2f} m. That suits only trees like those it was fitted to."
            )
