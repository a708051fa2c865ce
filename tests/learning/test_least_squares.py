import numpy as np
import pytest
from scipy import stats

from crownwise.core.ml.least_squares import collinear_pairs, least_squares, stepwise


def test_least_squares_agrees_with_scipy():
    x, y = np.random.default_rng(0).normal(50, 9, (2, 20))
    line, expected = least_squares(x[:, None], y, [0]), stats.linregress(x, y)
    assert (line.intercept, *line.slopes) == pytest.approx((expected.intercept, expected.slope))


@pytest.mark.parametrize("seed", range(12))
def test_a_column_enters_exactly_when_its_slope_is_significant(seed):
    x, noise = np.random.default_rng(seed).normal(size=(2, 15))
    y = 0.55 * x + noise
    assert bool(stepwise(x[:, None], y).columns) == (stats.linregress(x, y).pvalue < 0.05)


def test_a_column_leaves_once_others_explain_it():
    a, b, noise, error = np.random.default_rng(0).normal(size=(4, 60))
    assert sorted(stepwise(np.column_stack([a + b + 0.5 * noise, a, b]), a + b + 0.05 * error).columns) == [
        1,
        2,
    ]


def test_constant_undefined_and_collinear_columns_are_passed_over():
    a, error = np.random.default_rng(0).normal(size=(2, 30))
    x = np.column_stack([np.ones(30), np.where(a > 0, a, np.nan), a, 2 * a + 1])
    assert stepwise(x, a + 0.1 * error).columns in ([2], [3])
    assert collinear_pairs(x, 0.9999) == [(2, 3)]
    assert stepwise(x[:, :2], a).predict(x) == pytest.approx([a.mean()] * 30)
