"""The detector: candidates, their selection, and the fitting of its energy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...accuracy.rules import Rule
from ...crowns.measuring import to_trees
from ...data.fields import Field
from ...data.scene import Detection, Scene
from ...filters.maxima import on_rim
from ...io.source import Source
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from ..method import FittedMethod, Method
from ..training_plots import TrainingPlot
from ..training_set import TrainingSet
from .annealing import Selection, anneal, candidate_keys, temperatures
from .candidates import CANDIDATE_SETTINGS, Candidates, candidate_reach, find_candidates
from .declaration import StochasticSelectionSettings
from .energy import Energy
from .estimation import LEAST_CANDIDATES, Pool, fit_sigmoids, fit_unsupervised, sample_pool
from .presets import DIRECTIONS, PRESETS, SCHEDULES, Sigmoid, Sigmoids

# A choice passes from neighbour to neighbour, but dies out within this many of the largest radii.
_INFLUENCE_RADII = 4
_SAMPLE_SCENES, _SAMPLE_METRES = 16, 100.0


class StochasticSelection(Method[StochasticSelectionSettings, Candidates]):
    prepared_by = CANDIDATE_SETTINGS
    cost = 600.0

    @property
    def extra_fields(self) -> Sequence[Field]:
        return (Field("disc_r_m", alias="Radius of the crown's disc (m)"),)

    @property
    def sigmoids(self) -> Sigmoids:
        """The preset's, except for those numbers that are given."""
        s, merged = self.settings, []
        given = (
            (s.asymmetry_midpoint, s.asymmetry_width),
            (s.area_ratio_midpoint, s.area_ratio_width),
            (s.overlap_midpoint, s.overlap_width),
        )
        for (midpoint, width), preset, direction in zip(given, PRESETS[s.preset], DIRECTIONS):
            merged.append(
                Sigmoid(
                    preset.midpoint if midpoint is None else midpoint, direction * abs(width or preset.width)
                )
            )
        return Sigmoids(*merged)

    def margin(self, cell: float) -> float:
        return _INFLUENCE_RADII * self.settings.max_radius + candidate_reach(self.settings, cell)

    def prepare(self, scene: Scene) -> Candidates:
        return find_candidates(scene, self.settings)

    def detect(self, candidates: Candidates, crowns: bool = True) -> Detection:
        scene, surface, basins = candidates
        selection = self.select(candidates, self.sigmoids)
        trees = selection.trees
        rows, cols = basins.rows[trees], basins.cols[trees]
        score = -selection.tree_energy[trees] / self.settings.data_weight
        found = Detection(
            rows, cols, score, columns={"disc_r_m": (selection.radius[trees] * scene.cell).round(3)}
        )
        if not crowns:
            return found
        label_of = np.zeros(len(selection.owner), np.int32)
        label_of[trees] = np.arange(len(trees)) + 1
        labels = label_of[selection.owner][basins.of_cell]
        bases = np.append(np.float32(0), self.settings.crown_base * surface[rows, cols])
        labels[surface < bases[labels]] = 0
        return replace(found, labels=labels)

    def select(self, candidates: Candidates, sigmoids: Sigmoids) -> Selection:
        s, (scene, _, basins) = self.settings, candidates
        energy = Energy(
            *sigmoids.asymmetry,
            *sigmoids.area_ratio,
            *sigmoids.overlap,
            s.data_weight,
            s.symmetry_weight,
            s.min_radius / scene.cell,
            s.max_radius / scene.cell,
        )
        keys = candidate_keys(basins.rows + scene.window.row, basins.cols + scene.window.col, s.seed)
        expected = (s.expected_density or 0) * np.count_nonzero(scene.allowed) * scene.cell**2 / 10_000
        return anneal(basins, energy, temperatures(SCHEDULES[s.schedule]), keys, expected)

    def adapted(self, source: Source, job: Job) -> StochasticSelection:
        cell = self.cell_for(source.grid.cell)
        self._check_radii(cell, job)
        if not self.settings.self_fit:
            return self
        scenes = [self.prepare(s) for s in source.at(cell).sample_scenes(_SAMPLE_SCENES, _SAMPLE_METRES)]
        usable = [~on_rim(scene.valid, basins.rows, basins.cols) for scene, _, basins in scenes]
        if self._too_few(usable, job):
            return self.with_params(self_fit=False)

        def select(sigmoids: Sigmoids, part: Job) -> list[np.ndarray]:
            selections = run_tasks(partial(self.select, sigmoids=sigmoids), scenes, part.local())
            return [np.isin(np.arange(len(each.radius)), each.trees) for each in selections]

        pools = list(map(self._pool, scenes, usable))
        fitted = self._with(*fit_unsupervised(pools, select, self.sigmoids, job), job)
        job.info(f"Fitted to {sum(map(np.count_nonzero, usable)):,} candidates. {fitted.summary}")
        return fitted

    def fit(self, training_set: TrainingSet, job: Job) -> FittedMethod:
        if not training_set.has_trees:
            return FittedMethod(self)
        pools, truths, usable = zip(*run_tasks(self._labelled, training_set.plots, job.local()))
        if self._too_few(usable, job):
            return FittedMethod(self)
        fitted = self._with(*fit_sigmoids(pools, truths, self.sigmoids), job)
        return FittedMethod(fitted, notes=[f"The energy was fitted to the reference trees. {fitted.summary}"])

    @property
    def summary(self) -> str:
        parts = (
            f"{name.replace('_', ' ')} {midpoint:.2f} ({abs(width):.2f})"
            for name, (midpoint, width) in self.sigmoids._asdict().items()
        )
        return f"Midpoints (and widths): {', '.join(parts)}."

    def _labelled(self, example: TrainingPlot) -> tuple[Pool, np.ndarray, np.ndarray]:
        """A plot's samples, which candidates are reference trees, and of which that is known."""
        scene = example.scene(self.cell_for(example.source.grid.cell), 3 * self.settings.max_radius)
        candidates, reference = self.prepare(scene), example.reference
        true, usable = np.zeros((2, candidates.basins.size), bool)
        if reference:
            # A candidate has no crown of its own yet, so it is judged by where its top lies.
            if reference.rule.needs_crowns:
                reference = replace(
                    reference, rule=Rule("top_inside", canopy_share=reference.rule.canopy_share)
                )
            tops, which = to_trees(Detection(candidates.basins.rows, candidates.basins.cols), scene)
            verdict = reference.match(tops)
            true[which[verdict.detected]] = True
            usable[which] = verdict.false_positive | true[which]
        return self._pool(candidates, usable), true, usable

    def _pool(self, candidates: Candidates, usable: np.ndarray) -> Pool:
        rng = np.random.default_rng([self.settings.seed, candidates.basins.size])
        return sample_pool(candidates.basins, usable, self.settings.max_radius / candidates.scene.cell, rng)

    def _with(self, sigmoids: Sigmoids, kept: Sequence[str], job: Job) -> StochasticSelection:
        if kept:
            job.warn(
                f"The samples were too few or showed no trend, so these were not fitted: {listing(kept)}."
            )
        numbers: dict[str, Any] = {
            f"{name}_{part}": round(value, 4)
            for name, (midpoint, width) in sigmoids._asdict().items()
            for part, value in (("midpoint", midpoint), ("width", abs(width)))
        }
        return StochasticSelection(
            self.detector, self.kind, replace(self.settings, **numbers, self_fit=False)
        )

    def _too_few(self, usable: Sequence[np.ndarray], job: Job) -> bool:
        count = sum(map(np.count_nonzero, usable))
        if count < LEAST_CANDIDATES:
            job.warn(
                f"Too few candidate tops to fit from ({count}; it takes {LEAST_CANDIDATES}), "
                f"so the preset {self.settings.preset} is used as it is."
            )
        return count < LEAST_CANDIDATES

    def _check_radii(self, cell: float, job: Job) -> None:
        least, most = self.settings.min_radius, self.settings.max_radius
        if least >= most:
            raise CrownwiseError(f"MIN_RADIUS ({least:g} m) must be less than MAX_RADIUS ({most:g} m).")
        if most < 3 * cell:
            raise CrownwiseError(
                f"Cells of {cell:g} m are too coarse to show the shape of crowns of up to {most:g} m in radius. "
                "Use a finer canopy height model, raise MAX_RADIUS, or use localmaxima."
            )
        if cell > 1:
            job.warn(
                f"Cells of {cell:g} m show little of a crown's shape. This method is made for about 0.5 m."
            )
