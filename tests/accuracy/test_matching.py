import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from crownwise.core.accuracy.assessment import ScoredSizes
from crownwise.core.accuracy.assignment import assign, touching_boxes
from crownwise.core.accuracy.matching import match, resolve_rule
from crownwise.core.accuracy.rules import Rule
from crownwise.core.accuracy.scoring import ReferencePlot
from crownwise.core.accuracy.size_errors import ClassAgreement, SizeErrors
from crownwise.core.data.trees import Trees
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.ml.metrics import ConfusionCounts

PLOT = Shapes.boxes(np.array([-10, -10, 10, 10]))


def stems(x, heights=None):
    return Trees.from_tops(x, np.zeros(len(x)), heights)


def crowns(x, radii):
    x = np.array(x, float)
    return Trees.from_tops(x, 0 * x, outlines=Shapes.circles(x, 0 * x, np.array(radii, float)))


def pairs(detected, reference, rule):
    return sorted(zip(*(indices.tolist() for indices in match(detected, reference, rule))))


@given(st.integers(0, 25), st.integers(0, 25), st.floats(0.02, 0.6), st.integers(0, 1000))
def test_the_assignment_is_as_large_and_as_cheap_as_scipys(rows, cols, density, seed):
    rng = np.random.default_rng(seed)
    cost = np.where(rng.random((rows, cols)) < density, rng.random((rows, cols)).round(1), 1e6)
    i, j = map(np.ascontiguousarray, np.nonzero(cost <= 1))
    partner = assign(i, j, cost[i, j], rows, cols)
    ours, theirs = cost[partner >= 0, partner[partner >= 0]], cost[linear_sum_assignment(cost)]
    assert len(set(partner[partner >= 0])) == len(ours) == (theirs <= 1).sum()
    assert ours.sum() == pytest.approx(theirs[theirs <= 1].sum())


@given(st.integers(0, 1000), st.floats(0, 2))
def test_the_sweep_finds_every_touching_pair(seed, reach):
    rng = np.random.default_rng(seed)
    a, b = (
        np.hstack([corner, corner + rng.exponential(1, (20, 2))]) for corner in rng.uniform(0, 15, (2, 20, 2))
    )
    touching = ((a[:, None, :2] <= b[:, 2:] + reach) & (a[:, None, 2:] >= b[:, :2] - reach)).all(axis=2)
    assert sorted(zip(*touching_boxes(a, b, reach))) == list(zip(*np.nonzero(touching)))


def test_auto_takes_the_rule_that_suits_the_reference():
    references = stems([0.0]), stems([0.0], [9.0]), crowns([0], [1])
    assert [resolve_rule(Rule(), trees).name for trees in references] == [
        "distance",
        "distance_height",
        "box_iou",
    ]


def test_the_nearest_pair_gives_way_to_more_pairs():
    assert pairs(stems([1.0, -5.0]), stems([0.0, 6.0]), Rule("distance")) == [(0, 1), (1, 0)]


def test_heights_must_agree_where_both_are_known():
    detected, reference = stems([0.0, 10, 20], [20, 20, np.nan]), stems([1.0, 11, 21], [23, 23.1, 30])
    assert pairs(detected, reference, Rule("distance_height")) == [(0, 0), (2, 2)]


def test_of_two_tops_in_a_crown_the_nearer_pairs():
    assert pairs(stems([1.5, -0.5, 9.0]), crowns([0, 6], [2, 2]), Rule("top_inside")) == [(1, 0)]


def test_coverage_is_of_the_reference_crown_alone():
    detected, reference = crowns([0, 20], [4, 1.85]), crowns([0, 20], [2, 2])
    assert pairs(detected, reference, Rule("coverage")) == [(0, 0)]
    assert pairs(detected, reference, Rule("outline_iou")) == [(1, 1)]


def test_staged_overlap_is_the_mean_of_both_shares():
    inner, outer = crowns([0], [0.2]), crowns([0], [0.4])
    assert pairs(inner, outer, Rule("staged_overlap", min_overlap=0.624)) == [(0, 0)]
    assert pairs(inner, outer, Rule("staged_overlap", min_overlap=0.626)) == []


def test_staged_overlap_ends_at_30_cm():
    plot = ReferencePlot(PLOT, crowns([0], [0.4]), Rule("staged_overlap"))
    assert [plot.match(crowns([x], [0.4])).counts for x in (0.3, 0.35)] == [(1, 0, 0), (0, 1, 1)]


def test_an_earlier_stage_beats_a_greater_overlap():
    reference, rule = crowns([0], [0.4]), Rule("staged_overlap")
    assert pairs(crowns([0.15, 0.05], [0.4, 0.1]), reference, rule) == [(1, 0)]
    assert pairs(crowns([0.09, 0.05], [0.4, 0.1]), reference, rule) == [(0, 0)]


def test_only_the_canopy_and_the_plot_are_scored():
    reference = stems([-9.0, -6, -3, 0, 3, 9.5], [30, 30, 30, 30, 10, 30])
    detected = stems([-9.0, 3, 5, 7, 10.5, 14], [30, 10, 12, 25, 30, 30])
    assert ReferencePlot(PLOT, reference, Rule("distance_height")).match(detected).counts == (2, 3, 1)
    assert ReferencePlot(PLOT, reference, Rule("distance_height", canopy_share=0)).match(detected).counts == (
        3,
        3,
        2,
    )


def test_the_accuracy_index():
    assert ConfusionCounts(265 - 64, 64, 25).accuracy_index == pytest.approx(66.4, abs=0.05)
    assert ConfusionCounts(10 - 6, 6, 7).accuracy_index == -30


def test_commission_omission_and_quality():
    counts = ConfusionCounts(113, 120 - 113, 126 - 113)
    assert [counts.commission, counts.omission, counts.quality] == pytest.approx(
        [0.103, 0.058, 0.850], abs=5e-4
    )


def test_diameter_errors():
    errors = SizeErrors.from_pairs(np.array([60, 80, np.nan]), np.array([50, 100, 70]))
    assert (errors.pairs, errors.mae, errors.mae_percent, errors.slope, errors.offset) == pytest.approx(
        (2, 15, 20, 0.4, 40)
    )
    assert errors.rmse_percent == pytest.approx(21.08, abs=0.005)


def test_tau_gives_the_published_figures():
    assert ClassAgreement(198, 0.434, 0.233).tau == pytest.approx(0.262, abs=5e-4)
    assert ClassAgreement(198, 0.707, 0.461).tau == pytest.approx(0.456, abs=5e-4)
    assert ClassAgreement(100, 0.5, 0.5).standard_error == pytest.approx(0.1)


def test_chance_agreement_also_counts_the_missed_trees():
    sizes = ScoredSizes(np.array([1.0, 5, 5, 5]), np.array([1.0, 1, 1, 5]), np.full(4, 5.0), np.empty(0))
    assert ClassAgreement.from_sizes(sizes, [3.6]) == (4, 0.5, 3 / 4 * 3 / 8 + 1 / 4 * 5 / 8)
