"""Each awkward file is derived from a clean one, and must give the same trees."""

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException
from scipy import ndimage
from support import NORTH, WEST, cone_forest, read_layer, read_raster, write_raster

from crownwise.core.geometry.units import unit_name
from crownwise.core.io.height_units import metres_per
from crownwise.core.io.raster_opening import open_raster

FOOT = 1200 / 3937
CHM = cone_forest()
HOLE = np.zeros(CHM.shape, bool)
HOLE[:, 130:] = HOLE[60:80, 40:70] = True


@pytest.fixture
def algorithm():
    return "detecttrees"


@pytest.fixture
def trees(run, tmp_path, algorithm):
    def detect(values, *, options=None, **file):
        path = (
            values
            if not isinstance(values, np.ndarray)
            else write_raster(tmp_path / "in.tif", values, **file)
        )
        results = run(algorithm, INPUT=path, OUTPUT=tmp_path / "out.gpkg", **(options or {}))
        return {**read_layer(results["OUTPUT"]), "log": results["log"]}

    return detect


def assert_same(found, clean, scale=1.0):
    assert len(found["x"]) == len(clean["x"]) > 20
    assert found["height_m"] == pytest.approx(clean["height_m"], abs=0.05)
    assert found["crown_m2"].sum() == pytest.approx(clean["crown_m2"].sum(), rel=0.01)
    assert np.array([found["x"], found["y"]]) * scale == pytest.approx(
        np.array([clean["x"], clean["y"]]), abs=0.01
    )


def assert_alike(found, clean):
    assert len(found["x"]) == pytest.approx(len(clean["x"]), rel=0.1)
    assert found["crown_m2"].sum() == pytest.approx(clean["crown_m2"].sum(), rel=0.1)
    assert found["height_m"].max() == pytest.approx(clean["height_m"].max(), abs=1)


@pytest.mark.parametrize(
    ("value", "declared"),
    [(-9999, -9999), (-9999, None), (-3.4e38, None), (3.4e38, None), (-1, -1), (-99, None)],
)
def test_every_spelling_of_nodata(trees, value, declared):
    clean = trees(np.where(HOLE, np.nan, CHM))
    assert_same(trees(np.where(HOLE, value, CHM).astype(np.float32), nodata=declared), clean)


def test_a_mask_band(trees, tmp_path):
    path = write_raster(tmp_path / "masked.tif", np.where(HOLE, 40, CHM).astype(np.float32))
    dataset = gdal.Open(str(path), gdal.GA_Update)
    dataset.CreateMaskBand(gdal.GMF_PER_DATASET)
    dataset.GetRasterBand(1).GetMaskBand().WriteArray(255 * ~HOLE)
    del dataset
    assert_same(trees(path), trees(np.where(HOLE, np.nan, CHM)))


def test_nodata_makes_no_false_tops_on_the_slopes_that_it_cuts(trees):
    whole, cut = trees(CHM), trees(np.where(HOLE, np.nan, CHM))
    apart = np.hypot(cut["x"][:, None] - whole["x"], cut["y"][:, None] - whole["y"])
    assert apart.min(axis=1).max() < 0.25


def test_scattered_missing_cells_lose_no_trees(trees):
    holed = np.where(np.random.default_rng(0).random(CHM.shape) < 0.1, np.nan, CHM)
    assert len(trees(holed)["x"]) == pytest.approx(len(trees(CHM)["x"]), rel=0.05)


@pytest.mark.parametrize(("dtype", "value"), [(np.int16, -32768), (np.uint16, 65535)])
def test_scaled_integers_with_undeclared_nodata(trees, dtype, value):
    stored = np.where(HOLE, value, np.round(CHM * 100)).astype(dtype)
    assert_same(trees(stored, Scale=0.01), trees(np.where(HOLE, np.nan, CHM)))


def test_feet_across_and_up(trees):
    clean = trees(CHM)
    in_feet = {"crs": "+proj=utm +zone=32 +datum=WGS84 +units=us-ft"}
    in_feet["transform"] = [n / FOOT for n in (WEST, 0.5, 0, NORTH, 0, -0.5)]
    both = trees(CHM / FOOT, **in_feet)
    assert_same(both, clean, FOOT)
    assert "taking the US survey foot" in both["log"]
    assert_same(trees(CHM, UnitType="m", **in_feet), clean, FOOT)
    assert_same(trees(CHM, options={"Z_UNIT": "metre"}, **in_feet), clean, FOOT)
    assert_same(trees(CHM / 0.3048, UnitType="ft"), clean)
    assert_same(trees(CHM / FOOT, crs="EPSG:32632+6360"), clean)


def test_south_up_and_transposed_cells(trees):
    clean, south = trees(CHM), NORTH - 80
    assert_same(trees(CHM[::-1], transform=(WEST, 0.5, 0, south, 0, 0.5)), clean)
    assert_same(trees(CHM.T, transform=(WEST, 0, 0.5, NORTH, -0.5, 0)), clean)


def test_rotated_and_oblong_cells(trees):
    clean, (a, b) = trees(CHM), 0.5 * np.array([np.cos(0.4), np.sin(0.4)])
    assert_alike(trees(CHM, transform=(WEST, a, b, NORTH, b, -a)), clean)
    assert_same(trees(CHM.repeat(2, axis=1), transform=(WEST, 0.25, 0, NORTH, 0, -0.5)), clean)


@pytest.mark.parametrize("epsg", [4326, 3857])
def test_degrees_and_web_mercator_give_true_metres(trees, tmp_path, epsg):
    clean, warped = trees(CHM), tmp_path / "warped.tif"
    gdal.Warp(str(warped), str(tmp_path / "in.tif"), dstSRS=f"EPSG:{epsg}", dstNodata=-9999)
    found = trees(warped)
    assert_alike(found, clean)
    west, east, south, north = np.array([crown.GetEnvelope() for crown in found["geometry"]]).T
    assert ((west < found["x"]) & (found["x"] < east) & (south < found["y"]) & (found["y"] < north)).all()
    assert found["x"].mean() == pytest.approx(9 if epsg == 4326 else 1_001_900, rel=1e-3)


@pytest.mark.parametrize("factor", [5, 20])
def test_upsampled_cells(trees, factor):
    assert_same(trees(np.kron(CHM, np.ones((factor, factor), np.float32)), cell=0.5 / factor), trees(CHM))


def test_whole_metres_and_flat_tops_give_one_top_a_tree(trees):
    clean = trees(CHM)
    assert len(trees(CHM.round().astype(np.uint8))["x"]) == pytest.approx(len(clean["x"]), rel=0.05)
    rows, cols = np.indices((80, 80))
    drums = 15.0 * (np.hypot(rows % 20 - 10, cols % 20 - 10) < 8)
    assert len(trees(drums)["x"]) == 16


def test_no_crs_is_taken_as_metres_with_a_warning(trees):
    found = trees(CHM, crs=None)
    assert_same(found, trees(CHM))
    assert "has no CRS" in found["log"]


def test_elevations_are_refused(trees):
    with pytest.raises(QgsProcessingException, match="normalizesurface"):
        trees(CHM + 850)
    with pytest.raises(QgsProcessingException, match="Z_UNIT"):
        trees(CHM * 100)
    assert "normalizesurface" in trees(CHM + 12)["log"]


def test_a_huge_empty_mosaic_is_read_and_written_only_where_it_has_data(run, trees, tmp_path, job):
    far = (WEST + 40_000, 0.5, 0, NORTH - 60_000, 0, -0.5)
    bands = np.stack([CHM, CHM / 2, CHM / 3]).astype(np.uint8) + 1
    plots = [write_raster(tmp_path / "a.tif", bands), write_raster(tmp_path / "b.tif", bands, transform=far)]
    gdal.BuildVRT(str(tmp_path / "mosaic.vrt"), list(map(str, plots)), VRTNodata=0).FlushCache()
    index = run("vegetationindex", INPUT=tmp_path / "mosaic.vrt", INDEX="green", OUTPUT=tmp_path / "i.tif")[
        "OUTPUT"
    ]
    written = open_raster(index, "auto", job)
    assert written.grid.extent.cells > 9e9
    assert sum(window.cells for window in written.filled()) < 1e6
    assert (tmp_path / "i.tif").stat().st_size < 4e6


class TestPhotos:
    @pytest.fixture
    def algorithm(self):
        """These crowns are soft patches of colour with no shadows, most of which the network takes for grass."""
        return "localmaxima"

    @pytest.fixture
    def photo(self):
        """Red, green, blue and near-infrared: bright green crowns on brown ground."""
        crowns = ndimage.gaussian_filter(CHM, 1) / 30
        colours = (
            np.array([120, 105, 90, 110])[:, None, None]
            + np.array([-70, 40, -50, 120])[:, None, None] * crowns
        )
        return (colours + np.random.default_rng(0).normal(0, 2, colours.shape)).astype(np.uint8)

    @staticmethod
    def assert_same(found, clean):
        assert len(clean["x"]) > 20
        assert len(found["x"]) == pytest.approx(len(clean["x"]), rel=0.02)
        assert np.isin(found["x"], clean["x"]).mean() > 0.95

    @pytest.mark.parametrize(
        ("dtype", "gain"), [(np.uint16, 257), (np.uint16, 16), (np.uint16, 100), (float, 1 / 255)]
    )
    def test_other_depths(self, trees, photo, dtype, gain):
        self.assert_same(trees(photo[:3].astype(dtype) * gain), trees(photo[:3]))

    def test_alpha_hides_what_lies_under_it(self, trees, photo):
        with_alpha = np.concatenate([photo[:3], [255 * ~HOLE]]).astype(np.uint8)
        self.assert_same(trees(with_alpha), trees(photo[:3] * ~HOLE, nodata=0))

    def test_near_infrared_mislabelled_as_alpha_is_recognised(self, trees, photo):
        found = trees(photo)
        self.assert_same(found, trees(photo.astype(np.uint16), names=["Red", "Green", "Blue", "NIR"]))
        assert "looks like near-infrared" in found["log"]

    def test_band_order_from_descriptions_or_from_the_user(self, trees, photo):
        clean = trees(photo[:3])
        found = trees(photo[2::-1], names=["Band 1 - Blue", "green", "R"])
        self.assert_same(found, clean)
        assert "red is band 3" in found["log"]
        self.assert_same(trees(photo[2::-1], options={"RED_BAND": 3, "BLUE_BAND": 1}), clean)
        infrared = trees(photo[[3, 0, 1]], options={"NIR_BAND": 1, "RED_BAND": 2, "GREEN_BAND": 3})
        self.assert_same(infrared, trees(photo[[0, 1, 3]], names=["red", "green", "near infrared"]))

    def test_a_pixel_is_nodata_only_when_every_band_is(self, run, tmp_path):
        bands = np.array([[[0, 0, 9]], [[0, 50, 9]], [[0, 0, 9]]], np.uint8)
        path = write_raster(tmp_path / "p.tif", bands, nodata=0)
        green = read_raster(
            run("vegetationindex", INPUT=path, INDEX="green", OUTPUT=tmp_path / "g.tif")["OUTPUT"]
        )
        assert green[0] == pytest.approx([np.nan, 50, 9], nan_ok=True)

    def test_no_georeferencing_needs_a_cell_size(self, trees, photo):
        bare = {"crs": None, "transform": (0, 1, 0, 0, 0, 1)}
        with pytest.raises(QgsProcessingException, match="CELL_SIZE"):
            trees(photo[:3], **bare)
        assert trees(photo[:3], options={"CELL_SIZE": 0.5}, **bare)["crown_m2"] == pytest.approx(
            trees(photo[:3])["crown_m2"]
        )

    def test_heights_come_from_a_chm_in_another_crs_or_stay_unknown(self, trees, photo, tmp_path):
        heights = tmp_path / "heights.tif"
        gdal.Warp(
            str(heights), str(write_raster(tmp_path / "chm.tif", CHM)), dstSRS="EPSG:32631", dstNodata=-9999
        )
        assert trees(photo[:3], options={"CHM": heights})["height_m"].max() == pytest.approx(CHM.max(), abs=1)
        assert np.isnan(trees(photo[:3])["height_m"]).all()


@pytest.mark.parametrize(
    ("values", "file", "warning"),
    [(CHM / 0.3048, {}, "in feet"), (CHM / 40, {}, "INPUT_KIND"), (CHM, {"nodata": 0}, "open ground")],
)
def test_likely_mistakes_get_a_warning(trees, values, file, warning):
    assert warning in trees(values, **file)["log"]
    assert warning not in trees(CHM)["log"]


def test_a_single_missing_cell_is_no_border(trees):
    holed = CHM.copy()
    holed[3::7, 3::7] = np.nan
    assert trees(holed)["edge"].sum() <= trees(CHM)["edge"].sum() + 1


def test_numbered_band_names_are_not_colours(tmp_path, job):
    path = write_raster(tmp_path / "p.tif", np.ones((4, 9, 9), np.uint16), names=["b1", "b2", "B_3", "B8A"])
    photo = open_raster(path, "auto", job)
    assert dict(zip(photo.bands, photo.file.numbers)) == {"red": 1, "green": 2, "blue": 3, "nir": 4}


def test_a_foot_with_a_rounded_length_is_still_a_foot():
    assert metres_per(unit_name(0.304801)) == pytest.approx(FOOT)
    assert metres_per(unit_name(0.25)) == 0.25
