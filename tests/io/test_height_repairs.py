"""Each flawed height raster is derived from a clean one, and must read as that does."""

import pickle

import numpy as np
import pytest
from osgeo import gdal
from scipy import ndimage
from support import NORTH, WEST, cone_forest, read_layer, read_raster, write_raster

from crownwise.core.geometry.grid import Window
from crownwise.core.io.raster_opening import RasterOptions, open_raster
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.tiling.tiles import plan_tiles

CHM = cone_forest()
ROWS, COLS = np.indices(CHM.shape)
RANDOM = np.random.default_rng(0).random(CHM.shape)
ROUGH = (CHM + RANDOM).astype(np.float32)
SLOPE = 300 + 0.1 * COLS + 0.05 * ROWS


def heights_of(raster):
    block = raster.read(raster.grid.extent)
    return block.masked(block.values[0])


@pytest.fixture
def opened(tmp_path, job):
    def open_values(values, kind="chm", **file):
        return open_raster(write_raster(tmp_path / "in.tif", values, **file), kind, job)

    return open_values


@pytest.fixture
def totals(run, tmp_path):
    def inventory(values, file=None, **options):
        path = write_raster(tmp_path / "in.tif", values, **(file or {}))
        outputs = {"OUTPUT": tmp_path / "crowns.gpkg", "SUMMARY": tmp_path / "stands.gpkg"}
        stands = read_layer(run("forestinventory", INPUT=path, **outputs, **options)["SUMMARY"])
        return [stands[name][0] for name in ("detected", "trees_ha", "agb_t_ha")]

    return inventory


def flawed(kind):
    lines = (ROWS % 50 == 20) | (COLS % 50 == 30)
    spikes = ~ndimage.maximum_filter(CHM > 0, 7) & (ROWS % 9 == 4) & (COLS % 9 == 4)
    where, value = {
        "speckle": (RANDOM < 0.25, np.nan),
        "speckle of zeros": (RANDOM < 0.2, 0),
        "empty seam": (lines, np.nan),
        "zero seam": (lines, 0),
        "wide zero seam": (lines | np.roll(lines, (1, 1), (0, 1)), 0),
        "spikes": (spikes, 55),
        "high spikes": (spikes | np.roll(spikes, 1, 0), 160),
        "no ground": (CHM == 0, np.nan),
    }[kind]
    return np.where(where, value, CHM).astype(np.float32)


FLAWS = ["speckle", "speckle of zeros", "empty seam", "zero seam", "wide zero seam", "spikes", "high spikes"]


@pytest.mark.parametrize("kind", [*FLAWS, "no ground"])
def test_a_flaw_changes_no_total(totals, kind):
    assert totals(flawed(kind)) == pytest.approx(totals(CHM), rel=0.06)


@pytest.mark.parametrize("kind", [*FLAWS, "no ground"])
def test_a_repair_is_logged_and_does_not_depend_on_the_window(opened, job, kind):
    raster = pickle.loads(pickle.dumps(opened(flawed(kind))))
    assert "m²" in job.repairs[0]
    whole = heights_of(raster)
    for window, _, _ in plan_tiles(raster.grid.extent, 23, 0):
        block = raster.read(window)
        np.testing.assert_equal(block.masked(block.values[0]), whole[window.within(raster.grid.extent)])


def test_the_report_lists_the_repairs(totals, tmp_path):
    totals(flawed("spikes"), REPORT=tmp_path / "report.html")
    assert "spikes were removed over" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "values",
    [
        CHM,
        np.where(np.hypot(ROWS - 80, COLS - 80) < 70, ROUGH, np.nan),
        np.where(ROWS % 8 == 0, 0, 12 - abs(ROWS % 8 - 4) + RANDOM / 4),
        np.where((ROWS % 20 < 10) & (COLS % 20 < 10), 9.0, 0),
        np.where((ROWS == 5) & (COLS == 5), 15, 0 * CHM),
        np.where(COLS < 90, 8.0, CHM),
    ],
    ids=["cones", "round plot", "rows of trees", "boxes", "dead stem", "large roof"],
)
def test_clean_heights_stay_as_they_are(opened, job, values):
    np.testing.assert_equal(heights_of(opened(values)), values.astype(np.float32))
    assert not job.repairs + job.warnings


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2)])
def test_tiny_rasters_are_read(opened, shape):
    assert heights_of(opened(np.full(shape, 2.5))) == pytest.approx(2.5)


def test_pits_among_the_gaps_are_closed(opened):
    returns = np.where(RANDOM < 0.3, np.nan, np.where(RANDOM > 0.85, CHM / 3, CHM))
    inner = ndimage.minimum_filter(CHM, 5) > 0
    assert np.mean(heights_of(opened(returns))[inner] < CHM[inner] - 4) < 0.02


def test_empty_ground_that_is_unclear_gets_a_warning(opened, job):
    assert np.isnan(heights_of(opened(np.where(CHM > 0, 15.0, np.nan)))).mean() > 0.3
    assert "if they are open ground" in job.warnings[0]


def test_far_from_any_crown_empty_cells_stay_unsurveyed(opened):
    heights = heights_of(opened(np.pad(flawed("no ground"), ((0, 0), (0, 400)), constant_values=np.nan)))
    assert not np.isnan(heights[:, :150]).any()
    assert np.isnan(heights[:, 170:]).all()


def test_absent_blocks_are_open_ground_unless_there_is_a_nodata_value(totals):
    values, sparse = np.pad(CHM, ((0, 96), (0, 352))), ["TILED=YES", "SPARSE_OK=TRUE"]
    assert totals(values, {"options": sparse}) == totals(values)
    values[:, 256:] = -9999
    assert totals(values, {"options": sparse, "nodata": -9999}) == totals(values[:, :256])


@pytest.mark.parametrize(("factor", "cut"), [(2, 0), (4, 0), (4, 1), (3, 2), (2.5, 0), (10 / 3, 0), (10, 7)])
def test_enlarged_cells_are_read_as_the_original_ones(opened, factor, cut):
    index = ((np.arange(int(160 * factor)) + 0.5) / factor).astype(int)[cut:]
    pixel = 1 / factor
    transform = (WEST + cut * pixel, pixel, 0, NORTH - cut * pixel, 0, -pixel)
    raster = opened(ROUGH[np.ix_(index, index)], transform=transform)
    assert (raster.grid.west, raster.grid.north, raster.grid.cell) == pytest.approx(
        (WEST, NORTH, 1), abs=1e-6
    )
    np.testing.assert_equal(heights_of(raster), ROUGH)


@pytest.mark.parametrize("epsg", [4326, 3857])
def test_reprojected_heights_are_not_blurred(tmp_path, job, epsg):
    source, warped = write_raster(tmp_path / "in.tif", ROUGH), tmp_path / "warped.tif"
    gdal.Warp(str(warped), str(source), dstSRS=f"EPSG:{epsg}", dstNodata=-9999)
    heights = heights_of(open_raster(warped, "chm", job))
    assert np.isin(heights[~np.isnan(heights)], ROUGH).all()


def test_giants_are_believed_once_the_unit_is_given(totals, run, tmp_path):
    giants = np.where(CHM > 0, CHM + 65, 0)
    with pytest.raises(Exception, match="Z_UNIT"):
        totals(giants)
    assert totals(giants, Z_UNIT="metre")[0] > 20
    run("estimatebiomass", INPUT=tmp_path / "crowns.gpkg", OUTPUT=tmp_path / "weighed.gpkg")


@pytest.mark.parametrize("take_off", [0, 40, 80, 120])
def test_a_surface_that_is_zero_at_take_off_is_refused(opened, take_off):
    with pytest.raises(CrownwiseError, match="normalizesurface"):
        opened(cone_forest(trees=30) + 0.06 * (COLS - take_off) + RANDOM / 10)


class TestTerrain:
    @pytest.fixture
    def normalized(self, run, tmp_path):
        def normalize(surface, terrain):
            dsm, dtm = (
                write_raster(tmp_path / "dsm.tif", surface),
                write_raster(tmp_path / "dtm.tif", terrain),
            )
            result = run("normalizesurface", INPUT=dsm, DTM=dtm, TILE_SIZE=50, OUTPUT=tmp_path / "chm.tif")
            return read_raster(result["OUTPUT"]), result["log"]

        return normalize

    def test_voids_under_the_crowns_are_interpolated(self, normalized):
        voids = (CHM > 0) & np.pad(np.ones((158, 158), bool), 1)
        heights, log = normalized(SLOPE + CHM, np.where(voids, np.nan, SLOPE))
        np.testing.assert_allclose(heights, CHM, atol=0.01)
        assert "voids in the terrain" in log
        assert "lies beyond" not in log

    def test_the_terrain_is_not_extended(self, opened):
        terrain = opened(np.where(COLS < 100, SLOPE, np.nan), "terrain")
        assert not terrain.read(Window(0, 100, 160, 60)).valid.any()

    @pytest.mark.parametrize("offset", [-2.5, 2.5, 31.0])
    def test_an_offset_of_the_datum_is_corrected_and_named(self, normalized, offset):
        heights, log = normalized(SLOPE + CHM + offset + (RANDOM - 0.5) / 5, SLOPE)
        np.testing.assert_allclose(heights, CHM, atol=0.15)
        assert f"{abs(offset)} m" in log

    def test_a_closed_canopy_is_no_offset(self, normalized):
        canopy = 8 + 15 * np.random.default_rng(1).beta(3, 2, CHM.shape)
        np.testing.assert_allclose(normalized(SLOPE + canopy, SLOPE)[0], canopy, atol=0.01)


def test_a_saved_index_keeps_its_low_values(run, tmp_path, job):
    red = np.array([[500, 3000, 10_999, 40_000]], np.uint16)
    bands = np.stack([red, red // 2, red // 3, np.full_like(red, 1000)])
    photo = write_raster(tmp_path / "photo.tif", bands, names=["red", "green", "blue", "nir"])
    index = run("vegetationindex", INPUT=photo, INDEX="nir_minus_red", OUTPUT=tmp_path / "index.tif")[
        "OUTPUT"
    ]
    saved = heights_of(open_raster(index, "auto", job, RasterOptions()))
    assert saved == pytest.approx(1000 - red.astype(float), abs=0.01)
