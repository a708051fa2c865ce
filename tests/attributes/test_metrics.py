"""Tree metrics against plain calculations, one crown at a time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from points_support import SOUTH, write_cloud
from qgis.core import QgsProcessingException
from scipy import spatial, stats
from stacking_support import cone_points, write_points
from support import WEST, box, read_layer, write_layer

from crownwise.core.filters.grouped import GroupedArray
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.metrics.trees.fields import INTENSITY, LEAF_OFF, METRICS, RETURN_INTENSITY, RETURNS, SHAPE
from crownwise.core.metrics.trees.point_geometry import convex_hulls, points_in_shapes
from crownwise.core.metrics.trees.point_metrics import Surroundings, corrected_width

CROWNS = [box(WEST + west, SOUTH + 6, WEST + west + 8, SOUTH + 14) for west in (4, 24, 44)]


@pytest.fixture(scope="module")
def scan():
    """Cones in the first two of the three crowns, over level ground."""
    rng = np.random.default_rng(0)
    cones = [cone_points(8, 10, 20, 8, 3, 400, rng), cone_points(28, 10, 12, 6, 3.5, 300, rng)]
    ground = np.column_stack([rng.uniform(0, 60, 3000), rng.uniform(0, 20, 3000), np.zeros(3000)])
    x, y, z = np.vstack([*cones, ground]).round(3).T
    returns = rng.integers(1, 3, len(x))
    return {
        "x": WEST + x,
        "y": SOUTH + y,
        "z": z,
        "classification": np.where(z > 0, 5, 2),
        "number_of_returns": returns,
        "return_number": rng.integers(1, returns + 1),
        "intensity": rng.gamma(3, 30, len(x)).astype(int) + 1,
    }


@pytest.fixture
def measure(run, tmp_path):
    def measure(scan, crowns=CROWNS, **parameters):
        layer = write_layer(tmp_path / "crowns.gpkg", crowns, name=[f"tree {i}" for i in range(len(crowns))])
        cloud = write_cloud(tmp_path / "scan.laz", **scan)
        log = run("treemetrics", INPUT=layer, POINTS=cloud, OUTPUT=tmp_path / "out.gpkg", **parameters)["log"]
        return read_layer(tmp_path / "out.gpkg"), log

    return measure


def shape_statistics(name, places, profile):
    offset = places - np.average(places, weights=profile)
    second, third, fourth = (np.average(offset**power, weights=profile) for power in (2, 3, 4))
    return {
        f"{name}_skew": third / second**1.5,
        f"{name}_kurt": fourth / second**2 - 3,
        f"{name}_step": np.diff(profile).mean(),
    }


def test_the_published_metrics_agree_with_a_plain_calculation(measure, scan):
    x, y, z, intensity = (scan[name][:400] for name in ("x", "y", "z", "intensity"))
    plan, highest = np.column_stack([x - WEST, y - SOUTH]), np.argsort(-z)
    bins = np.arange(int(z.min()), int(z.max()) + 1)
    widths = np.array([spatial.distance.pdist(plan[z // 1 == b]).max(initial=0) for b in bins])
    counts = np.array([np.sum(z // 1 == b) for b in bins])
    radii = np.linalg.norm(plan - plan.mean(axis=0), axis=1)
    rings = np.histogram(radii, radii.max() * np.sqrt(np.arange(11) / 10))[0]
    hull, ground = spatial.ConvexHull(plan), np.column_stack([scan["x"] - WEST, scan["y"] - SOUTH])[700:]
    out = np.linalg.norm(plan[highest[1:6]] - plan[highest[0]], axis=1)
    expected = {
        "points": 400,
        "top_m": z.max(),
        "int_mean": intensity.mean(),
        "int_sd": intensity.std(),
        "int_p90": np.percentile(intensity, 90),
        "int_skew": stats.skew(intensity),
        "int_kurt": stats.kurtosis(intensity),
        **shape_statistics("wid", bins, widths),
        **shape_statistics("cnt", bins, counts),
        **shape_statistics("rad", np.arange(10), rings),
        "wid_peak": 100 * (bins[widths.argmax()] + 0.5) / z.max(),
        "cnt_peak": 100 * (bins[counts.argmax()] + 0.5) / z.max(),
        "pointiness": np.degrees(np.arctan2(out, z.max() - z[highest[1:6]])).mean(),
        "single_pct": 100
        * np.sum(scan["number_of_returns"][:400] == 1)
        / np.sum(scan["return_number"][:400] == 1),
        "ground_m2": np.sum(spatial.Delaunay(plan).find_simplex(ground) >= 0) / hull.volume,
        "hull_m2": hull.volume,
        "hull_w_m": spatial.distance.pdist(plan).max(),
    }
    found, _ = measure(scan)
    assert {name: found[name][0] for name in expected} == pytest.approx(expected, abs=2e-3)
    assert found["corr_w_m"][:2] == pytest.approx([6, 7], abs=0.4)
    assert found["slope_deg"][:2] == pytest.approx(np.degrees(np.arctan([12 / 3, 6 / 3.5])), abs=5)
    assert found["name"].tolist() == ["tree 0", "tree 1", "tree 2"]


def test_corrected_width_trims_the_thin_outer_rings():
    counts = np.array([[20, 20, 20, 20, 16, 1, 1, 1, 0, 1.0], [10] * 10])
    assert corrected_width(counts, np.array([4.0, 4.0])) == pytest.approx([5.66, 8], abs=0.005)


def test_a_crown_without_points_gets_nulls_and_a_warning(measure, scan):
    found, log = measure(scan)
    assert found["points"][2] == 0
    assert [f.name for f in METRICS if np.isnan(found[f.name]).tolist() != [False, False, True]] == []
    assert "1 of 3 crowns hold no points" in log


@pytest.mark.parametrize(
    ("dropped", "null", "words"),
    [
        (["intensity"], INTENSITY, "has no intensity"),
        (["return_number", "number_of_returns"], RETURNS, "has no return numbers"),
    ],
)
def test_what_the_cloud_lacks_gives_nulls_and_a_warning(measure, scan, dropped, null, words):
    found, log = measure({name: values for name, values in scan.items() if name not in dropped})
    assert all(np.isnan(found[field.name]).all() for field in (*null, *RETURN_INTENSITY))
    assert not any(np.isnan(found[field.name][0]) for field in SHAPE)
    assert f"scan.laz {words}" in log


def test_a_leaf_off_flight_adds_its_intensity(measure, scan, tmp_path):
    bare = write_cloud(tmp_path / "bare.laz", **{**scan, "intensity": 3 * scan["intensity"]})
    found, _ = measure(scan, LEAF_OFF=bare)
    assert found["off_mean"][:2] == pytest.approx(3 * found["int_mean"][:2], abs=1e-3)
    assert found["off_skew"][:2] == pytest.approx(found["int_skew"][:2], abs=1e-3)


def test_relative_intensity_ignores_the_gain_of_a_strip(measure, scan):
    strips = np.arange(len(scan["x"])) % 2
    plain, _ = measure({**scan, "point_source_id": strips})
    gained, _ = measure(
        {**scan, "point_source_id": strips, "intensity": scan["intensity"] * (1 + 4 * strips)}
    )
    assert gained["int_mean"][0] > 2 * plain["int_mean"][0]
    assert gained["rel_cv"][:2] == pytest.approx(plain["rel_cv"][:2])


def test_tiles_change_nothing(measure, scan):
    whole, tiled = measure(scan)[0], measure(scan, TILE_SIZE=16)[0]
    assert all(np.array_equal(whole[field.name], tiled[field.name], equal_nan=True) for field in METRICS)


@pytest.mark.parametrize(
    ("crowns", "words"),
    [
        ([box(WEST + 5000, SOUTH, WEST + 5008, SOUTH + 8)], "overlap"),
        (CROWNS[2:], "No crown of crowns.gpkg holds a point"),
        ([box(WEST, SOUTH, WEST + 300, SOUTH + 300)], "is no crown"),
    ],
)
def test_polygons_that_are_not_this_clouds_crowns_are_refused(measure, scan, crowns, words):
    with pytest.raises(QgsProcessingException, match=words):
        measure(scan, crowns)


def test_treetops_are_refused_and_no_crowns_give_an_empty_layer(run, measure, scan, tmp_path):
    assert len(measure(scan, [])[0]["top_m"]) == 0
    tops = write_points(tmp_path / "tops.gpkg", [WEST + 8], [SOUTH + 10])
    with pytest.raises(QgsProcessingException, match="not the treetops"):
        run("treemetrics", INPUT=tops, POINTS=tmp_path / "scan.laz", OUTPUT=tmp_path / "none.gpkg")


def test_field_names_fit_a_shapefile():
    names = [field.name for field in (*METRICS, *LEAF_OFF)]
    assert max(map(len, names)) <= 10
    assert len(set(names)) == len(names)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=30))
def test_hulls_bear_repeated_and_collinear_points(corners):
    points = np.array(corners) * 0.37
    hulls, widths = convex_hulls(
        GroupedArray.from_lengths(np.array([0, len(points)])), *(points + np.array([WEST, SOUTH])).T.copy()
    )
    flat = np.linalg.matrix_rank(points - points[0], 1e-9) < 2
    assert hulls.areas() == pytest.approx([0, 0 if flat else spatial.ConvexHull(points).volume], abs=1e-6)
    assert widths[1] == pytest.approx(spatial.distance.pdist(points).max(initial=0), abs=1e-6)


@given(st.integers(0, 10_000))
def test_points_in_shapes_are_those_that_each_shape_contains(seed):
    rng = np.random.default_rng(seed)
    shapes = Shapes.from_rings(rng.integers(-4, 24, (4, 6, 2)) / 2)
    x, y = rng.integers(0, 40, (2, 300)) / 4
    runs, members = points_in_shapes(shapes, x, y)
    for shape in range(4):
        assert set(members[runs.owner == shape]) == set(np.flatnonzero(shapes.contains(shape, x, y)))


def test_surroundings_are_the_same_strips_points_within_three_cells():
    rng = np.random.default_rng(0)
    (x, y), strips, values = rng.uniform(-40, 40, (2, 500)), rng.integers(0, 3, 500), rng.integers(0, 99, 500)
    near = (
        (abs(x // 5 - x[:, None] // 5) <= 3)
        & (abs(y // 5 - y[:, None] // 5) <= 3)
        & (strips == strips[:, None])
    )
    found = Surroundings(x, y, strips).mean(values, np.ones(500, bool), np.arange(500))
    assert found == pytest.approx(near @ values / near.sum(axis=1))


@given(st.lists(st.lists(st.integers(-9, 9), max_size=6), max_size=5))
def test_statistics_of_runs_agree_with_numpy(groups):
    runs = GroupedArray.from_lengths(np.array([len(group) for group in groups], int))
    values = np.array([value for group in groups for value in group], float)
    for found, plain in ((runs.mean, np.mean), (runs.max, np.max), (runs.median, np.median)):
        assert found(values) == pytest.approx([plain(g) if g else np.nan for g in groups], nan_ok=True)
    assert runs.argmax(values).tolist() == [
        s + np.argmax(g) if g else -1 for s, g in zip(runs.starts, groups)
    ]
