"""The algorithm as users run it: untrained, from marks, and from reference trees."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from osgeo import gdal
from qgis.core import QgsProcessingException
from simulation_support import photo_bands
from support import NORTH, WEST, box, read_layer, scene_of, write_layer, write_raster
from templates_support import QUICK, QUICK_RUN, share_found, source_of, under_the_sun

from crownwise.core.detectors.model import load_detector
from crownwise.core.detectors.template_matching.classify.candidate_classifier import CandidateClassifier
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import Job
from crownwise.core.runtime.json_fields import JsonField
from crownwise.core.simulation import files
from crownwise.core.simulation.growing import simulate_stand
from crownwise.core.simulation.scenarios import Sun
from crownwise.core.simulation.stand import field_plots

FIXTURE = Path(__file__).parents[1] / "fixtures/models/detector_template_matching.json"
COLOURS = ("red", "green", "blue", "nir")


def photographed(folder, seed, azimuth):
    stand = simulate_stand("separate", size=100, seed=seed)
    files.write_photo(stand, folder / "photo.tif", Job(), 0.5, Sun(azimuth, 50))
    return stand, folder / "photo.tif"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return photographed(tmp_path_factory.mktemp("site"), 1, 150)


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    return photographed(tmp_path_factory.mktemp("elsewhere"), 2, 240)


@pytest.fixture(scope="module")
def first_run(run, site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    names = {
        "OUTPUT": "crowns.gpkg",
        "CANDIDATES": "candidates.gpkg",
        "LIBRARY": "library.png",
        "REPORT": "report.html",
    }
    return run(
        "templatematching", INPUT=site[1], **QUICK_RUN, **{key: folder / name for key, name in names.items()}
    )


def marked(first_run, path, label):
    """The candidates layer with `label(x, y, diameter)` typed in."""
    offered = read_layer(first_run["CANDIDATES"])
    columns = {name: offered[name] for name in ("x", "y", "crown_d_m")}
    shapes = [shape.ExportToWkt() for shape in offered["geometry"]]
    return write_layer(path, shapes, label=[label(*row) for row in zip(*columns.values())], **columns)


def by_the_truth(stand):
    def label(x, y, diameter):
        distance = np.hypot(stand.x - x, stand.y - y)
        fits = 0.6 < diameter / stand.crown_d_m[distance.argmin()] < 1.6
        return " Right" if distance.min() < 1.2 and fits else "wrong" if distance.min() > 1.8 else ""

    return label


def test_untrained_it_finds_the_sun_and_most_trees(first_run, site):
    crowns = read_layer(first_run["OUTPUT"])
    assert first_run["AZIMUTH"] == pytest.approx(150, abs=15)
    assert share_found(crowns, site[0]) > 0.7
    assert all(shape.IsValid() for shape in crowns["geometry"])
    assert crowns["crown_m2"] == pytest.approx(np.pi * crowns["crown_d_m"] ** 2 / 4, rel=1e-3)
    assert np.isnan(crowns["height_m"]).all()
    assert 0 < crowns["edge"].sum() < len(crowns["edge"]) / 3


def test_the_further_outputs_are_written(first_run):
    offered = read_layer(first_run["CANDIDATES"])
    assert set(offered["label"]) == {None}
    assert offered["chosen"].sum() == first_run["TREE_COUNT"] < len(offered["chosen"]) / 2
    assert len(np.unique(gdal.Open(first_run["LIBRARY"]).ReadAsArray())) > 100
    assert f"{first_run['AZIMUTH']:.0f}°" in Path(first_run["REPORT"]).read_text(encoding="utf-8")


def test_candidates_are_written_in_the_areas_asked_for(run, site, tmp_path):
    areas = write_layer(tmp_path / "areas.gpkg", [box(WEST + 60, NORTH - 90, WEST + 85, NORTH - 70)])
    outputs = {"OUTPUT": tmp_path / "o.gpkg", "CANDIDATES": tmp_path / "c.shp"}
    offered = read_layer(
        run("templatematching", INPUT=site[1], AREAS=areas, **QUICK_RUN, **outputs)["CANDIDATES"]
    )
    assert len(offered["x"]) > 20
    assert (abs(offered["x"] - WEST - 72.5) < 12.5).all()
    assert (abs(offered["y"] - NORTH + 80) < 10).all()


def test_a_sun_on_the_wrong_side_is_pointed_out(run, site, tmp_path):
    outputs = {"OUTPUT": tmp_path / "o.gpkg", "REPORT": tmp_path / "r.html"}
    assert (
        "looks lit from"
        in run("templatematching", INPUT=site[1], SUN_AZIMUTH=330, **QUICK_RUN, **outputs)["log"]
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"MODEL": FIXTURE},
        {"OBJECTIVE": "published", "RENDERER": "opaque", "REFINE_DIAMETER": True},
        {
            "CAMERA_X": WEST + 50,
            "CAMERA_Y": NORTH - 50,
            "FLYING_HEIGHT": 400,
            "HEADING": 30,
            "ZONE_WIDTH": 10,
        },
    ],
)
def test_tiles_and_threads_change_nothing(settings, run, site, tmp_path):
    whole, tiled = (
        read_layer(
            run(
                "templatematching", INPUT=site[1], OUTPUT=tmp_path / f"{size}.gpkg", TILE_SIZE=size, THREADS=threads,
                **{**QUICK_RUN, "MAX_RADIUS": 2.5, **settings},
            )["OUTPUT"]
        )
        for size, threads in ((1024, 1), (70, 2))
    )  # fmt: skip
    assert len(whole["x"]) > 50
    for name in ("x", "y", "crown_d_m", "score", "edge"):
        assert np.array_equal(whole[name], tiled[name])


def test_a_masked_part_has_the_trees_of_the_whole(run, first_run, site, tmp_path):
    mask = write_raster(tmp_path / "mask.tif", np.ones((200, 100), np.uint8))
    masked = run("templatematching", INPUT=site[1], MASK=mask, OUTPUT=tmp_path / "o.gpkg", **QUICK_RUN)
    assert masked["AZIMUTH"] == first_run["AZIMUTH"]
    whole, part = read_layer(first_run["OUTPUT"]), read_layer(masked["OUTPUT"])
    assert part["x"].max() < WEST + 50
    # Nearer the mask's edge, a crown has fewer competitors.
    inner, inner_of_whole = part["x"] < WEST + 35, whole["x"] < WEST + 35
    assert inner.sum() > 10
    for name in ("x", "y", "crown_d_m", "score"):
        assert np.array_equal(part[name][inner], whole[name][inner_of_whole])


@pytest.fixture
def log_of(run, tmp_path):
    photo = write_raster(tmp_path / "small.tif", np.full((4, 30, 30), 90, np.uint8), names=COLOURS)

    def log_of(**settings):
        return run("templatematching", INPUT=photo, SUN_AZIMUTH=150, OUTPUT=tmp_path / "o.gpkg", **settings)[
            "log"
        ]

    return log_of


@pytest.mark.parametrize(
    ("name", "value", "others"),
    [
        ("MIN_HEIGHT", 5, {}),
        ("SCREEN_SHARE", 0.2, {}),
        ("COVER_WEIGHT", 2, {}),
        ("EMPHASIS", 2, {"OBJECTIVE": "published"}),
        ("VIEW_AZIMUTH", 90, {}),
        ("ZONE_WIDTH", 5, {}),
        ("MIN_CONTRAST", 0.5, {"MODEL": FIXTURE}),
        ("NEIGHBOURS", 20, {"MODEL": FIXTURE}),
    ],
)
def test_a_setting_without_effect_is_named(name, value, others, log_of):
    assert "no use for" not in log_of(**QUICK_RUN, **others)
    assert f"no use for {name}." in log_of(**QUICK_RUN, **others, **{name: value})


def test_the_log_says_which_settings_come_from_the_model(log_of):
    lines = log_of(MODEL=FIXTURE, MIN_RADIUS=2).splitlines()
    (replacing,) = [line for line in lines if "replace the model's" in line]
    (kept,) = [line for line in lines if "come from the model" in line]
    assert "MIN_RADIUS=2, SUN_AZIMUTH=150." in replacing
    assert "MAX_RADIUS=4," in kept
    assert "MIN_RADIUS" not in kept


def test_marks_teach_a_model_that_serves_under_another_sun(run, first_run, site, elsewhere, tmp_path):
    marks = marked(first_run, tmp_path / "marks.gpkg", by_the_truth(site[0]))
    outputs = {
        "OUTPUT": tmp_path / "a.gpkg",
        "OUTPUT_MODEL": tmp_path / "m.json",
        "REPORT": tmp_path / "r.html",
    }
    trained = run("templatematching", INPUT=site[1], MARKED=marks, **QUICK_RUN, **outputs)
    before, after = (share_found(read_layer(each["OUTPUT"]), site[0]) for each in (first_run, trained))
    assert after > before
    assert "wrong examples" in outputs["REPORT"].read_text(encoding="utf-8")
    applied = run(
        "detecttrees", INPUT=elsewhere[1], MODEL=trained["OUTPUT_MODEL"], OUTPUT=tmp_path / "b.gpkg"
    )
    assert share_found(read_layer(applied["OUTPUT"]), elsewhere[0]) > 0.8


@pytest.mark.parametrize(
    ("label", "message"),
    [
        (lambda *_: "right", "of only one class.*Mark more of marks.gpkg as wrong"),
        (lambda *_: 0, "of only one class.*as right"),
        (lambda *_: "", "No candidate of marks.gpkg is marked"),
        (lambda *_: "maybe", "not understood: maybe"),
    ],
)
def test_marks_that_cannot_teach_are_refused(label, message, run, first_run, site, tmp_path):
    marks = marked(first_run, tmp_path / "marks.gpkg", label)
    with pytest.raises(QgsProcessingException, match=message):
        run(
            "templatematching",
            INPUT=site[1],
            MARKED=marks,
            SUN_AZIMUTH=150,
            OUTPUT=tmp_path / "o.gpkg",
            **QUICK_RUN,
        )
    assert not (tmp_path / "o.gpkg").exists()


def test_marks_from_another_place_are_refused(run, site, tmp_path):
    marks = write_layer(
        tmp_path / "marks.gpkg", [box(WEST - 500, NORTH, WEST - 496, NORTH + 4)], label=["right"]
    )
    with pytest.raises(QgsProcessingException, match=r"No marked candidate .* lies on"):
        run(
            "templatematching",
            INPUT=site[1],
            MARKED=marks,
            SUN_AZIMUTH=150,
            OUTPUT=tmp_path / "o.gpkg",
            **QUICK_RUN,
        )


@pytest.mark.parametrize("outlines", [False, True])
def test_reference_trees_train_it(outlines, run, site, elsewhere, tmp_path):
    stand, plots = site[0], field_plots(site[0])
    files.write_plots(plots, tmp_path / "plots.gpkg")
    files.write_stems(stand, plots, tmp_path / "trees.gpkg", outlines)
    files.write_chm(stand, tmp_path / "chm.tif", Job(), 0.5)
    trained = run(
        "traindetector", INPUT=site[1], PLOTS=tmp_path / "plots.gpkg", TREES=tmp_path / "trees.gpkg", FOLDS=2,
        METHOD="template_matching", SETTINGS="library_samples=8; max_radius=4", OUTPUT=tmp_path / "model.json",
        **({"CHM": tmp_path / "chm.tif"} if outlines else {}),
    )  # fmt: skip
    assert trained["F1"] > 0.75
    assert load_detector(trained["OUTPUT"]).members[0].settings.sun_azimuth is None
    applied = {"INPUT": elsewhere[1], "MODEL": trained["OUTPUT"], "OUTPUT": tmp_path / "o.gpkg"}
    if outlines:
        with pytest.raises(QgsProcessingException, match="Give those as CHM"):
            run("detecttrees", **applied)
    else:
        assert share_found(read_layer(run("detecttrees", **applied)["OUTPUT"]), elsewhere[0]) > 0.8


def test_bare_ground_gives_empty_layers(run, tmp_path):
    photo = write_raster(tmp_path / "bare.tif", np.full((3, 50, 50), 120, np.uint8))
    outputs = {
        "OUTPUT": tmp_path / "o.gpkg",
        "CANDIDATES": tmp_path / "c.gpkg",
        "REPORT": tmp_path / "r.html",
    }
    assert (
        run("templatematching", INPUT=photo, REFINE_DIAMETER=True, **QUICK_RUN, **outputs)["TREE_COUNT"] == 0
    )
    assert len(read_layer(outputs["CANDIDATES"])["label"]) == 0


def test_the_saved_model_still_works_and_travels_to_workers(elsewhere, job):
    stand, photo = elsewhere
    source = source_of(photo, job)
    method = pickle.loads(pickle.dumps(load_detector(FIXTURE).method_for(source, job)))
    found = method.detect(method.prepare(source.scene(source.grid.extent)))
    x, y = source.grid.centre(found.rows, found.cols)
    assert share_found({"x": x, "y": y}, stand) > 0.8
    assert method.settings.max_radius == QUICK["max_radius"]


@pytest.fixture(scope="module")
def some_candidates():
    bands = photo_bands(simulate_stand("separate", size=30, seed=3), 0.5)
    return under_the_sun().prepare(scene_of(0.5, bands=bands)).candidates


@given(
    data=st.data(), junk=st.sampled_from([None, 0, -1, 1e-30, 1e30, 10**6, "fit", "x", [], [[]], {}, True])
)
def test_a_mutated_model_is_refused_or_gives_probabilities(data, junk, some_candidates):
    learned = holder = json.loads(FIXTURE.read_text())["learned"]
    while True:
        key = data.draw(st.sampled_from(sorted(holder) if isinstance(holder, dict) else range(len(holder))))
        if not isinstance(holder[key], (dict, list)) or data.draw(st.integers(0, 3)) == 3:
            break
        holder = holder[key]
    holder[key] = junk
    try:
        classifier = CandidateClassifier.from_dict(JsonField(learned))
    except CrownwiseError as error:
        assert "is damaged" in str(error)
    else:
        probabilities = np.array(classifier.predict_proba(some_candidates))
        assert ((probabilities >= 0) & (probabilities <= 1 + 1e-9)).all()
