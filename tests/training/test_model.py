import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Log, write_raster

from crownwise.core.data.trees import Trees
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.model import DetectorModel, load_detector
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.job import Job
from crownwise.core.runtime.json_fields import JsonField, to_json

FIXTURE = Path(__file__).parents[1] / "fixtures/models/detector_adaptive_peaks.json"
STRANGE_VALUES = [None, True, -1, 0, 1e-9, 30, 1e6, 10**40, "", "photo", "learned", [], [[1]], {}, {"a": 1}]


def source_of(path, job):
    return Source(open_raster(path, "auto", job))


def mapped(model, source, job):
    return Trees.join(
        list(map_trees(source, model.method_for(source, job), job, min_height=model.min_height))
    )


def paths_in(value, path=()):
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    return [deeper for key, child in children for deeper in [(*path, key), *paths_in(child, (*path, key))]]


def test_the_saved_model_still_opens_and_finds_the_trees(forest, job):
    trees = mapped(load_detector(FIXTURE), source_of(forest.chm, job), job)
    assert len(trees) == pytest.approx(sum(forest.counts), abs=2)
    assert not job.warnings


def test_a_model_survives_a_round_trip(tmp_path):
    load_detector(FIXTURE).save(tmp_path / "copy.json")
    original, copy = (json.loads(path.read_text()) for path in (FIXTURE, tmp_path / "copy.json"))
    assert {**copy, "written_by": ""} == {**original, "written_by": ""}


@settings(max_examples=120)
@given(st.sampled_from(paths_in(json.loads(FIXTURE.read_text()))[:90]), st.sampled_from(STRANGE_VALUES))
def test_any_mutation_is_either_used_or_clearly_refused(forest, path, value):
    content = parent = json.loads(FIXTURE.read_text())
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    (forest.folder / "mutated.json").write_text(json.dumps(content))
    job = Job(Log(), 1)
    source = source_of(forest.chm, job)
    try:
        model = load_detector(forest.folder / "mutated.json")
        method = replace(model, members=model.members[:2]).method_for(source, job)
        assert all(np.isfinite(trees.x).all() for trees in map_trees(source, method, job))
    except CrownwiseError as error:
        # A refusal of the file names it. Others speak of the setting.
        assert re.search(rf"mutated\.json|{str(path[-1]).upper()}|radius", str(error))


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        ("method", "oracle", "method"),
        ("input_kind", "photo", "bands"),
        ("cell_size", -1, "cell_size"),
        ("min_height", "tall", "min_height"),
        ("parameters", {"sigma": 1e6}, "parameters.*SIGMA"),
        ("other_members", [{"widow": 1}], r"other_members\[0\].*widow"),
        ("ranges", {"height": [1]}, r"ranges\.height"),
    ],
)
def test_a_damaged_entry_is_refused_by_name(key, value, named):
    with pytest.raises(CrownwiseError, match=named):
        DetectorModel.from_dict(JsonField({**json.loads(FIXTURE.read_text()), key: value}))


def test_an_embedded_model_obeys_its_entries(forest, job):
    saved = to_json(load_detector(FIXTURE).to_dict())
    source = source_of(forest.chm, job)
    all_trees, tall = (
        mapped(DetectorModel.from_dict(JsonField({**saved, "min_height": height})), source, job)
        for height in (saved["min_height"], 16)
    )
    assert np.array_equal(all_trees.x, mapped(load_detector(FIXTURE), source, job).x)
    assert np.array_equal(tall.x, all_trees.x[all_trees.height >= 16])
    assert 0 < len(tall) < len(all_trees)


def test_averaged_counts_reach_the_stems_field_however_it_is_tiled(forest, job):
    source, detector = source_of(forest.chm, job), DETECTORS["local_maxima"]
    members = [detector.method("chm", {"window": window, "max_radius": 3.0}) for window in (5.0, 1.0, 8.0)]
    models = [DetectorModel(each, 0.5, ()) for each in (members, *([member] for member in members))]
    averaged, *single = (mapped(model, source, job) for model in models)
    assert len({len(trees) for trees in single}) > 1
    assert np.array_equal(averaged.x, single[0].x)
    assert averaged.columns["stems"].sum() == pytest.approx(np.mean([len(trees) for trees in single]))
    tiled = mapped(models[0], source, replace(job, tile_size=48))
    assert np.array_equal(tiled.columns["stems"], averaged.columns["stems"])


def test_the_wrong_kind_of_input_is_refused(forest, job):
    with pytest.raises(CrownwiseError, match=r"trained on a canopy height model, and photo\.tif is a photo"):
        load_detector(FIXTURE).method_for(source_of(forest.photo, job), job)


def test_other_bands_are_refused_by_name(forest, job):
    model = DetectorModel([DETECTORS["adaptive_peaks"].method("photo")], 0.5, ("red", "green", "blue", "nir"))
    with pytest.raises(
        CrownwiseError,
        match=r"expects the bands red, green, blue, nir, and photo\.tif has red, green, blue\.",
    ):
        model.method_for(source_of(forest.photo, job), job)


@pytest.mark.parametrize(
    ("scale", "cell", "warning"),
    [(2.0, 0.5, "outside the range that the model was trained on: height is"), (1.0, 1.0, "are coarser")],
)
def test_input_unlike_the_training_data_gets_a_warning(forest, job, tmp_path, scale, cell, warning):
    source = source_of(write_raster(tmp_path / "other.tif", scale * forest.heights, cell), job)
    load_detector(FIXTURE).method_for(source, job)
    assert [warning in text for text in job.warnings] == [True]


def test_a_much_brighter_photo_gets_a_warning(job, tmp_path):
    bands = np.random.default_rng(0).integers(20, 100, (3, 40, 40), np.uint8)
    usual, bright = (
        source_of(write_raster(tmp_path / f"{gain}.tif", bands + np.uint8(gain)), job) for gain in (0, 90)
    )
    model = DetectorModel.from_method(DETECTORS["adaptive_peaks"].method("photo"), usual)
    model.method_for(usual, job)
    assert not job.warnings
    model.method_for(bright, job)
    assert "green is" in job.warnings[0]
