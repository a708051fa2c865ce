"""Where results go: over loaded layers, into GeoPackages, onto other layers, and never over an input."""

import os
import shutil
import warnings
from pathlib import Path

import pytest
from desktop_support import run_and_load
from osgeo import gdal, ogr
from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsProcessingException,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProperty,
    QgsRasterLayer,
    QgsRemappingSinkDefinition,
    QgsVectorLayer,
)
from qgis.gui import QgsDualView, QgsMapCanvas
from qgis.PyQt import sip
from support import box, cone_forest, read_layer, write_layer, write_raster

from crownwise.core.io.formats import VECTOR_ENDINGS
from crownwise.core.runtime.work_folders import WorkFolder


@pytest.fixture
def chm(tmp_path):
    return write_raster(tmp_path / "chm.tif", cone_forest())


def table(package, name):
    return f"ogr:dbname='{package}' table=\"{name}\" (geom)"


def appended_to(layer, name="tree_id"):
    remapping = QgsRemappingSinkDefinition()
    remapping.addMappedField(name, QgsProperty.fromField("tree_id"))
    remapping.setDestinationFields(layer.fields())
    remapping.setDestinationWkbType(layer.wkbType())
    output = QgsProcessingOutputLayerDefinition(layer.source())
    output.setRemappingDefinition(remapping)
    return output


def total(layer, name="agb_kg"):
    return sum(feature[name] for feature in layer.getFeatures())


def open_files():
    return {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}


@pytest.mark.parametrize(
    "name", ["crowns.gpkg", "crowns.shp", "crowns.geojson", "estate.gpkg|layername=crowns"]
)
def test_a_second_run_shows_in_the_loaded_layer_and_later_edits_reach_the_file(project, chm, tmp_path, name):
    def inventory(**given):
        return run_and_load(
            project, "forestinventory", ["OUTPUT"], INPUT=chm, OUTPUT=tmp_path / name, **given
        )

    (layer,) = inventory(EQUATION="jucker_conifer").values()
    before, count = total(layer), layer.featureCount()
    assert list(inventory(EQUATION="jucker_broadleaf", MIN_HEIGHT=15).values()) == [layer]
    path = tmp_path / name.partition("|")[0]
    assert total(layer) == pytest.approx(read_layer(path)["agb_kg"].sum())
    assert total(layer) != pytest.approx(before)
    assert layer.featureCount() == len(read_layer(path)["agb_kg"]) < count
    assert layer.crs().authid() == "EPSG:32632"
    layer.startEditing()
    layer.changeAttributeValue(next(layer.getFeatures()).id(), layer.fields().lookupField("agb_kg"), -1)
    assert layer.commitChanges()
    project.clear()
    assert read_layer(path)["agb_kg"].min() == -1


def test_loaded_layers_let_go_of_their_files_and_keep_their_look(project, run, chm, tmp_path, monkeypatch):
    crowns, filled = tmp_path / "crowns.gpkg", tmp_path / "filled.tif"
    run_and_load(project, "detecttrees", ["OUTPUT"], INPUT=chm, OUTPUT=crowns)
    layers = run_and_load(project, "fillpits", ["OUTPUT"], INPUT=chm, OUTPUT=filled)
    vector, raster = sorted(layers.values(), key=lambda layer: isinstance(layer, QgsRasterLayer))
    vector.setSubsetString("tree_id <= 5")
    assert total(vector, "tree_id") == 15
    looks = [(layer.name(), layer.renderer().type()) for layer in (vector, raster)]

    def as_on_windows(source, target, replace=os.replace):
        if {str(source), str(target)} & open_files():
            raise PermissionError(13, "The file is in use", str(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    smaller = write_raster(tmp_path / "smaller.tif", cone_forest(100, 20, seed=1))
    run("detecttrees", INPUT=smaller, OUTPUT=crowns)
    run("fillpits", INPUT=smaller, OUTPUT=filled)
    assert (raster.width(), vector.featureCount()) == (100, 5)
    assert total(vector, "x") == pytest.approx(read_layer(crowns)["x"][:5].sum())
    assert [(layer.name(), layer.renderer().type()) for layer in (vector, raster)] == looks
    assert vector.fields().field("height_m").alias()


def test_an_open_attribute_table_shows_the_second_run(project, run, chm, tmp_path):
    (layer,) = run_and_load(
        project, "detecttrees", ["OUTPUT"], INPUT=chm, OUTPUT=tmp_path / "c.gpkg"
    ).values()
    canvas, view = QgsMapCanvas(), QgsDualView()
    view.init(layer, canvas)
    results = run("detecttrees", INPUT=chm, MIN_HEIGHT=20, OUTPUT=tmp_path / "c.gpkg")
    rows = view.masterModel().rowCount()
    sip.delete(view)
    assert rows == results["TREE_COUNT"]
    assert "loaded again" not in results["log"]


def test_unsaved_edits_are_not_overwritten(project, run, chm, tmp_path):
    (layer,) = run_and_load(
        project, "detecttrees", ["OUTPUT"], INPUT=chm, OUTPUT=tmp_path / "c.gpkg"
    ).values()
    layer.startEditing()
    layer.deleteFeature(1)
    with pytest.raises(QgsProcessingException, match="unsaved edits"):
        run("detecttrees", INPUT=chm, OUTPUT=tmp_path / "c.gpkg")
    assert layer.isModified()
    layer.rollBack()


def test_one_locked_output_keeps_all_as_they_were(project, run, chm, tmp_path, monkeypatch):
    outputs = {"OUTPUT": table(tmp_path / "estate.gpkg", "crowns"), "TOPS": tmp_path / "tops.shp"}
    layers = run_and_load(project, "detecttrees", outputs, INPUT=chm, **outputs).values()
    counts = [layer.featureCount() for layer in layers]

    def locked(source, target, replace=os.replace):
        if Path(source) == tmp_path / "tops.dbf":
            raise PermissionError(13, "The file is in use", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(QgsProcessingException, match=r"Cannot replace .*tops\.dbf"):
        run("detecttrees", INPUT=chm, MIN_HEIGHT=20, **outputs)
    assert [len(list(layer.getFeatures())) for layer in layers] == counts


def test_a_table_may_join_its_input_in_a_geopackage_but_not_replace_it(project, run, chm, tmp_path):
    package = tmp_path / "estate.gpkg"
    count = run("detecttrees", INPUT=chm, OUTPUT=table(package, "crowns"))["TREE_COUNT"]
    layer = project.addMapLayer(QgsVectorLayer(f"{package}|layerid=0"))
    filtered = f"{package}|layername=crowns|subset=tree_id < 3"
    for given in (package, layer, filtered):
        for output in (table(package, "CROWNS"), f"{package}|layername=crowns", package, appended_to(layer)):
            with pytest.raises(QgsProcessingException, match="also an input"):
                run("estimatebiomass", INPUT=given, OUTPUT=output)
    biomass = run("estimatebiomass", INPUT=layer, OUTPUT=table(package, "biomass"))["OUTPUT"]
    assert {each.GetName(): len(each) for each in ogr.Open(str(package))} == {
        "crowns": count,
        "biomass": count,
    }
    # The mapped area travels with it.
    assert run("summarizestands", INPUT=biomass, OUTPUT="TEMPORARY_OUTPUT")["AREA_HA"] == pytest.approx(0.64)


def test_another_table_of_the_package_can_be_edited_meanwhile(project, run, chm, tmp_path):
    package = write_layer(tmp_path / "estate.gpkg", [box(0, 0, 1, 1)], name=["old"])
    stands = project.addMapLayer(QgsVectorLayer(f"{package}|layername=layer"))
    stands.startEditing()
    stands.changeAttributeValue(1, 1, "new")
    for lowest in (2, 20):
        crowns = run_and_load(
            project, "detecttrees", ["OUTPUT"], INPUT=chm, MIN_HEIGHT=lowest, OUTPUT=table(package, "crowns")
        )
        (crowns,) = (layer for layer in crowns.values() if layer is not stands)
        heights = [feature["height_m"] for feature in crowns.getFeatures()]
        assert (min(heights) > lowest, len(heights)) == (True, crowns.featureCount())
    assert stands.commitChanges()
    assert read_layer(package)["name"].tolist() == ["new"]


def test_rows_that_were_appended_go_again_if_another_output_fails(project, run, chm, tmp_path):
    layer = QgsVectorLayer(str(write_layer(tmp_path / "layer.gpkg", [box(0, 0, 1, 1)], n=[0])))
    project.addMapLayer(layer)
    with pytest.raises(QgsProcessingException, match="nowhere"):
        run("detecttrees", INPUT=chm, OUTPUT=appended_to(layer, "n"), TOPS="nowhere://table")
    assert len(read_layer(tmp_path / "layer.gpkg")["n"]) == 1
    count = run("detecttrees", INPUT=chm, OUTPUT=appended_to(layer, "n"))["TREE_COUNT"]
    assert read_layer(tmp_path / "layer.gpkg")["n"].tolist() == list(range(count + 1))


def test_the_dialogs_offer_the_formats_that_are_tested(provider):
    algorithm = provider.algorithm("detecttrees")
    offered = algorithm.parameterDefinition("OUTPUT").supportedOutputVectorLayerExtensions()
    assert set(VECTOR_ENDINGS) - {"parquet"} <= set(offered) <= set(VECTOR_ENDINGS)
    assert "*.bmp" not in provider.algorithm("fillpits").parameterDefinition("OUTPUT").createFileFilter()


def test_a_run_outlives_the_loss_of_processings_temporary_folder(run, chm):
    shutil.rmtree(QgsProcessingUtils.tempFolder())
    assert run("detecttrees", INPUT=chm, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"].featureCount()
    assert gdal.Open(run("fillpits", INPUT=chm, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"])


def test_working_files_go_to_the_folder_that_is_set_for_processing(run, tmp_path, monkeypatch):
    cloud = run("simulatestand", SIZE=40, OUTPUT=tmp_path / "points.laz")["OUTPUT"]
    (chosen := tmp_path / "chosen").mkdir()
    made = []

    def noting(self, parent, private=False, make=WorkFolder.__init__):
        made.extend([parent] * private)
        make(self, parent, private)

    monkeypatch.setattr(WorkFolder, "__init__", noting)
    ProcessingConfig.setSettingValue(ProcessingConfig.TEMP_PATH, str(chosen))
    try:
        run("forestinventory", POINTS=cloud, OUTPUT=tmp_path / "crowns.gpkg")
    finally:
        ProcessingConfig.setSettingValue(ProcessingConfig.TEMP_PATH, "")
    assert made == [chosen] * 3
    assert not list(chosen.rglob(".crownwise*"))


def test_nothing_deprecated_is_used(run, tmp_path):
    files = {name: tmp_path / name for name in ("chm.tif", "trees.gpkg", "crowns.gpkg")}
    chm, trees, crowns = files.values()
    run("simulatestand", SIZE=60, CHM=chm, TREES=trees)
    run("detecttrees", INPUT=chm, OUTPUT=crowns)
    complaints = []
    gdal.PushErrorHandler(lambda level, number, text: complaints.append(text))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run("summarizestands", INPUT=crowns, OUTPUT="TEMPORARY_OUTPUT")
            run(
                "trainattribute",
                INPUT=crowns,
                TREES=trees,
                FIELD="dbh_cm",
                FURTHER_FIELDS=["edge"],
                METHOD="linear",
                OUTPUT=tmp_path / "m.json",
            )
    finally:
        gdal.PopErrorHandler()
    assert not [text for text in complaints if "deprecated" in text]
    assert not [str(each.message) for each in caught if "crownwise" in each.filename]
