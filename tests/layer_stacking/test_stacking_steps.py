"""Each step of layer stacking, on points whose answer is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.cluster import hierarchy
from stacking_support import cone_points

from crownwise.core.detectors.layer_stacking.assignment import (
    assign_footprints,
    core_contacts,
    core_shares,
    extrude,
    oversized,
)
from crownwise.core.detectors.layer_stacking.declaration import LayerStackingSettings
from crownwise.core.detectors.layer_stacking.footprints import (
    Footprints,
    StemCentres,
    draw_footprints,
    local_heights,
    overlap_map,
)
from crownwise.core.detectors.layer_stacking.linkage import link_layers
from crownwise.core.detectors.layer_stacking.overlap import stack_layers
from crownwise.core.detectors.layer_stacking.slices import Slices, without_undergrowth
from crownwise.core.detectors.layer_stacking.support import Layers, Returns
from crownwise.core.filters.grouped import GroupedArray
from crownwise.core.ml.metrics import ConfusionCounts

SHAPE = (40, 48)
PUBLISHED = {
    "clustering": "linkage",
    "apex_weight": 0.0,
    "holes": "enclosed",
    "keep_summits": False,
    "widen": False,
    "buffer": 0.5,
    "reference_height": 15.0,
}
BOTH = pytest.mark.parametrize("settings", [{}, PUBLISHED], ids=["default", "published"])


def sliced(*points):
    east, south, z = np.vstack(points).T
    return Slices.from_points(
        np.rint(1000 * east).astype(np.int64), np.rint(1000 * south).astype(np.int64), z, SHAPE
    )


def stacked(settings, *points):
    return stack_layers(sliced(*points), LayerStackingSettings.from_dict(settings))


def pole(east, south=10.25):
    return [(east, south, z) for z in range(4, 16)]


def ring(degrees):
    angles = np.radians(np.arange(0, degrees, 5))
    return np.column_stack(
        [10.25 + 2 * np.cos(angles), 10.25 + 2 * np.sin(angles), np.full(len(angles), 8.0)]
    )


def one_cluster(slices, holes):
    return draw_footprints(slices, np.zeros(len(slices), np.int64), 0.5, holes)


def rectangles(*boxes):
    """Footprints from rows of layer, top, left, bottom and right, in cells."""
    numbers = np.arange(SHAPE[0] * SHAPE[1], dtype=np.int32).reshape(SHAPE)
    cells = [numbers[top:bottom, left:right].ravel() for _, top, left, bottom, right in boxes]
    return Footprints(np.concatenate(cells), np.cumsum([0, *map(len, cells)]), np.array(boxes)[:, 0])


def centres(*cells):
    rows, cols = np.array(cells).T
    return StemCentres(500 * cols + 250, 500 * rows + 250, np.ones(len(cells)))


@BOTH
def test_two_cones_give_two_centres_on_their_axes(settings):
    rng = np.random.default_rng(0)
    found = stacked(settings, *(cone_points(east, 10, 15, 5, 2.5, 3000, rng) for east in (8, 16)))
    assert len(found.east) == 2
    assert np.all(np.hypot(np.sort(found.east) - [8000, 16_000], found.south - 10_000) <= 500)


@given(st.integers(0, 10_000), st.integers(2, 200), st.sampled_from([1.0, 2.5, 6.0]))
def test_linkage_gives_the_clusters_of_scipy(seed, count, width):
    places = np.random.default_rng(seed).uniform(0, 19, (2, count, 2))
    slices = sliced(*(np.column_stack([layer, np.full(count, z)]) for layer, z in zip(places, (5, 9))))
    found = link_layers(slices, width)
    for layer in (slices.z == 5, slices.z == 9):
        tree = hierarchy.complete(np.column_stack([slices.east, slices.south])[layer])
        expected = hierarchy.fcluster(tree, 1000 * width, "distance")
        assert len(set(zip(found[layer], expected))) == len(set(expected)) == len(set(found[layer]))


def test_linkage_settles_ties_and_repeated_points():
    lattice = np.mgrid[2:12:0.5, 2:12:0.5, 8:9].reshape(3, -1).T
    slices = sliced(lattice, lattice)
    clusters = link_layers(slices, 3.0)
    assert np.array_equal(*np.split(clusters, 2))
    distances = np.hypot(slices.east - slices.east[:, None], slices.south - slices.south[:, None])
    assert 2000 < distances[clusters == clusters[:, None]].max() <= 3000


def test_summits_and_their_layers_agree_with_a_count_of_all_pairs():
    slices = sliced(np.random.default_rng(0).uniform(0.6, 19.9, (1500, 3)))
    returns = Returns(np.full(SHAPE, 15 / 4), np.ones(len(slices), bool))
    layers = Layers(slices, returns, slices.highest(), np.ones(SHAPE, bool))
    away = np.hypot(slices.east - slices.east[:, None], slices.south - slices.south[:, None])
    rise = slices.z - slices.z[:, None]
    is_covered = ((away <= 1250) & (rise > 0) & (rise < 2.5)).any(axis=1)
    assert sorted(layers.summits()) == np.flatnonzero(~is_covered & (slices.z >= 5)).tolist()
    counts = np.expm1(layers.features(slices.east, slices.south, slices.z)[:, :28]).reshape(-1, 4, 7)
    expected = ((away >= 750) & (away < 1500) & (rise > -3) & (rise <= -1.5)).sum(axis=1)
    assert counts[:, 1, 2] == pytest.approx(expected, rel=0.01)


def test_a_pole_of_twelve_points_overlaps_17_times():
    slices = sliced(pole(10.25))
    overlap = overlap_map(one_cluster(slices, "enclosed"), local_heights(slices.highest()), 0)
    assert overlap[20, 20] == 17
    # The four neighbours' middles lie just on the buffer's edge.
    assert np.count_nonzero(overlap) == 5


@BOTH
@pytest.mark.parametrize(("spacing", "trees"), [(1, 1), (3, 2)])
def test_poles_merge_only_when_close(settings, spacing, trees):
    assert len(stacked(settings, pole(10.25), pole(10.25 + spacing)).heights) == trees


@pytest.mark.parametrize(
    ("degrees", "holes", "covered"),
    [
        (360, "none", False),
        (360, "enclosed", True),
        (360, "broken", True),
        (300, "enclosed", False),
        (300, "broken", True),
    ],
)
def test_a_ring_covers_its_middle_only_when_filled(degrees, holes, covered):
    assert (20 * SHAPE[1] + 20 in one_cluster(sliced(ring(degrees)), holes).cells) == covered


@given(st.integers(0, 10_000), st.integers(1, 120))
def test_footprints_are_the_filled_pieces_of_the_buffer(seed, count):
    rng = np.random.default_rng(seed)
    slices = sliced(np.column_stack([rng.uniform(0, 8, (count, 2)), np.full(count, 5.0)]))
    south, east = 500 * np.indices(SHAPE)[..., None] + 250
    buffer = ndimage.binary_fill_holes(
        (np.hypot(east - slices.east, south - slices.south) <= 501).any(axis=2)
    )
    pieces, number = ndimage.label(buffer, np.ones((3, 3)))
    found = one_cluster(slices, "enclosed")
    expected = {frozenset(np.flatnonzero(pieces == piece + 1)) for piece in range(number)}
    assert set(map(frozenset, np.split(found.cells, found.starts[1:-1]))) == expected


def test_footprints_may_outnumber_their_points():
    steps = np.arange(3.25, 17, 1.5)
    sides = [(a, b, 8.0) for step in steps for end in (1.25, 18.25) for a, b in ((step, end), (end, step))]
    assert len(draw_footprints(sliced(sides), np.zeros(len(sides), np.int64), 0.4, "broken")) == 40 + 100


def test_a_mat_is_removed_but_a_lone_return_and_a_high_mat_stay():
    mat = np.mgrid[5:7:0.2, 5:7:0.2].reshape(2, -1).T
    low, high = (np.column_stack([mat, np.full(len(mat), z)]) for z in (1.0, 4.0))
    left = without_undergrowth(sliced(low, [(15, 15, 1.0)], high), 3)
    assert left.east[left.z == 1].tolist() == [15_000]
    assert np.sum(left.z == 4) == len(mat)


def test_only_the_oversized_footprint_is_lost():
    trees = GroupedArray.from_lengths(np.array([5, 4]))
    lost = oversized(trees, np.array([4, 5, 5, 6, 30, 5, 5, 5, 30.0]))
    assert np.flatnonzero(lost).tolist() == [4]


def test_a_footprint_that_touches_two_cores_or_none_joins_no_tree():
    footprints = rectangles((5, 8, 8, 13, 19), (6, 8, 8, 13, 13), (6, 8, 14, 13, 19), (7, 30, 30, 33, 33))
    cores = core_shares(centres((10, 10), (10, 16)), 0.6, SHAPE)
    assert assign_footprints(footprints, core_contacts(footprints, cores)).tolist() == [-1, 0, 1, -1]


@pytest.mark.parametrize(("layer", "tree"), [(5, -1), (24, 0)])
def test_a_large_footprint_that_grazes_the_core_stays_only_on_a_tall_tree(layer, tree):
    cores = core_shares(centres((10, 10)), 0.6, SHAPE)
    footprints = rectangles((layer, 11, 11, 19, 19))
    assert assign_footprints(footprints, core_contacts(footprints, cores)).tolist() == [tree]


def test_points_go_to_footprints_the_nearer_centre_and_the_core_below():
    footprints = rectangles((9, 8, 8, 13, 15), (9, 8, 12, 13, 19))
    contested, stem, above, beside = (
        [(6.25, 5.25, 10), (7.25, 5.25, 10)],
        (5.25, 5.25, 3),
        (5.25, 5.25, 14),
        (6.25, 5.25, 3),
    )
    slices = sliced(contested, [stem, above, beside])
    labels, _, _ = extrude(slices, footprints, np.array([0, 1]), centres((10, 10), (10, 16)), 0.6)
    assert labels.tolist() == [0, 1, 0, -1, -1]


def test_a_flat_crown_over_two_stems_keeps_its_summit():
    roof = np.mgrid[6:14:0.3, 8:13:0.3, 17:18].reshape(3, -1).T
    points = np.vstack([roof, pole(8.25), pole(11.25)])
    assert stacked({}, points).heights.max() == 17
    assert stacked({"keep_summits": False}, points).heights.max() == 15


def test_undergrowth_alone_gives_no_tree():
    mat = np.mgrid[5:7:0.2, 5:7:0.2, 1:2].reshape(3, -1).T
    found = stacked({}, mat)
    assert len(found.heights) == 0
    assert not found.crown_labels.any()


def test_the_published_rates_are_both_shares_of_the_field_trees():
    counts = ConfusionCounts(true_positives=120, false_negatives=143 - 120, false_positives=261 - 120)
    assert 100 * counts.recall == pytest.approx(83.9, abs=0.05)
    assert 100 * counts.recall - counts.accuracy_index == pytest.approx(98.6, abs=0.05)
