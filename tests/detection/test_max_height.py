"""What is above MAX_HEIGHT is no tree, and leaves the trees beside it as they were."""

import json

import numpy as np
import pytest
from support import as_saved, cone_forest, write_raster

from crownwise import api
from crownwise.core.data.provenance import DetectorRecord
from crownwise.core.io.layers import read_record
from crownwise.core.runtime.job import Job

ROWS, COLS = np.mgrid[:80, :120]


def cone(col, height, radius, slope):
    distance = np.hypot(ROWS - 40, COLS - col) * 0.5
    return np.where(distance < radius, height - slope * distance, 0)


TREES = np.maximum(cone(40, 20, 3, 3), cone(90, 24, 3, 3))
STRUCTURES = {
    "mast in a crown": 60.0 * ((abs(ROWS - 40.5) < 1) & (abs(COLS - 43.5) < 1)),
    "tower": 50.0 * ((abs(ROWS - 40) < 12) & (COLS > 45) & (COLS < 70)),
    "spire": cone(50, 80, 3, 25),
    "wire": np.where((ROWS == 42) & (abs(COLS - 60) < 50), 46 - 0.05 * abs(COLS - 60), 0),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_structure_neither_hides_nor_raises_a_tree(tmp_path, job, name):
    clean = api.find_trees(write_raster(tmp_path / "clean.tif", TREES))
    chm = write_raster(tmp_path / "chm.tif", np.maximum(TREES, STRUCTURES[name]))
    for tiled in (job, Job(tile_size=16)):
        found = api.find_trees(chm, max_height=40, job=tiled)
        assert found["height_m"].tolist() == clean["height_m"].tolist()
        np.testing.assert_allclose(found["crown_m2"], clean["crown_m2"], rtol=0.25)
    assert "above MAX_HEIGHT" in job.feedback.text


def test_a_tall_crown_leaves_no_ring_of_false_tops(tmp_path, job):
    chm = write_raster(tmp_path / "chm.tif", cone_forest())
    whole, low = api.find_trees(chm), api.find_trees(chm, max_height=22, job=job)
    kept = whole["height_m"] <= 22
    for name in ("x", "y", "crown_m2"):
        assert low[name].tolist() == whole[name][kept].tolist()
    assert f"Dropped {(~kept).sum()} tops" in job.feedback.text


def test_the_record_holds_it_and_old_records_still_open(run, tmp_path):
    crowns = tmp_path / "crowns.gpkg"
    run("detecttrees", INPUT=write_raster(tmp_path / "chm.tif", TREES), MAX_HEIGHT=22, OUTPUT=crowns)
    saved = json.loads(read_record(str(crowns)))["detector"]
    record = DetectorRecord.from_dict(as_saved(saved))
    del saved["max_height"]
    assert record.differences(DetectorRecord.from_dict(as_saved(saved))) == [
        "with MAX_HEIGHT 22, not left empty"
    ]


def test_a_photo_without_heights_has_no_use_for_it(tmp_path, job):
    photo = write_raster(tmp_path / "photo.tif", np.array([TREES + 60, 4 * TREES + 60, TREES + 40], np.uint8))
    api.find_trees(photo, max_height=30, job=job)
    assert "no use for MAX_HEIGHT" in job.feedback.text
