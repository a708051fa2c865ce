import numpy as np
import pytest

from crownwise.core.data.trees import Trees
from crownwise.core.detectors.training_plots import TrainingPlot
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.ml.metrics import ConfusionCounts
from crownwise.core.training.method_trainer import combine
from crownwise.core.training.scoring import HeldOutPlots, PlotResult, TrainingObjective

CIRCLE = Shapes.circles(np.zeros(1), np.zeros(1), 15.0)
HECTARE = Shapes.boxes(np.array([0, 0, 100, 100]))


def make_plots(counts, biomass=None):
    return [
        TrainingPlot("", None, HECTARE, n, biomass=t)
        for n, t in zip(counts, biomass or [np.nan] * len(counts))
    ]


def results(plots, detected):
    return [PlotResult(plot, np.full(n, 10.0), ConfusionCounts()) for plot, n in zip(plots, detected)]


def test_a_tree_counts_if_its_top_is_inside():
    plot = TrainingPlot("", None, CIRCLE, 103)
    found = Trees.from_tops(
        [14.9, 15.5], [0, 0], outlines=Shapes.circles(np.array([14.9, 15.5]), np.zeros(2), 3.0)
    )
    assert PlotResult.from_trees(plot, found).detected == 1
    assert round(plot.count / plot.hectares) == 1457


def test_counts_give_the_sum_of_squared_errors():
    assert TrainingObjective("counts").loss(results(make_plots([10, 20.5]), [12, 20])) == 4.25


def test_biomass_is_scaled_to_trees_by_the_ratio_of_the_ranges():
    found = results(make_plots([10, 30], [1.0, 3.0]), [11, 30])
    # The ranges give 100 kg a tree, so an error of 300 kg weighs as three trees.
    assert TrainingObjective("counts_and_biomass").loss(found, [1.3, 3.0]) == pytest.approx(1 + 0.5 * 9)


def test_plots_that_are_all_alike_give_a_finite_joint_loss():
    assert np.isfinite(
        TrainingObjective("counts_and_biomass").loss(results(make_plots([5, 5], [2.0, 2.0]), [4, 0]))
    )


def test_guessing_uses_the_mean_of_the_other_folds():
    scores = HeldOutPlots(
        [], results(make_plots([10, 10, 20, 20]), [11, 9, 23, 21]), np.array([0, 0, 1, 1])
    ).scores
    assert (scores.count_baseline_rmse, scores.count_bias) == (10, 1)
    assert scores.count_rmse == pytest.approx(3**0.5, abs=1e-4)
    assert np.isnan(scores.f1)


@pytest.mark.parametrize(
    ("rule", "kept"),
    [
        ("error_optimised", [0]),
        ("error_withheld", [1]),
        ("error_all", [2]),
        ("correlation_all", [3]),
        ("correlation_withheld", [4]),
        ("average", [2, 1, 0, 4, 3]),
    ],
)
def test_each_rule_keeps_its_own_members(rule, kept):
    plots = make_plots([10, 20, 30, 40, 50, 60])
    members = [
        [10, 20, 30, 60, 40, 50],
        [20, 10, 40, 40, 50, 61],
        [11, 19, 31, 42, 48, 62],
        [30, 40, 50, 60, 70, 81],
        [30, 10, 20, 60, 70, 80],
    ]
    found = [results(plots, member) for member in members]
    assert combine(rule, found, [plots[:3]] * 5, TrainingObjective("counts")) == kept
