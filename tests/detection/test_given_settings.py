"""A setting that the user gives is kept by whatever a detector estimates from the raster or fits to trees."""

import numpy as np
import pytest
from simulation_support import canopy_heights, photo_bands
from support import write_raster

from crownwise.core.accuracy.rules import Rule
from crownwise.core.accuracy.scoring import ReferencePlot
from crownwise.core.data.trees import Trees
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.detectors.training_plots import TrainingPlot, TrainingSet
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.runtime.job import Job
from crownwise.core.simulation.growing import simulate_stand

CELL = 0.5
STAND = simulate_stand("touching", seed=7)
SIGMOIDS = [
    f"{name}_{part}" for name in ("asymmetry", "area_ratio", "overlap") for part in ("midpoint", "width")
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, bands = tmp_path_factory.mktemp("stand"), photo_bands(STAND, cell=CELL)
    return {
        "photo": write_raster(folder / "photo.tif", np.array(list(bands.values())), CELL, names=tuple(bands)),
        "chm": write_raster(folder / "chm.tif", canopy_heights(STAND, CELL), CELL),
    }


def source_of(path):
    """Opened anew in each test, since a dataset that a fixture holds would outlive GDAL."""
    return Source(open_raster(path, path.stem, Job()))


def settings_after_fitting(name, source, given, job):
    outline = Shapes.boxes(np.array([source.grid.bounds]))
    reference = ReferencePlot(outline, Trees.from_tops(STAND.x, STAND.y), Rule("distance", max_distance=1.5))
    plots = TrainingSet([TrainingPlot("all", source, outline, len(STAND), reference)], fixed=frozenset(given))
    fitted = DETECTORS[name].method(source.kind, given).fit(plots, job).method
    return fitted.adapted(source, job).settings.to_dict()


@pytest.mark.parametrize(
    ("name", "kind", "given"),
    [
        (
            "local_maxima",
            "photo",
            {"index": "ngrdi", "threshold": 0.0, "crown_texture": 0.0, "window": 2.345},
        ),
        ("local_maxima", "photo", {"smoothing": 4.567, "crown_index": 0.789, "max_radius": 3.21}),
        ("adaptive_peaks", "photo", {"index_low": 0.0, "edge_high": 0.987654321}),
        ("adaptive_peaks", "photo", {"index_high": 0.987654321, "edge_low": 0.0, "edge_layer": "nir"}),
        ("stochastic_selection", "chm", {"overlap_midpoint": 0.123, "asymmetry_width": 0.123456}),
        ("stochastic_selection", "chm", {"overlap_midpoint": 0.0, "area_ratio_width": 0.2, "self_fit": True}),
        ("learned", "chm", {"steps": 1, "min_probability": 0.123456}),
        ("learned", "photo", {"steps": 1, "working_cell": 0.77}),
    ],
)
def test_given_settings_are_kept_and_the_rest_are_found(files, job, name, kind, given):
    settings = settings_after_fitting(name, source_of(files[kind]), given, job)
    assert {key: settings[key] for key in given} == given
    assert {key for key, value in settings.items() if value is None} <= {"expected_density"}


def test_self_fit_selects_with_the_given_numbers_in_every_round(files, job, monkeypatch):
    method = DETECTORS["stochastic_selection"].method("chm", {"overlap_midpoint": 0.123, "self_fit": True})
    select, used = type(method).select, set()

    def spy(self, candidates, sigmoids):
        used.add(sigmoids)
        return select(self, candidates, sigmoids)

    monkeypatch.setattr(type(method), "select", spy)
    method.adapted(source_of(files["chm"]), job)
    assert len(used) > 1
    assert {sigmoids.overlap.midpoint for sigmoids in used} == {0.123}


def test_self_fit_in_training_ignores_the_reference_trees(files, job):
    given = {"self_fit": True}
    alone = DETECTORS["stochastic_selection"].method("chm", given).adapted(source_of(files["chm"]), job)
    assert (
        settings_after_fitting("stochastic_selection", source_of(files["chm"]), given, job)
        == alone.settings.to_dict()
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"preset": "separate"}, "the preset serves only"),
        ({**dict.fromkeys(SIGMOIDS, 0.3), "self_fit": True}, "SELF_FIT has nothing to fit"),
    ],
)
def test_the_log_names_a_setting_that_others_leave_without_use(files, job, given, words):
    settings_after_fitting("stochastic_selection", source_of(files["chm"]), given, job)
    assert words in job.feedback.text


@pytest.mark.parametrize("algorithm", ["detecttrees", "localmaxima", "forestinventory"])
def test_a_lowest_tree_has_no_use_on_a_photo_until_it_has_heights(run, files, algorithm):
    photo, unused = {"INPUT": files["photo"], "OUTPUT": "memory:"}, "no use for MIN_HEIGHT"
    assert unused in run(algorithm, MIN_HEIGHT=9, **photo)["log"]
    assert unused not in run(algorithm, MIN_HEIGHT=9, CHM=files["chm"], **photo)["log"]
    assert unused not in run(algorithm, **photo)["log"]
