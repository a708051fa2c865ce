"""Template matching from end to end: render, correlate, classify, and resolve conflicts."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...data.scene import Detection, Scene
from ...imagery.foliage import FoliageLevels
from ...imagery.indices import choose_index
from ...io.source import Source
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ...runtime.json_fields import JsonField
from ...tiling.tiles import run_tasks
from ..method import FittedMethod, Method
from ..training_plots import TrainingSet
from .classify.candidate_classifier import CandidateClassifier
from .conflicts import Regions, resolve_conflicts
from .correlate.candidates import CandidateCrowns, find_candidates, refined_radii
from .correlate.features import PaddedImage, feature_names, ring_width
from .declaration import TemplateMatchingSettings
from .render.library import LibrarySpec, TemplateFamily, count_templates, library_for, radius_series
from .render.renderer import Light
from .render.views import Direction
from .sun_view import SUN_VIEW_SETTINGS, SunViewGeometry, find_geometry, sample_scenes

# The smallest mask has nine cells, and the work of rendering grows with the fourth power of the radius.
_MIN_RADIUS_CELLS, _MAX_RADIUS_CELLS = 1.5, 30.0
_MIN_LARGEST_RADIUS_CELLS = 3.0
# Taken off an untrained correlation, since small masks fit anything by chance.
_STANDARD_ERRORS = 2.0


class SceneCandidates(NamedTuple):
    """`image` is kept only where diameters are to be refined."""

    scene: Scene
    candidates: CandidateCrowns
    image: PaddedImage | None


class TemplateMatching(Method[TemplateMatchingSettings, SceneCandidates]):
    """With no `learned` classifier, the correlation is the score.

    The `geometry` stays out of the settings, so that a model looks for the sun anew in each photo.
    """

    learned: CandidateClassifier | None
    prepared_by = (
        *SUN_VIEW_SETTINGS, "min_radius", "max_radius", "radius_precision", "crown_shapes", "renderer",
        "diffuse_light", "library_samples", "library_similarity", "band", "min_correlation", "refine_diameter", "seed",
    )  # fmt: skip
    cost = 1000.0
    _geometry: SunViewGeometry | None = None

    def library(self, cell: float, view: Direction) -> list[TemplateFamily]:
        """Step 1: renders the templates for cells of this many metres."""
        return library_for(self.library_spec(cell, view))

    def prepare(self, scene: Scene) -> SceneCandidates:
        """Step 2: correlates the scene with the library of each zone."""
        image, cell, sun = self.padded_image(scene), scene.cell, self.geometry.sun
        min_correlation = self.settings.min_correlation
        parts = [
            find_candidates(image, self.library(cell, view), sun, scene.valid, zone, min_correlation)
            for view, zone in self.geometry.zones(scene)
        ]
        candidates = CandidateCrowns.join(parts)
        candidates = candidates.take(scene.allowed[candidates.rows, candidates.cols])
        return SceneCandidates(scene, candidates, image if self.settings.refine_diameter else None)

    def classify(self, candidates: CandidateCrowns) -> np.ndarray:
        """Step 3: the probability of a tree. Untrained, the correlation of those with enough green and contrast."""
        s, features = self.settings, candidates.features
        if self.learned:
            return self.learned.predict_proba(candidates).blend(s.screen_share)
        plausible = features["contrast"] >= s.min_contrast * features["level"]
        if s.min_greenness is not None:
            plausible &= features["greenness"] >= s.min_greenness
        return np.where(plausible, candidates.lower_bound(_STANDARD_ERRORS), 0).round(4)

    def resolve(self, prepared: SceneCandidates, probability: np.ndarray) -> np.ndarray:
        """Step 4: the indices of the candidates that become trees."""
        s, scene = self.settings, prepared.scene
        likely = np.flatnonzero((probability >= s.min_probability) & (probability > 0))
        score = probability[likely] ** s.emphasis if s.objective == "additive" else probability[likely]
        candidates, regions = prepared.candidates.take(likely), Regions.for_reach(self._reach(scene.cell))
        return likely[resolve_conflicts(candidates, score, s, regions, scene.window[:2])]

    def detect(self, prepared: SceneCandidates, crowns: bool = True) -> Detection:
        return self.detect_from(prepared, self.classify(prepared.candidates))

    def detect_from(self, prepared: SceneCandidates, probability: np.ndarray) -> Detection:
        """The trees, with their templates' outlines, among candidates that are already classified."""
        chosen = self.resolve(prepared, probability)
        scene, trees = prepared.scene, prepared.candidates.take(chosen)
        radius = trees.radius
        if prepared.image is not None:
            for view, zone in self.geometry.zones(scene):
                own = zone[trees.rows, trees.cols]
                radius[own] = refined_radii(prepared.image, self.library(scene.cell, view), trees.take(own))
        outlines = trees.outlines(scene.grid, radius / trees.radius)
        return Detection(
            trees.rows, trees.cols, probability[chosen], outlines=outlines, columns={"crown_d_m": 2 * radius}
        )

    def adapted(self, source: Source, job: Job) -> TemplateMatching:
        source = source.at(self.cell_for(source.grid.cell))
        self._check(source, job)
        method, cell = self.with_params(band=self._band(source.raster.bands)), source.grid.cell
        if self.learned is None and self.settings.min_greenness is None:
            method = method.with_params(min_greenness=_vegetation_threshold(source))
        method._geometry = find_geometry(source, self.settings, self.library_spec(cell), job.part(0, 0.5))
        views = method.geometry.views
        libraries = run_tasks(partial(method.library, cell), views, job.part(0.5, 1).local())
        count = max(map(count_templates, libraries))
        job.info(f"Matching {count} templates against {method.settings.band}, in {len(views)} zone(s).")
        return method

    def fit(self, training_set: TrainingSet, job: Job) -> FittedMethod:
        from .fitting import fit_to_trees

        return fit_to_trees(self, training_set, job) if training_set.has_trees else FittedMethod(self)

    def needs_search(self, training_set: TrainingSet) -> bool:
        return not training_set.has_trees

    def unused_settings(self, source: Source) -> dict[str, tuple[str, ...]]:
        s = self.settings
        unused: dict[str, tuple[str, ...]] = {}
        if self.learned:
            unused["Once trained"] = ("min_contrast", "min_greenness")
        else:
            unused["Without a trained classifier"] = ("neighbours", "screen_share")
        if s.objective == "additive":
            unused["With the additive OBJECTIVE"] = ("overlap_weight", "probability_weight", "cover_weight")
        else:
            unused["With the published OBJECTIVE"] = ("overlap_penalty", "emphasis")
        if not s.view_zenith:
            unused["With a VIEW_ZENITH of 0"] = ("view_azimuth",)
        if s.flying_height is None:
            unused["Without a camera"] = ("zone_width",)
        return {**unused, **super().unused_settings(source)}

    def with_params(self, learned: Any = None, **settings: Any) -> TemplateMatching:
        other = super().with_params(learned, **settings)
        before, after = self.settings.to_dict(), other.settings.to_dict()
        if any(before[name] != after[name] for name in SUN_VIEW_SETTINGS):
            other._geometry = None
        return other

    @property
    def geometry(self) -> SunViewGeometry:
        """The sun and the view of the photo to which the method is adapted."""
        if self._geometry is None:
            raise CrownwiseError("Template matching does not know the sun yet. Adapt it to the photo first.")
        return self._geometry

    @property
    def has_cell_outlines(self) -> bool:
        return False

    @property
    def needs_heights(self) -> bool:
        return self.learned is not None and self.learned.needs_heights

    def cell_for(self, native: float) -> float:
        return max(super().cell_for(native), self.settings.max_radius / _MAX_RADIUS_CELLS)

    def margin(self, cell: float) -> float:
        # From a crown to one that holds it, across that one's region, to its competitors, their windows, and the fill.
        reach = self._reach(cell)
        return (2 * reach + sum(Regions.for_reach(reach)) + 3 * self.padding(cell)) * cell

    def padding(self, cell: float) -> int:
        """How many cells from an apex the correlation and the features read."""
        return self._reach(cell) + ring_width(self.settings.max_radius / cell)

    def padded_image(self, scene: Scene) -> PaddedImage:
        return PaddedImage.from_scene(scene, self._band(scene.bands), self.padding(scene.cell))

    def library_spec(self, cell: float, view: Direction | None = None) -> LibrarySpec:
        s, sun = self.settings, self._geometry.sun if self._geometry else Direction()
        smallest = min(max(s.min_radius, _MIN_RADIUS_CELLS * cell), s.max_radius)
        return LibrarySpec(
            cell,
            Light(sun, s.diffuse_light),
            view or Direction(),
            radius_series(smallest, s.max_radius, s.radius_precision, cell),
            s.crown_shapes,
            s.renderer,
            s.library_samples,
            s.library_similarity,
            s.seed,
        )

    @classmethod
    def from_dict(cls, saved: JsonField) -> CandidateClassifier | None:
        return None if saved.missing else CandidateClassifier.from_dict(saved)

    def _band(self, bands: Collection[str]) -> str:
        """The band or index that templates are matched against."""
        if self.settings.band == "auto":
            return next((name for name in ("nir", "green") if name in bands), "brightness")
        return choose_index(self.settings.band, bands)

    def _reach(self, cell: float) -> int:
        return max(self.library_spec(cell).reach(self._geometry.max_zenith if self._geometry else 0.0), 1)

    def _check(self, source: Source, job: Job) -> None:
        smallest, largest, cell = self.settings.min_radius, self.settings.max_radius, source.grid.cell
        if smallest > largest:
            raise CrownwiseError(
                f"MIN_RADIUS ({smallest:g} m) is larger than MAX_RADIUS ({largest:g} m). Swap them."
            )
        if largest < _MIN_LARGEST_RADIUS_CELLS * cell:
            raise CrownwiseError(
                f"Cells of {cell:.3g} m are too coarse for crowns of up to {largest:g} m radius, which need cells of "
                f"{largest / _MIN_LARGEST_RADIUS_CELLS:.2g} m or less. Use a finer photo or a lower WORKING_CELL, "
                "or raise MAX_RADIUS if the crowns are larger."
            )
        if smallest < _MIN_RADIUS_CELLS * cell:
            job.warn(
                f"Cells of {cell:.3g} m are too coarse for crowns under {_MIN_RADIUS_CELLS * cell:.2g} m radius, "
                "so those are not sought."
            )
        possible = feature_names(source.raster.bands, source.chm is not None)
        if self.learned and (lacking := self.learned.features.difference(possible)):
            raise CrownwiseError(
                f"The model needs features that this input cannot give: {listing(sorted(lacking))}. "
                "Give the bands and the CHM that it was trained with."
            )


def _vegetation_threshold(source: Source) -> float | None:
    """None for a photo whose bands give no vegetation index."""
    scenes = sample_scenes(source)
    if not scenes or choose_index("auto", source.raster.bands) == "brightness":
        return None
    return FoliageLevels.from_scenes(scenes, "auto").threshold
