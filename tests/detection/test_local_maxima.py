import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from osgeo import ogr
from scipy import ndimage
from support import NORTH, WEST, cone_forest, read_layer, write_raster

from crownwise.core.data.trees import Trees
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.runtime.job import Job

FIELDS = ["tree_id", "x", "y", "height_m", "crown_m2", "crown_d_m", "score", "edge", "geometry"]


@pytest.fixture(scope="module")
def rough_canopy(tmp_path_factory):
    """A closed, bumpy canopy with a hole in the data, where crowns press on each other at every seam."""
    rng = np.random.default_rng(3)
    chm = 18 + 45 * ndimage.gaussian_filter(rng.normal(size=(300, 330)), 3) + rng.normal(0, 0.4, (300, 330))
    chm[100:140, 50:200] = np.nan
    return write_raster(tmp_path_factory.mktemp("rough") / "chm.tif", np.maximum(chm, 0))


def trees_of(path, **resources):
    job = Job(**resources)
    return Trees.join(
        list(map_trees(Source(open_raster(path, "chm", job)), DETECTORS["local_maxima"].method("chm"), job))
    )


@settings(max_examples=6)
@given(st.integers(40, 250), st.integers(1, 4))
def test_tile_size_and_threads_change_nothing(rough_canopy, tile_size, threads):
    whole, tiled = trees_of(rough_canopy), trees_of(rough_canopy, tile_size=tile_size, threads=threads)
    assert len(whole) > 300
    for column in ("x", "y", "height_m", "crown_m2", "edge"):
        assert np.array_equal(whole[column], tiled[column])
    assert np.array_equal(whole.outlines.xy, tiled.outlines.xy)


@pytest.mark.parametrize("smooth", [False, True])
def test_crowns_are_valid_and_never_overlap(run, rough_canopy, tmp_path, smooth):
    crowns = read_layer(
        run(
            "localmaxima",
            INPUT=rough_canopy,
            TILE_SIZE=64,
            SMOOTH_OUTLINES=smooth,
            OUTPUT=tmp_path / "c.gpkg",
        )["OUTPUT"]
    )["geometry"]
    together = ogr.Geometry(ogr.wkbMultiPolygon)
    for crown in crowns:
        assert crown.IsValid()
        together.AddGeometry(crown)
    assert together.UnionCascaded().Area() == pytest.approx(sum(crown.Area() for crown in crowns), abs=1e-3)


def test_each_cone_is_one_tree_with_its_own_height(run, tmp_path):
    down, across = np.indices((160, 160))
    heights = np.random.default_rng(0).uniform(10, 30, (10, 10)).repeat(16, axis=0).repeat(16, axis=1)
    distance = np.hypot(down % 16 - 8, across % 16 - 8)
    chm = np.where(distance < 7, heights - distance, 0)
    results = run(
        "detecttrees",
        INPUT=write_raster(tmp_path / "chm.tif", chm),
        OUTPUT=tmp_path / "c.gpkg",
        TOPS=tmp_path / "t.shp",
    )
    crowns, tops = read_layer(results["OUTPUT"]), read_layer(results["TOPS"])
    rows, cols = np.nonzero(distance == 0)
    assert list(crowns) == list(tops) == FIELDS
    assert results["TREE_COUNT"] == len(rows)
    assert crowns["tree_id"].tolist() == tops["tree_id"].tolist() == list(range(1, len(rows) + 1))
    assert np.array_equal([crowns["x"], crowns["y"]], [WEST + cols / 2 + 0.25, NORTH - rows / 2 - 0.25])
    assert crowns["height_m"] == pytest.approx(chm[rows, cols], abs=0.001)
    assert crowns["crown_m2"] == pytest.approx([crown.Area() for crown in crowns["geometry"]])
    assert crowns["crown_d_m"] == pytest.approx(2 * np.sqrt(crowns["crown_m2"] / np.pi), abs=0.001)
    assert all(crown.Contains(top) for crown, top in zip(crowns["geometry"], tops["geometry"]))
    assert "Height network" in results["log"]


@pytest.mark.parametrize("value", [0, np.nan])
def test_no_trees_give_an_empty_layer_with_all_its_fields(run, tmp_path, value):
    path = write_raster(tmp_path / "bare.tif", np.full((40, 40), value, np.float32))
    crowns = read_layer(run("detecttrees", INPUT=path, OUTPUT=tmp_path / "c.gpkg")["OUTPUT"])
    assert list(crowns) == FIELDS
    assert not crowns["geometry"]


def test_a_mask_on_another_grid_and_a_least_height_limit_the_trees(run, tmp_path):
    chm = write_raster(tmp_path / "chm.tif", cone_forest())
    mask = write_raster(tmp_path / "mask.tif", np.array([[1, 0], [1, 0]], np.uint8), cell=40)
    everything = read_layer(run("detecttrees", INPUT=chm, OUTPUT=tmp_path / "a.gpkg")["OUTPUT"])
    some = read_layer(
        run("detecttrees", INPUT=chm, MASK=mask, MIN_HEIGHT=20, OUTPUT=tmp_path / "b.gpkg")["OUTPUT"]
    )
    assert some["x"].max() < WEST + 40
    assert some["height_m"].min() >= 20
    assert set(everything["x"][(everything["x"] < WEST + 39) & (everything["height_m"] > 22)]) <= set(
        some["x"]
    )
