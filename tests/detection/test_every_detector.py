"""What holds for every detector in the list."""

import numpy as np
import pytest
from simulation_support import canopy_heights, photo_bands
from support import write_raster

from crownwise.core.data.trees import Trees
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.runtime.job import Job
from crownwise.core.simulation.growing import simulate_stand

CELL, SIZE_M = 0.5, 100
# Methods that estimate something from the raster, with the settings that make them do so.
ESTIMATING = [
    ("local_maxima", "photo", {}),
    ("adaptive_peaks", "photo", {}),
    ("photo_network", "photo", {}),
    ("regeneration", "photo", {"masking": "index", "max_diameter": 10.0}),
    ("stochastic_selection", "chm", {"self_fit": True}),
    ("template_matching", "photo", {"max_radius": 3.0, "renderer": "opaque", "library_samples": 4}),
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, stand = tmp_path_factory.mktemp("stand"), simulate_stand("touching", size=SIZE_M, seed=3)
    bands, heights = photo_bands(stand, cell=CELL), canopy_heights(stand, CELL)
    west = np.zeros(heights.shape, np.uint8)
    west[:, : west.shape[1] // 2] = 1
    return {
        "photo": write_raster(folder / "photo.tif", np.array(list(bands.values())), CELL, names=tuple(bands)),
        "chm": write_raster(folder / "chm.tif", heights, CELL),
        "mask": write_raster(folder / "mask.tif", west, CELL),
    }


@pytest.mark.parametrize("detector", DETECTORS.values(), ids=DETECTORS)
def test_the_settings_that_a_detector_names_exist(detector):
    names = {parameter.name for parameter in detector.parameters}
    assert {"working_cell", *detector.crown_parameters, *detector.load_method().prepared_by} <= names


@pytest.mark.parametrize(("name", "kind", "settings"), ESTIMATING, ids=[name for name, *_ in ESTIMATING])
def test_a_masked_part_gives_the_same_trees_as_the_whole(files, job, name, kind, settings):
    raster, mask = open_raster(files[kind], kind, job), open_raster(files["mask"], "mask", job)
    # Crowns are cut at the mask's border, which may move the tops beside it.
    interior_ends = raster.grid.west + SIZE_M / 2 - 20
    estimates, tops = [], []
    for source in (Source(raster), Source(raster, mask=mask)):
        method = DETECTORS[name].method(kind, settings).adapted(source, Job())
        trees = Trees.join(list(map_trees(source, method, job)))
        estimates.append(method.settings)
        tops.append(np.column_stack([trees.x, trees.y])[trees.x < interior_ends])
    assert estimates[0] == estimates[1] != DETECTORS[name].method(kind, settings).settings
    assert len(tops[0]) > 20
    assert np.array_equal(*tops)


@pytest.mark.parametrize(
    ("given", "unused"),
    [
        ({"CROWNS": "circles", "SMOOTH_OUTLINES": True}, "SMOOTH_OUTLINES"),
        ({"STOP_SHADOW": 0.1}, "STOP_SHADOW"),
        ({"SMOOTH_OUTLINES": True, "STOP_DROP": 2.0}, None),
    ],
)
def test_the_log_names_a_setting_that_has_no_effect(files, run, tmp_path, given, unused):
    log = run("adaptivepeaks", INPUT=files["chm"], OUTPUT=tmp_path / "crowns.gpkg", **given)["log"]
    assert f"no use for {unused}" in log if unused else "no use for" not in log
