"""What a detector estimates from a raster is the same with a mask as without."""

import numpy as np
import pytest
from simulation_support import canopy_heights, photo_bands
from support import read_layer, write_raster
from templates_support import QUICK_RUN

from crownwise.core.simulation.growing import simulate_stand

STAND = simulate_stand("mixed", size=90, seed=2)
CELL = 0.5


@pytest.fixture
def detect(run, tmp_path):
    bands = photo_bands(STAND, CELL)
    inputs = {
        "photo": write_raster(
            tmp_path / "photo.tif", np.array(list(bands.values())), CELL, names=list(bands)
        ),
        "chm": write_raster(tmp_path / "chm.tif", canopy_heights(STAND, CELL), CELL),
    }
    west_third = np.zeros(bands["red"].shape, np.uint8)
    west_third[:, :60] = 1
    mask = write_raster(tmp_path / "mask.tif", west_third, CELL)

    def detect(algorithm, kind, masked, **settings):
        extra = {"MASK": mask} if masked else {}
        results = run(algorithm, INPUT=inputs[kind], OUTPUT=tmp_path / "crowns.gpkg", **settings, **extra)
        return {**read_layer(results["OUTPUT"]), "log": results["log"]}

    return detect


def line_with(words, log):
    (line,) = [line for line in log.splitlines() if words in line]
    return line


@pytest.mark.parametrize(
    ("algorithm", "kind", "settings", "words"),
    [
        ("localmaxima", "photo", {}, "Foliage is told by"),
        ("stochasticselection", "chm", {"SELF_FIT": True}, "Midpoints"),
        ("regeneration", "photo", {"MASKING": "index", "MAX_DIAMETER": 10}, "Smoothing by"),
        ("templatematching", "photo", QUICK_RUN, "The sun stands"),
    ],
)
def test_a_mask_changes_no_estimate(detect, algorithm, kind, settings, words):
    whole, part = (detect(algorithm, kind, masked, **settings) for masked in (False, True))
    assert line_with(words, part["log"]) == line_with(words, whole["log"])
    assert 10 < len(part["x"]) < 0.5 * len(whole["x"])


def test_a_masked_part_has_the_trees_of_the_whole(detect):
    whole, part = (detect("localmaxima", "photo", masked) for masked in (False, True))
    border = STAND.grid(CELL).west + 25
    for axis in ("x", "y"):
        assert part[axis][part["x"] < border].tolist() == whole[axis][whole["x"] < border].tolist()
