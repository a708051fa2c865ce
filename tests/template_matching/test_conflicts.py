"""The objectives, and annealing against exhaustive search."""

import itertools

import numpy as np
import pytest

from crownwise.core.detectors.template_matching.conflicts import Regions, anneal, resolve_conflicts
from crownwise.core.detectors.template_matching.correlate.candidates import CandidateCrowns
from crownwise.core.detectors.template_matching.declaration import TemplateMatchingSettings
from crownwise.core.detectors.template_matching.render.library import TemplateFamily


def published(overlap, probability, cover):
    weights = {"overlap_weight": overlap, "probability_weight": probability, "cover_weight": cover}
    return TemplateMatchingSettings.from_dict({"objective": "published", **weights})


def additive(penalty):
    return TemplateMatchingSettings.from_dict({"overlap_penalty": penalty})


THESIS, ADDITIVE = published(10, 5, 1), additive(1.0)
ONE_REGION = Regions(200, 20)


def block(rows, cols):
    offsets = np.indices((rows, cols)).reshape(2, -1).T - (rows // 2, cols // 2)
    return TemplateFamily(1.0, offsets, np.empty(0), np.empty(0), np.empty(0))


def candidates_at(families, *crowns):
    rows, cols, family = np.array(crowns, np.int32).T
    return CandidateCrowns(families, rows, cols, family, np.zeros(len(rows)), {})


def value(candidates, probability, chosen, objective, deepest=np.inf):
    """The objective as it is defined, cell by cell. Selections that are over `deepest` crowns deep are ruled out."""
    layers = np.zeros((len(candidates), 80, 80))
    for layer, row, col, family in zip(layers, candidates.rows, candidates.cols, candidates.family):
        layer[tuple((candidates.families[family].offsets + np.array([row, col])).T)] = 1
    chosen, reachable = list(chosen), layers.any(axis=0).sum()
    cover = layers[chosen].sum(axis=0)
    if cover.max() > deepest:
        return -np.inf
    if objective.objective == "additive":
        best = (layers[chosen] * probability[chosen, None, None]).max(axis=0)
        return best.sum() - objective.overlap_penalty * (cover > 1).sum()
    mean = (probability[chosen].mean() - probability.min()) / np.ptp(probability)
    weights = objective.overlap_weight, objective.probability_weight, objective.cover_weight
    return np.dot(weights, [1 - (cover > 1).sum() / reachable, mean, (cover > 0).sum() / reachable])


@pytest.mark.parametrize("objective", [THESIS, ADDITIVE])
def test_a_small_match_on_a_large_crown_gives_way(objective):
    candidates = candidates_at([block(10, 20), block(4, 5)], (20, 20, 0), (40, 20, 0), (21, 23, 1))
    probability = np.array([0.9, 0.9, 0.6])
    assert value(candidates, probability, [0, 1], THESIS) == pytest.approx(16)
    assert value(candidates, probability, [0, 1, 2], THESIS) == pytest.approx(13.83, abs=0.005)
    assert resolve_conflicts(candidates, probability, objective, ONE_REGION).tolist() == [0, 1]


@pytest.mark.parametrize("objective", [THESIS, published(10, 1, 5), ADDITIVE, additive(0.5)])
def test_annealing_matches_every_selection_in_which_no_three_crowns_meet(objective):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        crowns = [(*rng.integers(15, 45, 2), rng.integers(3)) for _ in range(8)]
        candidates, probability = (
            candidates_at([block(5, 5), block(9, 9), block(13, 13)], *crowns),
            rng.uniform(0.5, 1, 8),
        )
        selections = (each for count in range(1, 9) for each in itertools.combinations(range(8), count))
        best = max(value(candidates, probability, each, objective, deepest=2) for each in selections)
        chosen = resolve_conflicts(candidates, probability, objective, ONE_REGION)
        assert value(candidates, probability, chosen, objective) >= best - 1e-9


def test_two_crowns_never_share_an_apex_even_where_overlap_is_free():
    pairs = np.array([[0, 1, 0, 1], [0, 2, 0, 1], [1, 2, 0, 1]])
    kept = anneal(np.array([0.6, 0.9, 0.7]), np.full(3, 10.0), pairs, (1.0, 0.0, 0.0, 0.0, 0.0), 1)
    assert kept.tolist() == [False, True, False]


def test_a_crown_inside_a_likelier_one_of_another_region_is_dropped():
    candidates = candidates_at([block(9, 9)], (10, 19, 0), (10, 21, 0))
    assert resolve_conflicts(candidates, np.array([0.7, 0.8]), ADDITIVE, Regions(20, 0)).tolist() == [1]
