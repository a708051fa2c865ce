"""Forests predict as scikit-learn does, and survive any model file."""

from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import ensemble
from support import as_saved

from crownwise.core.ml.forest import Forest
from crownwise.core.runtime.errors import CrownwiseError

SAMPLES, FRESH = np.random.default_rng(0).normal(size=(2, 300, 4)).round(1)
SIGNAL = SAMPLES[:, 0] * SAMPLES[:, 1] + SAMPLES[:, 2]
SMALL = Forest.from_sklearn(
    ensemble.RandomForestRegressor(3, max_depth=3, random_state=0).fit(SAMPLES, SIGNAL)
)


@pytest.mark.parametrize(
    ("estimator", "target"),
    [
        (ensemble.RandomForestRegressor(10), SIGNAL),
        (ensemble.RandomForestRegressor(2), np.ones(300)),
        (ensemble.RandomForestClassifier(10, class_weight="balanced"), np.digitize(SIGNAL, [-1, 1])),
    ],
)
def test_a_saved_forest_predicts_as_scikit_learn_does(estimator, target):
    estimator.set_params(random_state=0).fit(SAMPLES, target)
    expected = getattr(estimator, "predict_proba", estimator.predict)(FRESH)
    forest = Forest.from_sklearn(estimator)
    restored = Forest.from_dict(as_saved(asdict(forest)), 4, len(forest.base))
    np.testing.assert_allclose(forest.predict(FRESH), expected, atol=1e-5)
    np.testing.assert_array_equal(restored.predict(FRESH), forest.predict(FRESH))


def test_a_missing_value_follows_the_majority():
    samples = np.arange(40.0)[:, None]
    for cut, majority in ((10, 1), (30, 0)):
        estimator = ensemble.RandomForestRegressor(1, bootstrap=False).fit(samples, samples[:, 0] >= cut)
        assert Forest.from_sklearn(estimator).predict([[np.nan]]) == [majority]


def test_a_tree_that_loops_is_refused():
    looping = {
        "trees": 1,
        "features": [-1, 0, -1],
        "thresholds": [0],
        "missing_left": [0],
        "leaves": [[0], [0]],
    }
    with pytest.raises(CrownwiseError, match="whole trees"):
        Forest.from_dict(as_saved({**asdict(SMALL), **looping}), 4)


@given(
    st.sampled_from(sorted(asdict(SMALL))), st.integers(0, 99), st.integers(-3, 6) | st.floats() | st.none()
)
def test_a_mutated_forest_is_refused_or_predicts_numbers(key, position, value):
    entry = as_saved(asdict(SMALL))
    if isinstance(values := entry.value[key], list):
        values[position % len(values)] = value
    else:
        entry.value[key] = value
    try:
        outcome = np.isfinite(Forest.from_dict(entry, 4).predict(FRESH)).all()
    except CrownwiseError as error:
        outcome = "is damaged" in str(error)
    assert outcome
