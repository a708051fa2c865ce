"""The energy, the merging of basins and the annealing, against plain recalculation."""

import itertools

import numpy as np
import pytest
from simulation_support import canopy_heights
from support import scene_of

from crownwise.core.crowns.watershed import grow_crowns
from crownwise.core.detectors.stochastic_selection.annealing import anneal, candidate_keys, temperatures
from crownwise.core.detectors.stochastic_selection.candidates import flip, new_trail, owners
from crownwise.core.detectors.stochastic_selection.declaration import PRESETS, SCHEDULES, STOCHASTIC_SELECTION
from crownwise.core.detectors.stochastic_selection.energy import (
    Energy,
    false_probability,
    measure_discs,
    overlap,
    overlapping_pairs,
    tree_energy,
)
from crownwise.core.simulation.growing import simulate_stand

TOUCHING = PRESETS["touching"]
ENERGY = Energy(TOUCHING, 0.5, 0.5, 2.0, 12.0)
PUBLISHED = {"preset": "touching", "window_share": 0.2, "smoothing": 0.0, "max_radius": 6.0}


def candidates_of(heights):
    return STOCHASTIC_SELECTION.method("chm", {**PUBLISHED, "window_share": 0.1}).prepare(
        scene_of(0.5, heights=heights)
    )


@pytest.fixture(scope="module")
def heights():
    return canopy_heights(simulate_stand(size=50, seed=2))


def search(basins, schedule="quick", seed=1, expected=0.0):
    cooling = temperatures(SCHEDULES[schedule]) if isinstance(schedule, str) else schedule
    return anneal(basins, ENERGY, cooling, candidate_keys(basins.rows, basins.cols, seed), expected)


def energy_of(basins, owner):
    discs = measure_discs(basins, owner)
    trees = sum(tree_energy(ENERGY, *disc) for disc in zip(*discs) if disc[0])
    overlaps = overlapping_pairs(basins, np.minimum(discs.radius, ENERGY.max_radius))[2]
    return trees + sum(false_probability(each, TOUCHING.overlap) for each in overlaps) / 2


def merged_afresh(candidates, selected):
    """Joins basins across every pass from the highest down, unless both sides hold a selected top."""
    basin, z, count = candidates.basins.basin_of_cell, candidates.surface, len(selected)
    passes = []
    for a, b in ((np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1], np.s_[1:])):
        for one, other, *levels in zip(basin[a].flat, basin[b].flat, z[a].flat, z[b].flat):
            if one != other and max(one, other) < count:
                passes.append((-min(levels), -max(levels), min(one, other), max(one, other)))
    group = np.arange(count)
    for *_, one, other in sorted(passes):
        kept, joined = sorted(group[[one, other]], key=lambda head: not selected[head])
        if not selected[joined]:
            group[group == joined] = kept
    return np.where(selected[group], group, -1)


def test_a_perfect_tree_earns_nearly_a_half():
    assert false_probability(0.0, TOUCHING.asymmetry) - 1 == pytest.approx(-0.9820, abs=5e-5)
    assert false_probability(1.0, TOUCHING.area_ratio) - 1 == pytest.approx(-0.9864, abs=5e-5)
    assert tree_energy(ENERGY, 6.0, 0.0, 1.0) == pytest.approx(-0.4921, abs=5e-5)
    assert tree_energy(ENERGY, 1.9, 0.0, 1.0) == tree_energy(ENERGY, 12.1, 0.0, 1.0) == 10


def test_overlap_is_the_share_of_the_smaller_disc():
    assert overlap(3.0, 3.0, 3.0) == pytest.approx(0.3910, abs=5e-5)
    assert false_probability(overlap(3.0, 3.0, 3.0), TOUCHING.overlap) / 2 == pytest.approx(0.3984, abs=5e-5)
    assert overlap(1.0, 4.0, 2.0) == 1
    x, y = np.mgrid[-2:2:0.005, -2:2:0.005]
    assert overlap(2.5, 4.0, 2.0) == pytest.approx(
        np.mean(np.hypot(x - 2.5, y)[np.hypot(x, y) < 2] < 4), abs=1e-3
    )


def test_branches_on_cones_are_pruned():
    distance = np.hypot(*(np.indices((40, 40)) - 20)) / 2
    cone = np.where(distance <= 3, 20 - 3 * distance, 0)
    cone[20, 25] = 18
    method = STOCHASTIC_SELECTION.method("chm", PUBLISHED)
    candidates = method.prepare(scene_of(0.5, heights=np.tile(cone, (3, 3))))
    assert candidates.basins.size == 18
    found, selection = method.detect(candidates), method.select(candidates, TOUCHING)
    assert list(zip(found.rows, found.cols)) == list(itertools.product((20, 60, 100), repeat=2))
    assert found.columns["disc_r_m"] == pytest.approx(3.22, abs=0.005)
    assert np.array_equal(found.labels > 0, np.tile(cone, (3, 3)) > 0)
    discs = measure_discs(candidates.basins, selection.owner)
    assert discs.area_ratio[selection.trees].tolist() == [1] * 9
    # The discs are disjoint, so they add nothing.
    assert energy_of(candidates.basins, selection.owner) == pytest.approx(selection.tree_energy.sum())
    assert energy_of(candidates.basins, owners(candidates.basins, np.zeros(18, bool))) == 0


@pytest.mark.parametrize("corner", [0, 30, 60])
def test_annealing_finds_the_minimum_of_exhaustive_enumeration(heights, corner):
    crops = (candidates_of(heights[corner:, corner:][:side, :side]).basins for side in range(36, 10, -1))
    basins = next(each for each in crops if each.size <= 11)
    assert basins.size >= 8
    states = itertools.product((False, True), repeat=basins.size)
    minimum = min(energy_of(basins, owners(basins, np.array(state))) for state in states)
    assert min(energy_of(basins, search(basins, seed=seed).owner) for seed in range(10)) == pytest.approx(
        minimum, abs=1e-9
    )


def test_a_seed_fixes_the_random_stream(heights):
    basins = candidates_of(heights).basins
    first, again, other = (search(basins, np.full(3, 1.0), seed).owner for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("rounded", [False, True])
def test_flips_give_the_crowns_of_a_fresh_merge(heights, rounded):
    candidates = candidates_of(heights.round() if rounded else heights)
    basins, rng = candidates.basins, np.random.default_rng(0)
    selected = np.ones(basins.size, bool)
    owner, trail = owners(basins, selected), new_trail(basins)
    for candidate in rng.integers(basins.size, size=1000):
        selected[candidate] ^= True
        flip(basins.tops, basins.links, owner, candidate, trail)
    assert np.array_equal(owner[:-1], merged_afresh(candidates, selected))


def test_merged_basins_agree_with_flooding_again(heights):
    _, surface, basins = candidates_of(heights)
    selection = search(basins)
    trees = selection.trees
    flooded = grow_crowns(surface, surface >= 2, basins.rows[trees], basins.cols[trees], 100)
    assert np.mean((trees[flooded - 1] == selection.owner[basins.basin_of_cell])[flooded > 0]) > 0.97


@pytest.mark.parametrize("expected", [0.0, 50.0])
def test_the_running_energies_equal_a_recalculation(heights, expected):
    basins = candidates_of(heights).basins
    selection = search(basins, np.full(20, 3.0), expected=expected)
    discs = measure_discs(basins, selection.owner)
    assert selection.radius == pytest.approx(np.minimum(discs.radius, ENERGY.max_radius))
    assert selection.tree_energy == pytest.approx(
        [tree_energy(ENERGY, *d) if d[0] else 0 for d in zip(*discs)]
    )


def test_no_single_flip_improves_on_the_result(heights):
    basins = candidates_of(heights).basins
    selected = search(basins).radius > 0
    reached = energy_of(basins, owners(basins, selected))
    flipped = selected ^ np.eye(basins.size, dtype=bool)
    assert min(energy_of(basins, owners(basins, state)) for state in flipped) > reached - 1e-6


def test_cooling_does_better_than_plain_descent(heights):
    basins = candidates_of(heights).basins
    descent = energy_of(basins, search(basins, np.zeros(100)).owner)
    reached = {schedule: energy_of(basins, search(basins, schedule).owner) for schedule in SCHEDULES}
    assert max(reached["quick"], reached["thorough"]) < descent
    assert max(reached.values()) < 0.99 * descent


@pytest.mark.parametrize("expected", [30, 60])
def test_the_guided_search_holds_the_expected_number_while_hot(heights, expected):
    basins = candidates_of(heights).basins
    counts = [np.count_nonzero(search(basins, np.full(40, 1e6), seed, expected).radius) for seed in range(20)]
    assert np.mean(counts) == pytest.approx(expected, rel=0.15)
