"""The detector: candidates, their selection, and the fitting of its energy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...accuracy.rules import Rule
from ...crowns.measuring import to_trees
from ...crowns.treetops import GrowingWindow
from ...data.fields import Field
from ...data.scene import Detection, Scene
from ...filters.maxima import on_rim
from ...io.source import Source
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..method import FittedMethod, Method
from ..training_plots import TrainingPlot, TrainingSet
from .annealing import AnnealedState, anneal, candidate_keys, temperatures
from .candidates import CandidateTops, find_candidates
from .declaration import DIRECTIONS, PRESETS, SCHEDULES, Sigmoid, Sigmoids, StochasticSelectionSettings
from .energy import Energy
from .estimation import Pool, fit_sigmoids, fit_unsupervised, sample_pool

# A choice passes from neighbour to neighbour, but dies out within this many of the largest radii.
_INFLUENCE_RADII = 4
_SAMPLE_SCENES, _SAMPLE_METRES = 16, 100.0
# With fewer, a fit would mostly echo the accidents of a few crowns.
_MIN_CANDIDATES = 50


class StochasticSelection(Method[StochasticSelectionSettings, CandidateTops]):
    prepared_by = ("window_share", "smoothing", "min_height", "canopy_floor", "max_radius")
    cost = 600.0

    @property
    def extra_fields(self) -> Sequence[Field]:
        return (Field("disc_r_m", alias="Radius of the crown's disc (m)"),)

    @property
    def sigmoids(self) -> Sigmoids:
        return self._keeping_given(PRESETS[self.settings.preset])

    def margin(self, cell: float) -> float:
        s = self.settings
        return _INFLUENCE_RADII * s.max_radius + GrowingWindow(0, s.window_share).reach(s.smoothing, cell)

    def prepare(self, scene: Scene) -> CandidateTops:
        return find_candidates(scene, self.settings)

    def detect(self, candidates: CandidateTops, crowns: bool = True) -> Detection:
        scene, surface, basins = candidates
        state = self.select(candidates, self.sigmoids)
        trees = state.trees
        rows, cols = basins.rows[trees], basins.cols[trees]
        score = -state.tree_energy[trees] / self.settings.data_weight
        radius = (state.radius[trees] * scene.cell).round(3)
        found = Detection(rows, cols, score, columns={"disc_r_m": radius})
        if not crowns:
            return found
        label_of = np.zeros(len(state.owner), np.int32)
        label_of[trees] = np.arange(len(trees)) + 1
        labels = label_of[state.owner][basins.basin_of_cell]
        bases = np.append(np.float32(0), self.settings.crown_base * surface[rows, cols])
        labels[surface < bases[labels]] = 0
        return replace(found, labels=labels)

    def select(self, candidates: CandidateTops, sigmoids: Sigmoids) -> AnnealedState:
        s, scene, basins = self.settings, candidates.scene, candidates.basins
        min_radius, max_radius = s.min_radius / scene.cell, s.max_radius / scene.cell
        energy = Energy(sigmoids, s.data_weight, s.symmetry_weight, min_radius, max_radius)
        keys = candidate_keys(basins.rows + scene.window.row, basins.cols + scene.window.col, s.seed)
        expected = (s.expected_density or 0) * np.count_nonzero(scene.allowed) * scene.cell**2 / 10_000
        return anneal(basins, energy, temperatures(SCHEDULES[s.schedule]), keys, expected)

    def adapted(self, source: Source, job: Job) -> StochasticSelection:
        cell = self.cell_for(source.grid.cell)
        self._check_radii(cell, job)
        if not self.settings.self_fit:
            return self
        if all(None not in pair for pair in self._given):
            job.info("Every midpoint and width is set, so SELF_FIT has nothing to fit.")
            return self
        samples = [self.prepare(s) for s in source.at(cell).sample_scenes(_SAMPLE_SCENES, _SAMPLE_METRES)]
        usable = [~on_rim(scene.valid, basins.rows, basins.cols) for scene, _, basins in samples]
        if self._too_few(usable, job):
            return self.with_params(self_fit=False)

        def select(sigmoids: Sigmoids, part: Job) -> list[np.ndarray]:
            task = partial(self.select, sigmoids=self._keeping_given(sigmoids))
            states = run_tasks(task, samples, part.local())
            return [np.isin(np.arange(len(state.radius)), state.trees) for state in states]

        pools = list(map(self._pool, samples, usable))
        fitted = self._with_fitted(*fit_unsupervised(pools, select, self.sigmoids, job), job)
        job.info(f"Fitted to {sum(map(np.count_nonzero, usable)):,} candidates. {fitted.summary}")
        return fitted

    def fit(self, training_set: TrainingSet, job: Job) -> FittedMethod:
        # With `self_fit`, the user asks for the energy that `adapted` finds with no reference.
        if not training_set.has_trees or self.settings.self_fit:
            return FittedMethod(self)
        pools, truths, usable = zip(*run_tasks(self._label, training_set.plots, job.local()))
        if self._too_few(usable, job):
            return FittedMethod(self)
        if "preset" in training_set.fixed:
            job.warn(
                "The energy is fitted to the reference trees, so the preset serves only for a feature that "
                "cannot be fitted. To hold a midpoint or a width, give it in SETTINGS."
            )
        fitted = self._with_fitted(*fit_sigmoids(pools, truths, self.sigmoids), job)
        return FittedMethod(fitted, notes=[f"The energy was fitted to the reference trees. {fitted.summary}"])

    @property
    def summary(self) -> str:
        parts = (
            f"{name.replace('_', ' ')} {midpoint:.2f} ({abs(width):.2f})"
            for name, (midpoint, width) in self.sigmoids._asdict().items()
        )
        return f"Midpoints (and widths): {', '.join(parts)}."

    @property
    def _given(self) -> list[tuple[float | None, float | None]]:
        """The midpoint and width of each sigmoid in the settings."""
        s = self.settings
        return [
            (s.asymmetry_midpoint, s.asymmetry_width),
            (s.area_ratio_midpoint, s.area_ratio_width),
            (s.overlap_midpoint, s.overlap_width),
        ]

    def _keeping_given(self, sigmoids: Sigmoids) -> Sigmoids:
        """The sigmoids, except for those numbers that the settings give."""
        merged = [
            Sigmoid(other.midpoint if midpoint is None else midpoint, direction * abs(width or other.width))
            for (midpoint, width), other, direction in zip(self._given, sigmoids, DIRECTIONS)
        ]
        return Sigmoids(*merged)

    def _with_fitted(self, sigmoids: Sigmoids, unfitted: Sequence[str], job: Job) -> StochasticSelection:
        if unfitted:
            job.warn(
                f"The samples were too few or showed no trend, so these were not fitted: {listing(unfitted)}."
            )
        rounded = Sigmoids(*(Sigmoid(round(midpoint, 4), round(width, 4)) for midpoint, width in sigmoids))
        asymmetry, area_ratio, overlap = self._keeping_given(rounded)
        return self.with_params(
            asymmetry_midpoint=asymmetry.midpoint,
            asymmetry_width=abs(asymmetry.width),
            area_ratio_midpoint=area_ratio.midpoint,
            area_ratio_width=abs(area_ratio.width),
            overlap_midpoint=overlap.midpoint,
            overlap_width=abs(overlap.width),
        )

    def _label(self, plot: TrainingPlot) -> tuple[Pool, np.ndarray, np.ndarray]:
        """A plot's samples, which candidates are reference trees, and of which that is known."""
        scene = plot.scene(self.cell_for(plot.source.grid.cell), 3 * self.settings.max_radius)
        candidates, reference = self.prepare(scene), plot.reference
        true, usable = np.zeros((2, candidates.basins.size), bool)
        if reference:
            # A candidate has no crown of its own yet, so it is matched by where its top lies.
            if reference.rule.needs_crowns:
                rule = Rule("top_inside", canopy_share=reference.rule.canopy_share)
                reference = replace(reference, rule=rule)
            tops, which = to_trees(Detection(candidates.basins.rows, candidates.basins.cols), scene)
            matched = reference.match(tops)
            true[which[matched.detected]] = True
            usable[which] = matched.false_positive | true[which]
        return self._pool(candidates, usable), true, usable

    def _pool(self, candidates: CandidateTops, usable: np.ndarray) -> Pool:
        rng = np.random.default_rng([self.settings.seed, candidates.basins.size])
        return sample_pool(candidates.basins, usable, self.settings.max_radius / candidates.scene.cell, rng)

    def _too_few(self, usable: Sequence[np.ndarray], job: Job) -> bool:
        count = sum(map(np.count_nonzero, usable))
        if count < _MIN_CANDIDATES:
            job.warn(
                f"Too few candidate tops to fit from ({count}; it takes {_MIN_CANDIDATES}), "
                f"so the preset {self.settings.preset} is used as it is."
            )
        return count < _MIN_CANDIDATES

    def _check_radii(self, cell: float, job: Job) -> None:
        s = self.settings
        if s.min_radius >= s.max_radius:
            raise CrownwiseError(
                f"MIN_RADIUS ({s.min_radius:g} m) must be less than MAX_RADIUS ({s.max_radius:g} m)."
            )
        if s.max_radius < 3 * cell:
            raise CrownwiseError(
                f"Cells of {cell:g} m are too coarse to show the shape of crowns of up to {s.max_radius:g} m in "
                "radius. Use a finer canopy height model, raise MAX_RADIUS, or use localmaxima."
            )
        if cell > 1:
            job.warn(
                f"Cells of {cell:g} m show little of a crown's shape. This method is made for about 0.5 m."
            )
