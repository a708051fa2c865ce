"""The variable-kernel classifier and its training."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial import cKDTree
from templates_support import under_the_sun

from crownwise.core.detectors.template_matching.classify.candidate_classifier import (
    CandidateClassifier,
    LabelledCandidates,
    Probabilities,
)
from crownwise.core.detectors.template_matching.classify.knn import (
    VariableKernelKNN,
    fit_knn,
    leave_one_out_loss,
)


def classifier(examples, labels, weights=(1.0, 1.0)):
    return VariableKernelKNN(("fit", "radius"), np.array(weights), 0.8, 10, examples, np.array(labels, float))


def test_ten_right_neighbours_give_certainty():
    near = np.random.default_rng(0).random((10, 2))
    assert classifier(np.vstack([near, near + 9]), [1] * 10 + [0] * 10).predict_proba(
        near[:3]
    ) == pytest.approx(1)


def test_equidistant_neighbours_vote_equally():
    angles = np.arange(10) * np.pi / 5
    ring = classifier(np.column_stack([np.cos(angles), np.sin(angles)]), [1] * 7 + [0] * 3)
    assert ring.predict_proba(np.zeros((1, 2))) == pytest.approx([0.7])


def test_coinciding_examples_give_their_mean():
    assert classifier(np.ones((10, 2)), [1] * 4 + [0] * 6).predict_proba(np.ones((1, 2))) == pytest.approx(
        [0.4]
    )


def test_probabilities_agree_with_a_k_d_tree():
    rng, weights = np.random.default_rng(1), np.array([3.0, 0.5])
    examples, labels, points = rng.random((200, 2)), rng.random(200), rng.random((50, 2))
    distance, which = cKDTree(examples * weights).query(points * weights, 10)
    kernel = np.exp(-(distance**2) / (2 * (0.8 * distance[:, :3].mean(axis=1, keepdims=True)) ** 2))
    expected = (kernel * labels[which]).sum(axis=1) / kernel.sum(axis=1)
    assert classifier(examples, labels, weights).predict_proba(points) == pytest.approx(expected, abs=1e-4)


def test_the_gradient_of_the_loss_is_right():
    rng = np.random.default_rng(2)
    given = rng.random((30, 10, 4)), rng.random((30, 10)), rng.random(30), np.zeros(5)
    metric = rng.normal(0, 0.3, 5)
    numeric = approx_fprime(metric, lambda each: leave_one_out_loss(*given, each)[0], 1e-7)
    assert leave_one_out_loss(*given, metric)[1] == pytest.approx(numeric, abs=1e-4)


def test_training_drops_the_features_that_are_noise():
    table = np.random.default_rng(3).normal(size=(900, 8)) * 10.0 ** np.arange(-2, 6)
    labels = np.hypot(table[:, 1] / 0.1, table[:, 5] / 1000) < 1.2
    fitted = fit_knn(list("abcdefgh"), table[:600], labels[:600], np.arange(600), 10, seed=1)
    assert fitted.features == ("b", "f")
    assert np.mean((fitted.predict_proba(table[600:, [1, 5]]) >= 0.5) == labels[600:]) > 0.93


def test_copies_of_one_group_do_not_vouch_for_each_other():
    rng = np.random.default_rng(4)
    table, labels = rng.normal(size=(100, 2)).repeat(4, axis=0), (rng.random(100) < 0.5).repeat(4)
    table += rng.normal(0, 0.01, table.shape)
    fooled, wary = (fit_knn("ab", table, labels, np.arange(400) // n, 10, seed=1) for n in (1, 4))
    assert wary.width > 2 * fooled.width


def test_with_no_share_the_prefilter_rejects_nothing_and_has_no_weight(job):
    table = np.random.default_rng(5).normal(size=(300, 2))
    data = LabelledCandidates(("fit", "radius"), table, (table[:, 0] > 1).astype(float), np.arange(300))
    usual, published = (under_the_sun(screen_share=share).settings for share in (0.5, 0.0))
    assert CandidateClassifier.fit(data, usual, job.check).threshold > 0
    assert CandidateClassifier.fit(data, published, job.check).threshold == 0
    assert Probabilities(np.array([0.2]), np.array([0.9])).blend(0.0) == pytest.approx([0.9])
