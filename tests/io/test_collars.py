"""An undeclared white or black border is nodata, and white or black parts of the picture are not."""

import pickle

import numpy as np
import pytest
from osgeo import gdal
from photos_support import forest_photo
from scipy import ndimage
from support import NORTH, WEST, cone_forest, read_layer, write_raster

from crownwise.core.geometry.grid import Window
from crownwise.core.io import collars
from crownwise.core.io.raster_opening import open_raster

PHOTO = forest_photo()[:3]
ROWS, COLS = np.indices(PHOTO.shape[1:]) - 79.5
SHAPES = {
    "frame": np.maximum(abs(ROWS), abs(COLS)) < 55,
    "side": COLS > -50,
    "line": ROWS > -78,
    "circle": np.hypot(ROWS, COLS) < 78,
    "turned": np.maximum(abs(0.94 * ROWS + 0.34 * COLS), abs(0.94 * COLS - 0.34 * ROWS)) < 62,
    "quarter": (ROWS > 0) | (COLS > 0),
    "corner": ROWS + COLS < 100,
}


@pytest.fixture
def valid(tmp_path, job):
    def read(values):
        is_array = isinstance(values, np.ndarray)
        photo = open_raster(write_raster(tmp_path / "p.tif", values) if is_array else values, "photo", job)
        return photo.read(photo.grid.extent).valid

    return read


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("dtype", "gain", "fill"),
    [("u1", 1, 255), ("u1", 1, 0), ("u2", 1, 65535), ("u2", 16, 4095), ("u2", 200, 0), ("f4", 1 / 255, 1)],
)
def test_a_collar_is_nodata(valid, job, shape, dtype, gain, fill):
    found = valid(np.where(SHAPES[shape], PHOTO.astype(float) * gain, fill).astype(dtype))
    assert (found == SHAPES[shape]).all()
    assert not job.warnings


@pytest.mark.parametrize("fill", [0, 255])
def test_a_collar_blurred_by_jpeg(valid, tmp_path, fill):
    source = write_raster(tmp_path / "in.tif", np.where(SHAPES["turned"], PHOTO, fill).astype(np.uint8))
    gdal.Translate(str(tmp_path / "p.jpg"), str(source), format="JPEG")
    assert np.mean(valid(tmp_path / "p.jpg") != SHAPES["turned"]) < 0.02


@pytest.mark.parametrize("fill", [0, 255])
@pytest.mark.parametrize("shape", ["frame", None])
def test_roofs_and_shadows_stay_data(valid, job, fill, shape):
    photo, inside = PHOTO.copy(), SHAPES.get(shape, np.ones(ROWS.shape, bool))
    photo[:, 60:100, 60:110] = photo[:, :24, :20] = photo[:, -20:, 50:100] = photo[:, 25:35, 40:52] = fill
    assert (valid(np.where(inside, photo, fill).astype(np.uint8)) == inside).all()
    assert not job.warnings


@pytest.mark.parametrize("trees", [6, 60])
def test_snow_between_trees_stays_data(valid, job, trees):
    assert valid(np.where(cone_forest(trees=trees) > 0, PHOTO, 255).astype(np.uint8)).all()
    assert not job.warnings


def test_overexposed_rock_along_an_edge_stays_data(valid, job):
    glare = 1 + 12 * ndimage.gaussian_filter(1.0 * (COLS > 45), 14)
    assert valid((PHOTO * glare).clip(0, 255).astype(np.uint8)).all()
    assert not job.warnings


def test_a_white_collar_beside_bright_ground(valid):
    photo = np.where(COLS < -35, np.array([252, 235, 215])[:, None, None], PHOTO)
    assert (valid(np.where(SHAPES["side"], photo, 255).astype(np.uint8)) == SHAPES["side"]).all()


def test_the_collars_of_a_mosaic_with_empty_space(valid, tmp_path):
    framed, far = (
        np.where(SHAPES["frame"], PHOTO, 255).astype(np.uint8),
        (WEST + 600, 0.5, 0, NORTH - 500, 0, -0.5),
    )
    pieces = [
        write_raster(tmp_path / "a.tif", framed),
        write_raster(tmp_path / "b.tif", framed, transform=far),
    ]
    gdal.BuildVRT(str(tmp_path / "m.vrt"), list(map(str, pieces)), VRTNodata=0).FlushCache()
    assert valid(tmp_path / "m.vrt").sum() == 2 * SHAPES["frame"].sum()


@pytest.mark.parametrize("shape", ["frame", "turned"])
def test_a_large_photo_is_judged_coarsely_and_cut_exactly_in_any_window(tmp_path, job, monkeypatch, shape):
    monkeypatch.setattr(collars, "_MAX_CELLS", 3000)
    path = write_raster(tmp_path / "p.tif", np.where(SHAPES[shape], PHOTO, 255).astype(np.uint8))
    photo = pickle.loads(pickle.dumps(open_raster(path, "auto", job)))
    assert photo.file.collars[0].stride == 3
    whole = photo.read(photo.grid.extent).valid
    assert np.sum(whole != SHAPES[shape]) < 10
    assert (photo.read(Window(7, 11, 50, 149)).valid == whole[7:57, 11:]).all()


def test_near_infrared_marked_as_alpha_is_found_inside_a_wide_collar(tmp_path, job):
    path = write_raster(tmp_path / "p.tif", np.where(SHAPES["frame"], forest_photo(), 255).astype(np.uint8))
    assert open_raster(path, "auto", job).bands == ("red", "green", "blue", "nir")


def test_the_inventory_is_that_of_declared_nodata(run, tmp_path):
    def stand(name, fill, **file):
        values = np.where(SHAPES["frame"], PHOTO.astype(np.uint16), fill).astype(np.uint16)
        photo = write_raster(tmp_path / name, values, **file)
        results = run("forestinventory", INPUT=photo, OUTPUT=tmp_path / "t.gpkg", SUMMARY=tmp_path / "s.gpkg")
        stands = read_layer(results["SUMMARY"])
        return stands["area_ha"][0], stands["detected"][0]

    assert stand("white.tif", 65535) == stand("clean.tif", 256, nodata=256)
