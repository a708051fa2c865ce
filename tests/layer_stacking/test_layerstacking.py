"""The algorithm, from files to layers and labelled points."""

import numpy as np
import pytest
from osgeo import ogr
from points_support import SOUTH, laspy, write_cloud
from qgis.core import QgsProcessingException
from scipy.spatial import cKDTree
from simulation_support import point_cloud
from stacking_support import cone_points, write_scan
from support import WEST, read_layer

from crownwise.core.simulation.growing import simulate_stand


@pytest.fixture(scope="module")
def stand():
    return simulate_stand("mixed", size=80, seed=3)


@pytest.fixture(scope="module")
def whole(run, stand, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    cloud = write_scan(folder / "stand.laz", stand)
    outputs = {
        "OUTPUT": folder / "crowns.gpkg",
        "TOPS": folder / "tops.gpkg",
        "LABELLED": folder / "labelled",
    }
    run("layerstacking", POINTS=cloud, **outputs)
    return folder


def test_separate_trees_are_found_with_their_heights_and_widths(run, tmp_path):
    stand = simulate_stand("separate", size=60, seed=1)
    run("layerstacking", POINTS=write_scan(tmp_path / "stand.laz", stand), OUTPUT=tmp_path / "crowns.gpkg")
    crowns = read_layer(tmp_path / "crowns.gpkg")
    gaps, nearest = cKDTree(np.column_stack([crowns["x"], crowns["y"]])).query(
        np.column_stack([stand.x, stand.y])
    )
    # A top on the border of the data is no tree.
    interior = np.all([abs(axis - (axis.min() + axis.max()) / 2) < 29 for axis in (stand.x, stand.y)], axis=0)
    assert np.mean(gaps[interior] < 1.5) > 0.98
    assert len(crowns["x"]) < 1.15 * len(stand)
    assert np.median(abs(crowns["height_m"][nearest] - stand.height_m)) < 0.7
    assert np.median(crowns["crown_d_m"][nearest] / stand.crown_d_m) == pytest.approx(1, abs=0.25)


def test_crowns_are_valid_apart_and_hold_their_tops(whole):
    crowns, tops = read_layer(whole / "crowns.gpkg"), read_layer(whole / "tops.gpkg")
    assert crowns["tree_id"].tolist() == tops["tree_id"].tolist() == list(range(1, len(tops["x"]) + 1))
    assert all(
        crown.IsValid() and crown.Contains(top) for crown, top in zip(crowns["geometry"], tops["geometry"])
    )
    together = ogr.Geometry(ogr.wkbMultiPolygon)
    for crown in crowns["geometry"]:
        together.AddGeometry(crown)
    assert together.UnionCascaded().Area() == pytest.approx(crowns["crown_m2"].sum())
    assert 0.05 < crowns["edge"].mean() < 0.4


def test_labelled_points_carry_the_id_of_their_tree(whole, stand):
    crowns, points = read_layer(whole / "crowns.gpkg"), laspy.read(whole / "labelled/stand.laz")
    ids, height = (
        np.array(points.tree_id),
        np.array(points.z) - stand.ground(np.array(points.x), np.array(points.y)),
    )
    assert np.array_equal(points.intensity, laspy.read(whole / "stand.laz").intensity)
    assert not ids[points.classification == 2].any()
    assert np.mean(ids[height > 10] > 0) > 0.7
    highest = [height[ids == tree].max() for tree in crowns["tree_id"]]
    assert np.percentile(abs(highest - crowns["height_m"]), 98) < 0.3


def test_tiles_threads_and_files_change_nothing(run, whole, stand, tmp_path):
    columns = point_cloud(stand, 10)._asdict()
    del columns["tree"]
    west = columns["x"] < WEST + 37
    for name, part in (("a", west), ("b", ~west)):
        write_cloud(tmp_path / f"{name}.laz", **{key: column[part] for key, column in columns.items()})
    outputs = {"OUTPUT": tmp_path / "crowns.gpkg", "LABELLED": tmp_path / "labelled"}
    run("layerstacking", POINTS=tmp_path / "*.laz", TILE_SIZE=64, THREADS=2, **outputs)

    tiled, expected = read_layer(tmp_path / "crowns.gpkg"), read_layer(whole / "crowns.gpkg")
    for name in ("tree_id", "x", "y", "height_m", "crown_m2", "score", "edge"):
        assert np.allclose(tiled[name], expected[name], rtol=0, atol=2e-3), name
    ids = np.array(laspy.read(whole / "labelled/stand.laz").tree_id)
    assert np.array_equal(laspy.read(tmp_path / "labelled/a.laz").tree_id, ids[west])


def test_a_setting_of_the_overlap_map_chooses_that_map(run, whole, tmp_path):
    given = {"POINTS": whole / "stand.laz", "CLUSTERING": "linkage"}
    result = run(
        "layerstacking", **given, MIN_PROBABILITY=0.9, OUTPUT=tmp_path / "a.gpkg", LABELLED=tmp_path / "a"
    )
    assert "no use for MIN_PROBABILITY" in result["log"]
    run("layerstacking", **given, CENTRES="overlap", TILE_SIZE=64, OUTPUT=tmp_path / "b.gpkg")
    first, tiled = read_layer(tmp_path / "a.gpkg"), read_layer(tmp_path / "b.gpkg")
    assert first["score"].min() >= 3
    assert set(laspy.read(tmp_path / "a/stand.laz").tree_id) == {0, *first["tree_id"]}
    for name in ("x", "y", "crown_m2"):
        np.testing.assert_allclose(first[name], tiled[name], rtol=0, atol=1e-6)


def test_a_tree_under_a_crown_is_found_and_has_its_own_points(run, tmp_path):
    rng = np.random.default_rng(0)
    tall, hidden = cone_points(15, 15, 28, 19, 6, 1400, rng), cone_points(18, 15, 12, 5, 2, 130, rng)
    ground = np.column_stack([rng.uniform(0, 30, (8000, 2)), np.zeros(8000)])
    x, y, z = np.vstack([tall, hidden, ground]).T
    cloud = write_cloud(tmp_path / "a.laz", WEST + x, SOUTH + y, z, classification=np.where(z > 0, 5, 2))
    run("layerstacking", POINTS=cloud, OUTPUT=tmp_path / "crowns.gpkg", LABELLED=tmp_path / "labelled")
    crowns, ids = (
        read_layer(tmp_path / "crowns.gpkg"),
        np.array(laspy.read(tmp_path / "labelled/a.laz").tree_id),
    )
    assert sorted(crowns["height_m"]) == pytest.approx([hidden[:, 2].max(), tall[:, 2].max()], abs=0.01)
    assert np.mean(ids[(z > 6) & (z <= 12)] == crowns["tree_id"][crowns["height_m"].argmin()]) > 0.9


def test_bare_ground_gives_an_empty_layer(run, tmp_path):
    x, y = np.random.default_rng(0).uniform(0, 20, (2, 4000))
    cloud = write_cloud(tmp_path / "field.laz", WEST + x, SOUTH + y, 100 + x / 10, classification=2)
    results = run(
        "layerstacking", POINTS=cloud, OUTPUT=tmp_path / "crowns.gpkg", LABELLED=tmp_path / "labelled"
    )
    assert results["TREE_COUNT"] == 0
    assert "height_m" in read_layer(tmp_path / "crowns.gpkg")
    assert not np.any(laspy.read(tmp_path / "labelled/field.laz").tree_id)


def test_a_sparse_cloud_is_named(run, stand, tmp_path):
    output = tmp_path / "crowns.gpkg"
    with pytest.raises(QgsProcessingException, match=r"thin\.laz is too sparse to stack"):
        run("layerstacking", POINTS=write_scan(tmp_path / "thin.laz", stand, 0.6), OUTPUT=output)
    assert not output.exists()
    log = run("layerstacking", POINTS=write_scan(tmp_path / "fair.laz", stand, 3), OUTPUT=output)["log"]
    assert "fair.laz is sparse for layer stacking" in log
