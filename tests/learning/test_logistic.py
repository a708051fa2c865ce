import numpy as np
import pytest
from scipy.optimize import minimize

from crownwise.core.ml.logistic import fit_logistic

RNG = np.random.default_rng(0)
X = RNG.normal([0, 50, -3], [1, 20, 0.1], (400, 3))
Y = RNG.logistic(size=400) < X @ [1.5, -0.03, 4] + 13


def test_it_finds_the_maximum_of_the_likelihood():
    def loss(beta):
        logit = beta[0] + X @ beta[1:]
        return np.sum(np.logaddexp(0, logit) - Y * logit)

    best, fit = minimize(loss, np.zeros(4)), fit_logistic(X, Y, ridge=0)
    assert [fit.intercept, *fit.slopes] == pytest.approx(best.x, rel=2e-3)


def test_a_weight_counts_as_repeated_samples():
    times = np.arange(400) % 3
    weighted, repeated = fit_logistic(X, Y, times), fit_logistic(X.repeat(times, axis=0), Y.repeat(times))
    assert weighted.probability(X) == pytest.approx(repeated.probability(X))


def test_separable_classes_and_idle_features_give_a_finite_fit():
    x = np.column_stack([X[:, 0], X[:, 0], np.full(400, 0.1)])
    fit = fit_logistic(x, X[:, 0] > 0)
    assert np.mean((fit.probability(x) > 0.5) == (X[:, 0] > 0)) > 0.99
    assert np.isfinite(fit.slopes).all()
    assert fit.slopes[2] == 0
