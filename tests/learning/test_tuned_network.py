"""Training on a photo, which starts from the network that ships with the plugin."""

import json

import numpy as np
import pytest
from orchard_support import orchard
from support import CHECKOUT, NORTH, WEST, box, read_layer, write_layer

from crownwise.core.detectors.model import load_detector
from crownwise.core.detectors.photo_network.weights import shipped_network
from crownwise.core.runtime.errors import CrownwiseError

# The shipped network, tuned to leave out the rust-brown crowns of an orchard like those below.
FIXTURE = CHECKOUT / "tests/fixtures/models/detector_tuned.json"
SIDE_M = 72


def mixed_orchard(folder, seed):
    """A photo of 64 crowns, and the half of them that are green rather than rust-brown."""
    drawn = orchard(across=8, seed=seed)
    green = np.random.default_rng(seed).permutation(64) < 32
    brown = (drawn.owner >= 0) & ~green[drawn.owner]
    picture = np.where(brown, drawn.picture * np.reshape([2.4, 0.65, 1.0], (3, 1, 1)), drawn.picture)
    folder.mkdir()
    return drawn.source(folder, picture).raster.paths[0], drawn.trees.take(green)


def write_plots(path, **columns):
    edges = WEST + np.linspace(0, SIDE_M, 5)
    return write_layer(path, [box(w, NORTH - SIDE_M, e, NORTH) for w, e in zip(edges, edges[1:])], **columns)


def detected(run, photo, **given):
    return read_layer(run("detecttrees", INPUT=photo, OUTPUT=f"{photo}.{len(given)}.gpkg", **given)["OUTPUT"])


def are_the_same(found, truth):
    apart = np.hypot(found["x"][:, None] - truth.x, found["y"][:, None] - truth.y)
    return len(found["x"]) == len(truth) and (apart.min(axis=0) < 1).all()


@pytest.mark.parametrize("drawn_as", ["boxes", "points"])
def test_a_few_dozen_crowns_teach_it_which_trees_count(run, tmp_path, drawn_as):
    (photo, trees), (other, other_trees) = (mixed_orchard(tmp_path / str(seed), seed) for seed in (1, 2))
    before = {name: layer.weights.copy() for name, layer in shipped_network().layers.items()}
    points = [f"POINT({x} {y})" for x, y in zip(trees.x, trees.y)]
    reference = write_layer(
        tmp_path / "trees.gpkg", points if drawn_as == "points" else [box(*b) for b in trees.boxes]
    )
    plots, model = write_plots(tmp_path / "plots.gpkg", half=[1, 1, 2, 2]), tmp_path / "model.json"
    result = run(
        "traindetector",
        INPUT=photo,
        PLOTS=plots,
        TREES=reference,
        METHOD="learned",
        FOLDS=2,
        GROUP_FIELD="half",
        OUTPUT=model,
    )

    assert "too few trees" not in result["log"]
    assert len(detected(run, other)["x"]) > 55
    found = detected(run, other, MODEL=model)
    assert are_the_same(found, other_trees)
    np.testing.assert_allclose(found["crown_d_m"], 5, rtol=0.1)
    assert all(
        np.array_equal(before[name], layer.weights) for name, layer in shipped_network().layers.items()
    )


def test_a_saved_model_keeps_finding_its_trees(run, tmp_path):
    photo, trees = mixed_orchard(tmp_path / "photo", 3)
    assert are_the_same(detected(run, photo, MODEL=FIXTURE), trees)


@pytest.mark.parametrize(
    ("key", "value"),
    [("weights", "crowns-0"), ("decoder", {}), ("slope", None)],
    ids=["weights", "decoder", "slope"],
)
def test_a_damaged_model_is_refused(tmp_path, key, value):
    content = json.loads(FIXTURE.read_text())
    content["learned"][key] = value
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(CrownwiseError, match=f"learned.{key}"):
        load_detector(tmp_path / "model.json")


def test_counts_alone_fit_the_threshold(run, tmp_path):
    photo, _ = mixed_orchard(tmp_path / "photo", 1)
    thresholds = []
    for count in (16, 1):
        plots, model = write_plots(tmp_path / f"{count}.gpkg", count=[count] * 4), tmp_path / f"{count}.json"
        run(
            "traindetector",
            INPUT=photo,
            PLOTS=plots,
            COUNT_FIELD="count",
            METHOD="photo_network",
            OUTPUT=model,
        )
        thresholds.append(load_detector(model).members[0].settings.min_probability)
    assert len(detected(run, photo, MODEL=tmp_path / "16.json")["x"]) == 64
    assert thresholds[0] < thresholds[1]
