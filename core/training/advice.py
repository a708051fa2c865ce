"""Warnings about a trained detector that its scores alone would not give."""

from __future__ import annotations

import numpy as np

from ..detectors.choosing import choose_method
from ..runtime.job import Job
from .bench import Bench, Chips
from .quiet import quietly
from .validation import Validation

_FEW_PLOTS = 10
_POOR_F1 = 0.3
_FAR_TOO_FEW = 0.6
# Tops are probably invented where there are this many times those of the untrained method.
_INVENTED_RATIO = 1.3
# Below this height, a stand has no room for a hidden layer.
_LAYERED_M = 12.0
_SAMPLE_PLOTS = 20


def advise(validation: Validation, min_height: float, job: Job) -> None:
    scores, first = validation.scores, validation.outcomes[0].example
    if len(validation.outcomes) < _FEW_PLOTS:
        job.warn(
            f"With only {len(validation.outcomes)} plots, the cross-validated error is itself uncertain. "
            f"{_FEW_PLOTS} or more give a firmer figure."
        )
    if scores.biomass_rmse >= scores.biomass_baseline_rmse:
        job.warn(
            f"The biomass equation does no better than guessing the mean: its RMSE is {scores.biomass_rmse:.3g} "
            f"t/ha, against {scores.biomass_baseline_rmse:.3g}. Use trainbiomass on this model's crowns instead."
        )
    if first.reference:
        _advise_on_trees(validation, job)
        return
    if scores.count_rmse >= scores.count_baseline_rmse:
        job.warn(
            f"The model does no better than guessing the mean count: its RMSE is {scores.count_rmse:.3g} trees "
            f"a plot, against {scores.count_baseline_rmse:.3g}. Do not rely on it. Check the plots' positions, add "
            "plots of other densities, or train on mapped trees."
        )
    true, detected = validation.counts
    if detected.sum() < _FAR_TOO_FEW * true.sum():
        job.warn(
            f"The model finds only {detected.sum() / true.sum():.0%} of the counted trees. Check that COUNT_FIELD "
            "holds trees per plot, not per hectare, and that the cells are fine enough to show them."
        )
    if (ratio := _tops_per_distinct_crown(validation, min_height, job)) > _INVENTED_RATIO:
        job.warn(
            f"To match the counts, the model finds {ratio:.1f} times as many tops as the untrained method sees. "
            "It is likely inventing tops to stand in for stems hidden below the canopy, so its map is not one "
            "of real trees. Map the visible trees with detecttrees, and calibrate the density with "
            "trainbiomass and DENSITY_FIELD: that gives a truer map and better counts."
        )


def _advise_on_trees(validation: Validation, job: Job) -> None:
    scores = validation.scores
    if not scores.f1 >= _POOR_F1:
        job.warn(
            f"The cross-validated F1 is only {scores.f1:.2f}. Check that the reference trees line up with the "
            "raster, and that every tree in the plots is mapped."
        )
    if scores.count_rmse >= scores.count_baseline_rmse:
        job.warn(
            f"As a count of all stems, the model does no better than guessing the mean (RMSE {scores.count_rmse:.3g} "
            f"trees a plot, against {scores.count_baseline_rmse:.3g}). That is usual where stems are hidden below "
            "the canopy. For stems per hectare, calibrate with trainbiomass and DENSITY_FIELD."
        )


def _tops_per_distinct_crown(validation: Validation, min_height: float, job: Job) -> float:
    """The model's count over the untrained method's on a sample of plots; 1 in stands too low for layers."""
    sample = validation.outcomes[:: len(validation.outcomes) // _SAMPLE_PLOTS + 1]
    examples = [outcome.example for outcome in sample]
    method, _ = choose_method(examples[0].source, None, quietly(job.part(0, 0)), min_height)
    distinct = Bench(examples, Chips(np.inf), min_height, job).outcomes(method)
    heights = np.concatenate([outcome.heights for outcome in distinct])
    if not len(heights) or (heights < _LAYERED_M).mean() > 0.8:
        return 1.0
    return sum(outcome.detected for outcome in sample) / len(heights)
