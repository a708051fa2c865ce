"""Point clouds as QGIS has them: layers, virtual point clouds, and the outputs of its own algorithms."""

import json
import os
import shutil

import numpy as np
import pytest
from desktop_support import run_and_load, wait_until
from points_support import laspy, scanned_forest, subset, write_cloud
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsPointCloudLayer,
    QgsProcessingException,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProcessingParameterDefinition,
)
from support import WEST, QgisLog, read_layer

from crownwise.algorithms.framework.point_parameters import shows_las
from crownwise.algorithms.framework.point_sources import condition_of
from crownwise.core.io.points.conditions import evaluate
from crownwise.core.io.points.survey import PointSource, open_survey
from crownwise.core.runtime.errors import CrownwiseError

CLOUD, TREES = scanned_forest(40)
IN_THE_WEST = CLOUD["x"] < WEST + 20


@pytest.fixture
def pdal(run):
    """Runs one of QGIS's algorithms for point clouds."""
    import processing

    if not shows_las():
        pytest.skip("this QGIS has no PDAL")
    if not QgsApplication.processingRegistry().providerById("pdal"):
        from qgis.analysis import QgsPdalAlgorithms

        QgsApplication.processingRegistry().addProvider(QgsPdalAlgorithms())
    return lambda name, **given: processing.run(
        name if not isinstance(name, str) else f"pdal:{name}", given, feedback=QgisLog()
    )


@pytest.fixture
def cloud(tmp_path):
    return write_cloud(tmp_path / "forest.laz", **CLOUD)


@pytest.fixture
def tiles(tmp_path):
    (tmp_path / "tiles").mkdir()
    for name, part in [("west", IN_THE_WEST), ("east", ~IN_THE_WEST)]:
        write_cloud(tmp_path / f"tiles/{name}.laz", **subset(CLOUD, part))
    return tmp_path / "tiles"


@pytest.fixture
def count(run, tmp_path):
    return lambda **given: run("forestinventory", OUTPUT=tmp_path / "crowns.gpkg", **given)["TREE_COUNT"]


def indexed_layer(path):
    layer = QgsPointCloudLayer(str(path), path.stem, "pdal")
    wait_until(
        lambda: path.with_suffix(".copc.laz").exists() and not QgsApplication.taskManager().countActiveTasks()
    )
    return layer


def test_every_file_of_points_has_a_layer_beside_it_where_qgis_has_such_layers(provider):
    for algorithm in provider.algorithms():
        if isinstance(algorithm, QgsProcessingModelAlgorithm):
            continue
        definitions = algorithm.parameterDefinitions()
        for file, layer in zip(definitions, definitions[1:]):
            if file.type() == "file" and "*.laz" in file.fileFilter():
                assert layer.type() == "pointcloud"
                assert not (shows_las() and layer.flags() & QgsProcessingParameterDefinition.Flag.FlagHidden)


def test_a_folder_of_ours_comes_back_as_a_virtual_point_cloud(run, tiles, count, tmp_path):
    listed = run("normalizepoints", FOLDER=tiles, OUTPUT=tmp_path / "heights")["OUTPUT_LAYER"]
    assert count(POINTS=listed) == count(POINT_LAYER=listed) == len(TREES)
    (tmp_path / "heights/east.laz").unlink()
    with pytest.raises(QgsProcessingException, match=r"lists files that do not exist \(./east.laz"):
        count(POINTS=listed)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "is damaged"),
        (json.dumps({"features": [{"assets": {}}]}), "is damaged"),
        (json.dumps({"features": []}), "no points"),
        (json.dumps({"features": [{"assets": {"data": {"href": "file:///a.laz"}}}]}), "Download them"),
    ],
)
def test_a_bad_virtual_point_cloud_is_named(tmp_path, job, content, message):
    (tmp_path / "all.vpc").write_text(content)
    with pytest.raises(CrownwiseError, match=message):
        open_survey(tmp_path / "all.vpc", job)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Classification = 2", CLOUD["classification"] == 2),
        (
            "Classification != 2 AND NOT ReturnNumber > 1",
            (CLOUD["classification"] != 2) & (CLOUD["return_number"] < 2),
        ),
        ("Intensity NOT IN (1, 2, 3) OR -Intensity * 2 = -4", ~np.isin(CLOUD["intensity"], (1, 3))),
    ],
)
def test_a_filter_means_what_it_does_in_qgis(provider, cloud, text, expected):
    assert np.array_equal(evaluate(condition_of(text, "forest"), laspy.read(cloud).points), expected)


def test_coordinates_that_were_rounded_to_hundredths_of_a_degree_are_refused(tmp_path, job):
    x, y = 9 + (CLOUD["x"] - WEST) / 7e4, 45 + (CLOUD["y"] % 1000) / 1e5
    path = write_cloud(tmp_path / "degrees.laz", x, y, CLOUD["z"], crs=4326, scales=(0.01,) * 3)
    with pytest.raises(CrownwiseError, match=r"rounded to 0\.01°, about 1,112 m"):
        open_survey(path, job)


def test_the_indexed_copy_is_read_for_a_layer_and_named_for_a_file(cloud, job):
    copy = write_cloud(cloud.with_suffix(".copc.laz"), **{**CLOUD, "classification": 6})
    assert open_survey([PointSource(str(cloud), reads_copy=True)], job).paths == (str(copy),)
    assert "indexed copy" not in job.feedback.text
    assert open_survey(cloud.parent, job).paths == (str(cloud),)
    assert "indexed copy, forest.copc.laz" in job.feedback.text
    os.utime(copy, (1e9, 1e9))
    assert open_survey([PointSource(str(cloud), reads_copy=True)], job).paths == (str(cloud),)


def test_a_layer_is_read_with_its_filter_its_crs_and_its_edits(pdal, project, cloud, count, tmp_path):
    layer = project.addMapLayer(indexed_layer(cloud))
    assert count(POINT_LAYER=layer) == count(POINT_LAYER=layer.id()) == count(POINTS=layer) == len(TREES)
    assert layer.setSubsetString(f"X < {WEST + 20}")
    layer.setCrs(QgsCoordinateReferenceSystem("EPSG:25832"))
    assert count(POINT_LAYER=layer) == len(TREES) / 2
    assert (
        read_layer(tmp_path / "crowns.gpkg")["geometry"][0].GetSpatialReference().GetAuthorityCode(None)
        == "25832"
    )
    layer.setSubsetString("")

    # Python cannot edit points, so another cloud's copy stands in for an edited one.
    as_buildings = np.where(CLOUD["classification"] == 2, 2, 6)
    edited = write_cloud(tmp_path / "edited.laz", **{**CLOUD, "classification": as_buildings})
    indexed_layer(edited)
    shutil.copyfile(edited.with_suffix(".copc.laz"), cloud.with_suffix(".copc.laz"))
    assert count(POINT_LAYER=layer) == 0
    layer.isModified = lambda: True
    with pytest.raises(QgsProcessingException, match="unsaved edits"):
        count(POINT_LAYER=layer)


def test_the_clouds_of_qgis_and_ours_feed_each_other(pdal, run, tiles, count, tmp_path):
    theirs = pdal(
        "virtualpointcloud", LAYERS=list(map(str, tiles.iterdir())), OUTPUT=str(tmp_path / "all.vpc")
    )["OUTPUT"]
    assert count(POINT_LAYER=QgsPointCloudLayer(theirs, "all", "vpc")) == len(TREES)
    ours = run("normalizepoints", POINTS=theirs, OUTPUT=tmp_path / "heights")["OUTPUT_LAYER"]
    layer = QgsPointCloudLayer(ours, "heights", "vpc")
    assert (layer.pointCount(), layer.crs().authid()) == (len(CLOUD["x"]), "EPSG:32632")
    tiled = pdal("tile", LAYERS=[ours], LENGTH=25, OUTPUT=str(tmp_path / "tiled"))["OUTPUT"]
    assert count(POINT_LAYER=tiled) == len(TREES)


def test_they_chain_in_a_model(pdal, cloud, tmp_path):
    given, made = (
        QgsProcessingModelChildParameterSource.fromStaticValue,
        QgsProcessingModelChildParameterSource.fromChildOutput,
    )
    model = QgsProcessingModelAlgorithm()
    steps = {
        "crownwise:normalizepoints": {"POINTS": given(str(cloud))},
        "pdal:filter": {
            "INPUT": made("normalizepoints", "OUTPUT_LAYER"),
            "FILTER_EXPRESSION": given(f"X < {WEST + 20}"),
        },
        "crownwise:forestinventory": {"POINT_LAYER": made("filter", "OUTPUT")},
    }
    for name, sources in steps.items():
        step = QgsProcessingModelChildAlgorithm(name)
        step.setChildId(name.partition(":")[2])
        for parameter, source in sources.items():
            step.addParameterSources(parameter, [source])
        model.addChildAlgorithm(step)
    assert pdal(model)["CHILD_RESULTS"]["forestinventory"]["TREE_COUNT"] == len(TREES) / 2


def test_our_cloud_opens_as_a_layer_and_shows_a_second_run(pdal, project, tmp_path):
    counts = []
    for size in (30, 40):
        path = tmp_path / "points.laz"
        (layer,) = run_and_load(
            project, "simulatestand", [], SIZE=size, OUTPUT=path, LOAD_POINTS=True
        ).values()
        wait_until(lambda: not QgsApplication.taskManager().countActiveTasks())
        counts.append(layer.pointCount())
        assert counts[-1] == len(laspy.read(path)) == len(laspy.read(path.with_suffix(".copc.laz")))
    assert counts[0] < counts[1]
