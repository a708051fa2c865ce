"""Files that only look like photos, or like heights, or whole; and photos of the wrong scale or shape."""

import os

import numpy as np
import pytest
from osgeo import gdal
from photos_support import forest_photo
from qgis.core import QgsProcessingException
from support import NORTH, WEST, cone_forest, write_raster

from crownwise.core.data.trees import Trees
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.io.raster_opening import RasterOptions, open_raster
from crownwise.core.io.source import Source, detection_source
from crownwise.core.metrics.coverage import raster_coverage
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import Job

PHOTO, CHM = forest_photo()[:3], cone_forest()


def read(path, job, kind="auto"):
    raster = open_raster(path, kind, job)
    return raster.kind, raster.read(raster.grid.extent)


def with_palette(path, entries, colours, **file):
    table = gdal.ColorTable()
    for index, colour in enumerate(colours):
        table.SetColorEntry(index, tuple(map(int, colour)))
    source = write_raster(path.with_suffix(".tif"), entries.astype(np.uint8), **file)
    dataset = gdal.Translate(str(path), str(source), format="VRT")
    dataset.GetRasterBand(1).SetColorTable(table)
    return path


@pytest.mark.parametrize("step", [20, 32])
def test_a_palette_photo_is_read_in_its_colours(tmp_path, job, step):
    colours, entries = np.unique((PHOTO // step * step).reshape(3, -1).T, axis=0, return_inverse=True)
    entries = entries.reshape(CHM.shape)
    kind, block = read(with_palette(tmp_path / "p.vrt", entries, colours, nodata=3), job)
    assert kind == "photo"
    assert (block.valid == (entries != 3)).all()
    assert (np.round(255 * block.values) == PHOTO // step * step * block.valid).all()
    assert not job.warnings


def test_heights_and_masks_with_a_legend_keep_their_numbers(tmp_path, job):
    ramp = [(240 - 7 * metres, 240 - 3 * metres, 200 - 6 * metres) for metres in range(32)]
    kind, block = read(with_palette(tmp_path / "h.vrt", CHM.round(), ramp), job)
    assert kind == "chm"
    assert (block.values[0] == CHM.round()).all()
    mask = with_palette(tmp_path / "m.vrt", CHM > 0, [(255, 255, 255), (0, 99, 0)])
    assert (read(mask, job, "mask")[1].values[0] == (CHM > 0)).all()


@pytest.mark.parametrize("kind", ["auto", "chm"])
@pytest.mark.parametrize("names", ["min max mean idw count stdev", "zmean zmax zsd", "n Height_max"])
def test_of_statistics_of_heights_the_highest_return_is_read(tmp_path, job, kind, names):
    bands = np.array([CHM if "max" in name else CHM / 3 for name in names.split()])
    found, block = read(write_raster(tmp_path / "s.tif", bands, names=names.split()), job, kind)
    assert found == "chm"
    assert (block.values[0] == CHM).all()
    assert not job.warnings


def test_statistics_with_no_highest_return_are_refused_by_name(tmp_path, job):
    with pytest.raises(CrownwiseError, match="min, count, stdev"):
        read(write_raster(tmp_path / "s.tif", np.array([CHM] * 3), names=["min", "count", "stdev"]), job)


@pytest.mark.parametrize("driver", ["JPEG", "PNG", "GTiff", "ENVI", "EHdr", "PCIDSK", "netCDF"])
def test_a_truncated_file_is_refused(tmp_path, job, driver):
    if not gdal.GetDriverByName(driver):
        pytest.skip(f"this GDAL lacks {driver}")
    path, source = tmp_path / "cut.dat", write_raster(tmp_path / "whole.tif", PHOTO)
    gdal.Translate(str(path), str(source), format=driver, bandList=[2] if driver == "netCDF" else None)
    read(path, job, "photo")
    os.truncate(path, path.stat().st_size * 7 // 10)
    with pytest.raises(CrownwiseError, match="damaged or incomplete"):
        read(path, job, "photo")


@pytest.mark.parametrize(
    ("values", "cell", "warned"), [(PHOTO, 1, False), (PHOTO, 2, True), (CHM, 2, False), (CHM, 3, True)]
)
def test_coarse_cells_get_a_warning(tmp_path, job, values, cell, warned):
    detection_source(
        open_raster(write_raster(tmp_path / "r.tif", values, cell), "auto", job), None, None, job
    )
    assert ["too coarse" in warning for warning in job.warnings] == [True] * warned


@pytest.mark.parametrize("algorithm", ["localmaxima", "forestinventory"])
@pytest.mark.parametrize("values", [PHOTO, CHM])
def test_cells_wider_than_trees_are_refused(run, tmp_path, algorithm, values):
    with pytest.raises(QgsProcessingException, match="10 m wide, too coarse"):
        run(algorithm, INPUT=write_raster(tmp_path / "r.tif", values, 10), OUTPUT=tmp_path / "t.gpkg")


def test_a_coarse_photo_still_has_an_index(run, tmp_path):
    results = run(
        "vegetationindex", INPUT=write_raster(tmp_path / "p.tif", PHOTO, 10), OUTPUT=tmp_path / "i.tif"
    )
    assert "too coarse" not in results["log"]


def test_a_picture_too_small_for_a_tree_gets_a_warning(tmp_path, job):
    path = write_raster(tmp_path / "p.tif", PHOTO, crs=None, transform=(0, 1, 0, 0, 0, 1))
    detection_source(open_raster(path, "auto", job, RasterOptions(pixel_size=0.001)), None, None, job)
    assert "only 0.16 m wide" in job.warnings[-1]


class FinerCells(DETECTORS["local_maxima"].load_method()):
    def cell_for(self, native):
        return self.settings.working_cell


@pytest.mark.parametrize(("pixel", "cell"), [(0.2, 0.2), (0.2, 0.4), (0.2, 0.9), (0.3, 0.45), (0.6, 0.25)])
def test_every_top_of_a_clipped_photo_is_on_data_and_in_the_mapped_area(tmp_path, job, pixel, cell):
    rows, cols = np.indices(CHM.shape)
    inside = np.hypot(rows % 53 - 26, cols % 53 - 26) < 18
    photo = open_raster(write_raster(tmp_path / "p.tif", PHOTO * inside, pixel, nodata=0), "auto", job)
    usual = DETECTORS["local_maxima"].method("photo", {"working_cell": cell})
    method = FinerCells(usual.detector, "photo", usual.settings).adapted(Source(photo), job)
    complete = []
    trees = Trees.join(list(map_trees(Source(photo), method, job, complete=complete)))
    assert len(trees) > 8
    assert inside[((NORTH - trees.y) / pixel).astype(int), ((trees.x - WEST) / pixel).astype(int)].all()
    area = raster_coverage(photo, job, complete=complete)
    assert area.holds(trees.x, trees.y).all()
    assert area.cell_count == pytest.approx(raster_coverage(photo, job).cell_count, rel=0.01)
    tiled = Trees.join(list(map_trees(Source(photo), method, Job(tile_size=48))))
    assert (tiled.x.tolist(), tiled.y.tolist()) == (trees.x.tolist(), trees.y.tolist())
