import numpy as np
import pytest
from qgis.core import QgsProcessingException
from scipy.spatial.distance import cdist
from simulation_support import canopy_heights
from support import NORTH, WEST, box, read_layer, read_raster, write_layer, write_raster

from crownwise.core.filters.thresholds import index_threshold
from crownwise.core.imagery.clusters import Clusters
from crownwise.core.imagery.masks import dilate, without_specks

# Stripes 10 m wide of soil, grass and trees.
STRIPES = (
    np.uint8([[140, 120, 90], [90, 170, 60], [40, 90, 50]]).T.repeat(20, axis=1)[:, None].repeat(30, axis=1)
)
ON_STRIPES = [f"POINT({WEST + east} {NORTH - 5})" for east in (5, 15, 25)]


@pytest.fixture
def mask(run, tmp_path):
    stripes = write_raster(tmp_path / "stripes.tif", STRIPES)

    def mask(**parameters):
        results = run("treemask", **{"INPUT": stripes, **parameters}, OUTPUT=tmp_path / "mask.tif")
        return read_raster(results["OUTPUT"]), results

    return mask


def test_one_pixel_dilates_to_nine_but_is_a_speck():
    pixel = np.pad([[True]], 3)
    assert np.array_equal(dilate(pixel), np.pad(np.ones((3, 3), bool), 2))
    assert not without_specks(pixel).any()
    assert np.array_equal(without_specks(dilate(pixel)), dilate(pixel))


def test_the_threshold_parts_plants_from_soil_or_conifers_from_grass():
    rng = np.random.default_rng(0)
    soil, grass, conifers = (rng.normal(mean, 0.025, n) for mean, n in ((0, 7000), (0.35, 2500), (0.5, 500)))
    assert 0.1 < index_threshold("ndvi", np.r_[soil, grass, conifers]) < 0.25
    assert 0.4 < index_threshold("ndvi", np.r_[soil, grass, conifers], green_ground=True) < 0.47
    assert 0.1 < index_threshold("ndvi", np.r_[soil, conifers], green_ground=True) < 0.45


def test_pixels_take_their_nearest_cluster():
    rng = np.random.default_rng(0)
    photo, clusters = rng.random((2, 9, 37)), Clusters(("red", "nir"), rng.random((20, 2)), rng.random(20))
    nearest = cdist(photo.reshape(2, -1).T, clusters.centres).argmin(axis=1)
    assert clusters.tree_shares({"nir": photo[1], "red": photo[0]}).ravel() == pytest.approx(
        clusters.tree_share[nearest]
    )


def test_a_threshold_is_in_the_numbers_of_the_file(mask):
    values, results = mask(INDEX="green_minus_red", THRESHOLD=60, DILATION=0)
    assert np.flatnonzero(values[0]).tolist() == list(range(20, 40))
    assert results["COVER"] == pytest.approx(100 / 3)


def test_examples_tell_trees_from_greener_grass(mask, tmp_path):
    points = write_layer(tmp_path / "points.gpkg", ON_STRIPES, tree=[0, 0, 1])
    boxes = [box(WEST + east, NORTH - 9, WEST + east + 5, NORTH - 2) for east in (2, 12, 22, 900)]
    polygons = write_layer(tmp_path / "boxes.gpkg", boxes, kind=["soil", "grass", "Épicéa", "soil"])
    by_points, _ = mask(EXAMPLES=points)
    by_polygons, results = mask(
        EXAMPLES=polygons, CLASS_FIELD="kind", TREE_CLASS="sapin, épicéa", TILE_SIZE=16
    )
    assert np.flatnonzero(by_points[0]).tolist() == list(range(39, 60))
    assert np.array_equal(by_points, by_polygons)
    assert "lie off the photo: 1 of 4" in results["log"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"class": ["tree"] * 3}, "one class: all are trees"),
        ({"class": ["soil", "grass", "larch"]}, "one class: none are trees.*grass, larch, soil.*TREE_CLASS"),
        ({"note": ["a"] * 3}, "one class, since no field.*CLASS_FIELD"),
        ({"class": [""] * 3}, "No example"),
    ],
)
def test_examples_of_one_class_are_refused(mask, tmp_path, columns, message):
    with pytest.raises(QgsProcessingException, match=message):
        mask(EXAMPLES=write_layer(tmp_path / "points.gpkg", ON_STRIPES, **columns))


def test_an_empty_mask_is_named(mask):
    assert "The mask is empty" in mask(THRESHOLD=5)[1]["log"]


def test_the_mask_holds_the_seedlings_whatever_the_tiles_and_serves_a_detector(mask, run, cutover, tmp_path):
    tiled, _ = mask(INPUT=cutover.photo, GREEN_GROUND=True, TILE_SIZE=50)
    values, results = mask(INPUT=cutover.photo, GREEN_GROUND=True)
    crowns = canopy_heights(cutover.stand, 0.06) > 0
    assert np.array_equal(tiled, values)
    assert values[crowns].mean() > 0.9
    assert values[~crowns].mean() < 0.04
    found = run(
        "regeneration",
        INPUT=cutover.photo,
        MASK=results["OUTPUT"],
        SMOOTHING=0.12,
        OUTPUT=tmp_path / "c.gpkg",
    )
    assert "wherever MASK allows" in found["log"]
    assert len(read_layer(found["OUTPUT"])["x"]) == pytest.approx(len(cutover.stand), rel=0.12)
