"""Template matching from end to end: correlate, score, and resolve conflicts."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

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
from .annealing import Objective
from .candidates import Candidates, find_candidates, refined_radii
from .conditions import CONDITION_SETTINGS, Conditions, find_conditions, sample_scenes
from .conflicts import Regions, resolve
from .declaration import TemplateMatchingSettings
from .features import Canvas, feature_names, ring_width
from .judge import Judge, blend
from .library import Family, Recipe, radius_series
from .library_cache import library_for
from .light import Direction, Light

if TYPE_CHECKING:
    from ..training_set import TrainingSet

# Radii in cells. The smallest mask has nine cells, and the work of rendering grows with the fourth power.
_SMALLEST_RADIUS, _LEAST_LARGEST_RADIUS, _MOST_RADIUS = 1.5, 3.0, 30.0
# Standard errors taken off a correlation, since small masks fit anything by chance.
_DOUBT = 2.0


class Matches(NamedTuple):
    """A scene's candidates. `canvas` is kept only where diameters are to be refined."""

    scene: Scene
    found: Candidates
    canvas: Canvas | None


class TemplateMatching(Method[TemplateMatchingSettings, Matches]):
    """`learned` is a `Judge`, or None to go by the correlation.

    `conditions` stay out of the settings, so that a model looks for the sun anew in each photo.
    """

    learned: Judge | None
    prepared_by = (
        *CONDITION_SETTINGS, "min_radius", "max_radius", "radius_precision", "crown_shapes", "renderer",
        "diffuse_light", "library_samples", "library_similarity", "band", "min_correlation", "refine_diameter", "seed",
    )  # fmt: skip
    cost = 1000.0
    conditions: Conditions | None = None

    def with_params(self, learned: Any = None, **settings: Any) -> TemplateMatching:
        other = super().with_params(learned, **settings)
        before, after = self.settings.to_dict(), other.settings.to_dict()
        if any(before[name] != after[name] for name in CONDITION_SETTINGS):
            other.conditions = None
        return other

    def cell_for(self, native: float) -> float:
        return max(super().cell_for(native), self.settings.max_radius / _MOST_RADIUS)

    def adapted(self, source: Source, job: Job) -> TemplateMatching:
        source = source.at(self.cell_for(source.grid.cell))
        self._check(source, job)
        adapted = self.with_params(band=self.band(source.raster.bands))
        if self.learned is None and self.settings.min_greenness is None:
            adapted = adapted.with_params(min_greenness=_least_greenness(source))
        cell = source.grid.cell
        adapted.conditions = find_conditions(source, self.settings, self.recipe(cell), job.part(0, 0.5))
        views = adapted.conditions.views
        sizes = list(run_tasks(partial(_library_size, adapted, cell), views, job.part(0.5, 1).local()))
        job.info(f"Matching {max(sizes)} templates against {adapted.settings.band}, in {len(views)} zone(s).")
        return adapted

    def fit(self, training_set: TrainingSet, job: Job) -> FittedMethod:
        from .fitting import fit_to_trees

        return fit_to_trees(self, training_set, job) if training_set.has_trees else FittedMethod(self)

    def needs_search(self, training_set: TrainingSet) -> bool:
        return not training_set.has_trees

    @property
    def has_cell_outlines(self) -> bool:
        return False

    @property
    def needs_heights(self) -> bool:
        return self.learned is not None and self.learned.needs_heights

    @property
    def seen(self) -> Conditions:
        """The conditions of the photo to which the method is adapted."""
        if self.conditions is None:
            raise CrownwiseError("Template matching does not know the sun yet. Adapt it to the photo first.")
        return self.conditions

    def band(self, bands: Collection[str]) -> str:
        """The band or index that templates are matched against."""
        if self.settings.band == "auto":
            return next((name for name in ("nir", "green") if name in bands), "brightness")
        return choose_index(self.settings.band, bands)

    def recipe(self, cell: float, view: Direction | None = None) -> Recipe:
        s, sun = self.settings, self.conditions.sun if self.conditions else Direction()
        smallest = min(max(s.min_radius, _SMALLEST_RADIUS * cell), s.max_radius)
        return Recipe(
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

    def library(self, cell: float, view: Direction) -> list[Family]:
        return library_for(self.recipe(cell, view))

    def margin(self, cell: float) -> float:
        # From a crown to one that overtops it, across that one's region, to its rivals, their windows, and the fill.
        reach = self._reach(cell)
        return (2 * reach + sum(Regions.for_reach(reach)) + 3 * self.rim(cell)) * cell

    def rim(self, cell: float) -> int:
        """The most cells from an apex that matching and measuring read."""
        return self._reach(cell) + ring_width(self.settings.max_radius / cell)

    def canvas(self, scene: Scene) -> Canvas:
        return Canvas.of(scene, self.band(scene.bands), self.rim(scene.cell))

    def prepare(self, scene: Scene) -> Matches:
        canvas, cell, least = self.canvas(scene), scene.cell, self.settings.min_correlation
        parts = [
            find_candidates(canvas, self.library(cell, view), self.seen.sun, cell, scene.valid, zone, least)
            for view, zone in self.seen.view.zones(scene.grid, scene.valid)
        ]
        found = Candidates.join(parts)
        found = found.take(scene.allowed[found.rows, found.cols])
        return Matches(scene, found, canvas if self.settings.refine_diameter else None)

    def detect(self, prepared: Matches, crowns: bool = True) -> Detection:
        probability = self.probability(prepared.found)
        return self.drawn(prepared, probability, self.choose(prepared, probability))

    def probability(self, found: Candidates) -> np.ndarray:
        """The chance that each candidate is a tree. Untrained, its correlation if it is green and contrasty enough."""
        s, features = self.settings, found.features
        if self.learned:
            return blend(self.learned.opinions(found), s.screen_share)
        plausible = features["contrast"] >= s.min_contrast * features["level"]
        if s.min_greenness is not None:
            plausible &= features["greenness"] >= s.min_greenness
        return np.where(plausible, found.discounted(_DOUBT), 0).round(4)

    def choose(self, prepared: Matches, probability: np.ndarray) -> np.ndarray:
        """The indices of the candidates that become trees."""
        s, (scene, found, _) = self.settings, prepared
        likely = np.flatnonzero((probability >= s.min_probability) & (probability > 0))
        if s.objective == "additive":
            objective, worth = Objective(True, s.overlap_penalty), probability[likely] ** s.emphasis
        else:
            weights = s.overlap_weight, s.probability_weight, s.cover_weight
            objective, worth = Objective(False, *weights), probability[likely]
        regions = Regions.for_reach(self._reach(scene.cell))
        return likely[resolve(found.take(likely), worth, objective, regions, scene.window[:2], s.seed)]

    def drawn(self, prepared: Matches, probability: np.ndarray, chosen: np.ndarray) -> Detection:
        scene, trees = prepared.scene, prepared.found.take(chosen)
        radius = trees.radius
        if prepared.canvas is not None:
            for view, zone in self.seen.view.zones(scene.grid, scene.valid):
                own = zone[trees.rows, trees.cols]
                radius[own] = refined_radii(prepared.canvas, self.library(scene.cell, view), trees.take(own))
        outlines = trees.outlines(scene.grid, radius / trees.radius)
        return Detection(
            trees.rows, trees.cols, probability[chosen], outlines=outlines, columns={"crown_d_m": 2 * radius}
        )

    def to_dict(self) -> Any:
        return self.learned and self.learned.to_dict()

    @classmethod
    def from_dict(cls, entry: JsonField) -> Judge | None:
        return None if entry.missing else Judge.from_dict(entry)

    def _reach(self, cell: float) -> int:
        return max(self.recipe(cell).reach(self.conditions.steepest if self.conditions else 0.0), 1)

    def _check(self, source: Source, job: Job) -> None:
        smallest, largest, cell = self.settings.min_radius, self.settings.max_radius, source.grid.cell
        if smallest > largest:
            raise CrownwiseError(
                f"MIN_RADIUS ({smallest:g} m) is larger than MAX_RADIUS ({largest:g} m). Swap them."
            )
        if largest < _LEAST_LARGEST_RADIUS * cell:
            raise CrownwiseError(
                f"Cells of {cell:.3g} m are too coarse for crowns of up to {largest:g} m radius, which need cells of "
                f"{largest / _LEAST_LARGEST_RADIUS:.2g} m or less. Use a finer photo or a lower WORKING_CELL, "
                "or raise MAX_RADIUS if the crowns are larger."
            )
        if smallest < _SMALLEST_RADIUS * cell:
            job.warn(
                f"Cells of {cell:.3g} m are too coarse for crowns under {_SMALLEST_RADIUS * cell:.2g} m radius, "
                "so those are not sought."
            )
        possible = feature_names(source.raster.bands, source.chm is not None)
        if self.learned and (lacking := self.learned.features.difference(possible)):
            raise CrownwiseError(
                f"The model needs features that this input cannot give: {listing(sorted(lacking))}. "
                "Give the bands and the CHM that it was trained with."
            )


def _library_size(method: TemplateMatching, cell: float, view: Direction) -> int:
    return sum(len(family.values) for family in method.library(cell, view))


def _least_greenness(source: Source) -> float | None:
    """None for a photo whose bands give no vegetation index."""
    scenes = sample_scenes(source)
    if not scenes or choose_index("auto", source.raster.bands) == "brightness":
        return None
    return FoliageLevels.from_scenes(scenes, "auto").threshold
