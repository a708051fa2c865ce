import json
import subprocess
import sys

import numpy as np
import pytest
from osgeo import gdal, ogr
from qgis.core import QgsProcessingException
from support import NORTH, WEST, box, read_layer, write_layer


def points(offsets):
    return [f"POINT({WEST + x} {NORTH + y})" for x, y in offsets]


def discs(offsets, diameters):
    return [
        ogr.CreateGeometryFromWkt(p).Buffer(d / 2).ExportToWkt() for p, d in zip(points(offsets), diameters)
    ]


@pytest.fixture
def assess(run, tmp_path):
    return lambda detected, reference, **given: run(
        "assessaccuracy", INPUT=detected, REFERENCE=reference, OUTPUT=tmp_path / "marks.gpkg", **given
    )


@pytest.fixture
def stems(tmp_path):
    return write_layer(tmp_path / "stems.gpkg", points([(0, 0), (10, 0), (20, 0)]), height_m=[20, 21, 22])


@pytest.mark.parametrize("site", ["vercors", "teakettle", "california"])
def test_it_agrees_with_the_independent_scorer(assess, shared, tmp_path, site):
    split, rng = shared / "data" / site / "train", np.random.default_rng(0)
    trees = read_layer(split / "trees.geojson")
    which = rng.integers(min(len(trees["geometry"]), 900), size=900)
    west, east, south, north = np.array([trees["geometry"][i].GetEnvelope() for i in which]).T
    dx, dy = rng.normal(0, 4 if site == "california" else 0.8, (2, len(which)))
    crowns = map(box, west + dx - 0.1, south + dy - 0.1, east + dx + 0.1, north + dy + 0.1)
    heights = (
        {"height_m": trees["height_m"][which] + rng.normal(0, 2, len(which))} if "height_m" in trees else {}
    )
    crs = {"vercors": 2154, "teakettle": 32611, "california": 26911}[site]
    detected = write_layer(tmp_path / "found.gpkg", list(crowns), crs=crs, **heights)

    ours = assess(detected, split / "trees.geojson", PLOTS=split / "plots.geojson")
    theirs = json.loads(
        subprocess.check_output([sys.executable, shared / "tools/score.py", "trees", split, detected])
    )
    for name in ("F1", "PRECISION", "RECALL"):
        assert ours[name] == pytest.approx(theirs[name.lower()], abs=6e-4)


def test_each_tree_is_marked_and_measured(assess, stems, tmp_path):
    detected = write_layer(tmp_path / "f.gpkg", points([(5, 3), (10, 1), (0.5, 0)]), height_m=[20, 23, 20])
    result = assess(detected, stems, REPORT=tmp_path / "report.html")
    assert [result[name] for name in ("F1", "QUALITY", "HEIGHT_RMSE")] == pytest.approx([2 / 3, 0.5, 2**0.5])
    assert result["DIAMETER_RMSE"] is None
    marks = read_layer(tmp_path / "marks.gpkg")
    assert marks["result"].tolist() == ["hit", "hit", "miss", "false"]
    assert [mark.GetX() - WEST for mark in marks["geometry"]] == [0.5, 10, 20, 5]
    np.testing.assert_array_equal(marks["input_row"], [3, 2, np.nan, 1])
    np.testing.assert_array_equal(marks["offset_m"], [0.5, 1, np.nan, np.nan])
    assert "Blind grid" in (tmp_path / "report.html").read_text()


def test_the_limits_are_open_and_a_reference_in_degrees_is_moved(assess, stems, tmp_path):
    detected = write_layer(tmp_path / "f.gpkg", points([(2, 0), (12, 0), (22, 0)]), height_m=[20, 21, 22])
    gdal.VectorTranslate(str(tmp_path / "degrees.gpkg"), str(stems), dstSRS="EPSG:4326")
    assert [assess(detected, tmp_path / "degrees.gpkg", MAX_DISTANCE=d)["F1"] for d in (1.9, 2.1)] == [0, 1]


def test_no_detections_are_all_misses(assess, stems, tmp_path):
    result = assess(write_layer(tmp_path / "none.gpkg", []), stems, REPORT=tmp_path / "report.html")
    assert (result["F1"], result["RECALL"], result["PRECISION"]) == (0, 0, None)
    assert set(read_layer(tmp_path / "marks.gpkg")["result"]) == {"miss"}


def test_a_loose_rule_is_shown_to_reward_guessing(assess, tmp_path):
    detected, reference = (
        write_layer(tmp_path / f"{seed}.gpkg", points(np.random.default_rng(seed).uniform(0, 30, (count, 2))))
        for seed, count in ((0, 70), (1, 100))
    )
    loose, strict = assess(detected, reference), assess(detected, reference, MAX_DISTANCE=0.5)
    assert strict["BLIND_F1"] < 0.3 < 0.85 < loose["BLIND_F1"]
    assert "the rule is too loose" in loose["log"]


def test_detections_beyond_a_partial_survey_call_for_plots(assess, stems, tmp_path):
    detected = write_layer(
        tmp_path / "f.gpkg", points([(0, 0), (10, 0), (20, 0), (90, 0)]), height_m=[20] * 4
    )
    everywhere = assess(detected, stems)
    assert everywhere["PRECISION"] == 0.75
    assert "give their outlines as PLOTS" in everywhere["log"]
    assert (
        assess(detected, stems, PLOTS=write_layer(tmp_path / "p.gpkg", points([(10, 0)])), PLOT_RADIUS=15)[
            "F1"
        ]
        == 1
    )


def test_seedlings_are_matched_to_ellipses_and_scored_by_size(assess, tmp_path):
    offsets = [(0, 0), (2, 0), (4, 0)]
    reference = write_layer(tmp_path / "r.gpkg", points(offsets), ns=[0.4, 1.1, 0.2], ew=[0.6, 0.9, 0.2])
    detected = write_layer(tmp_path / "f.gpkg", discs(offsets[:2], [0.6, 0.8]))
    result = assess(
        detected, reference, RULE="staged_overlap", WIDTH_FIELD="ns", EAST_WEST_FIELD="ew", SIZE_CLASSES="0,3; 0,7",
        REPORT=tmp_path / "report.html",
    )  # fmt: skip
    assert [result[name] for name in ("ACCURACY_INDEX", "DIAMETER_MAE", "TAU")] == pytest.approx(
        [200 / 3, 0.15, 1]
    )
    report = (tmp_path / "report.html").read_text()
    assert "over 0.7" in report
    assert '<td>Diameter, 1:1 matches</td><td class="number">2</td>' in report


def test_layers_that_do_not_suit_the_rule_are_refused(assess, stems, tmp_path):
    boxes = write_layer(tmp_path / "boxes.gpkg", [box(WEST, NORTH, WEST + 2, NORTH + 2)])
    in_cm = write_layer(tmp_path / "cm.gpkg", points([(0, 0)]), height_m=[2000])
    far = write_layer(tmp_path / "far.gpkg", [box(WEST + 900, NORTH, WEST + 920, NORTH + 20)])
    for arguments, given, message in (
        ((stems, boxes), {}, "INPUT holds points"),
        ((boxes, stems), {"RULE": "top_inside"}, "needs reference crowns"),
        ((stems, boxes), {"RULE": "distance_height"}, "HEIGHT_FIELD"),
        ((stems, in_cm), {}, "no tree's height in metres"),
        ((stems, stems), {"PLOTS": far}, "none in a plot"),
        ((stems, stems), {"SIZE_CLASSES": "big"}, "SIZE_CLASSES cannot be read"),
    ):
        with pytest.raises(QgsProcessingException, match=message):
            assess(*arguments, **given)


@pytest.mark.parametrize(
    "given",
    [
        {"MIN_OVERLAP": 0.5},
        {"MAX_HEIGHT_DIFFERENCE": 1, "RULE": "distance"},
        {"PLOT_RADIUS": 10},
        {"SIZE_CLASSES": "2; 4"},
    ],
)
def test_a_setting_that_changes_nothing_is_named(assess, stems, given):
    assert f"use for {next(iter(given))}" in assess(stems, stems, **given)["log"]


def test_boxes_have_no_use_for_distances_or_a_canopy(assess, stems, tmp_path):
    boxes = write_layer(tmp_path / "boxes.gpkg", [box(WEST, NORTH, WEST + 2, NORTH + 2)])
    given = {"MAX_DISTANCE": 2, "CANOPY_SHARE": 0.5}
    log = assess(boxes, boxes, **given)["log"]
    assert all(f"no use for {name}" in log for name in given)
    assert "use for" not in assess(stems, stems, MAX_HEIGHT_DIFFERENCE=1, **given)["log"]
