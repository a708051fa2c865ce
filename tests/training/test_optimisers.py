import numpy as np
import pytest

from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.ml.genetic import evolve, operator_probabilities, parent_probabilities
from crownwise.core.ml.simplex import nelder_mead, regular_simplex
from crownwise.core.training.search import SearchSpace


def drive(proposals, function, most):
    """The points that an optimiser tries, and their losses."""
    points, losses = [next(proposals).copy()], []
    try:
        while len(losses) < most:
            losses.append(function(points[-1]))
            points.append(proposals.send(losses[-1]).copy())
    except StopIteration:
        pass
    return np.array(points[: len(losses)]), np.array(losses)


def bowl(point):
    return 1 + 100 * float(np.square(point - [1.5, -0.5, 0.25]).sum())


def test_the_first_simplex_is_regular():
    offsets = regular_simplex(np.zeros(2), np.ones(2))[1:]
    assert offsets == pytest.approx(np.array([[0.965926, 0.258819], [0.258819, 0.965926]]), abs=1e-6)


def test_the_simplex_finds_a_minimum_beyond_its_ranges_and_stops():
    points, losses = drive(nelder_mead(np.zeros(3), np.ones(3)), bowl, 5000)
    assert len(losses) < 5000
    assert points[losses.argmin()] == pytest.approx([1.5, -0.5, 0.25], abs=0.01)


def test_it_restarts_at_full_size_from_the_best_point_so_far():
    points, losses = drive(nelder_mead(np.zeros(3), np.ones(3)), bowl, 5000)
    restarts = [
        i
        for i in range(1, len(points) - 3)
        if np.allclose(points[i : i + 4], regular_simplex(points[i], np.ones(3)))
    ]
    assert restarts
    assert all(losses[i] == losses[:i].min() for i in restarts)


@pytest.mark.parametrize(
    ("reflected", "following"),
    [(0.5, -2.0), (1.5, -0.5), (3.0, 0.5)],
    ids=["expands", "contracts outwards", "contracts inwards"],
)
def test_the_step_after_a_reflection(reflected, following):
    proposals = nelder_mead(np.zeros(1), np.ones(1))
    assert [next(proposals)[0], proposals.send(1.0)[0], proposals.send(2.0)[0]] == pytest.approx([0, 1, -1])
    assert proposals.send(reflected)[0] == pytest.approx(following)


def test_parents_are_drawn_by_fitness():
    assert parent_probabilities(np.array([0.0, 3, 8])) == pytest.approx(np.array([6, 3, 2]) / 11)


def test_no_operator_dies_out():
    assert operator_probabilities(np.zeros(100, int)) == pytest.approx(np.array([1, 0.1, 0.1]) / 1.2)


def test_evolution_finds_a_minimum_beyond_its_ranges():
    proposals = evolve(np.zeros(3), np.zeros(3), np.ones(3), np.random.default_rng(0), 20)
    points, losses = drive(proposals, bowl, 1500)
    assert points[losses.argmin()] == pytest.approx([1.5, -0.5, 0.25], abs=0.05)


@pytest.mark.parametrize("detector", DETECTORS.values(), ids=DETECTORS)
def test_any_point_gives_settings_within_the_limits(detector):
    for kind in detector.kinds:
        space = SearchSpace(detector, kind)
        for extreme in (-1e9, 1e9):
            method = space.method_at(np.full(len(space.axes), extreme), detector.method(kind))
            assert all(p.limits[0] <= method.settings.to_dict()[p.name] <= p.limits[1] for p in space.axes)
