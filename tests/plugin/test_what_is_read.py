"""What the user sees in a layer is what the core reads."""

import json
import zipfile

import numpy as np
import pytest
from desktop_support import run_and_load
from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProperty,
    QgsRasterLayer,
    QgsRasterRange,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QThreadPool
from support import NORTH, WEST, box, cone_forest, read_layer, write_layer, write_raster

HALVES = [box(WEST + x, NORTH - 80, WEST + x + 40, NORTH) for x in (0, 40)]


@pytest.fixture(scope="module")
def chm(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("chm") / "chm.tif", cone_forest())


@pytest.fixture(scope="module")
def trees(run, chm):
    return run("forestinventory", INPUT=chm, OUTPUT=chm.with_name("trees.gpkg"))["OUTPUT"]


@pytest.fixture
def summary(run, trees, tmp_path):
    def summary(stands, given=trees, name="sums.gpkg"):
        results = run("summarizestands", INPUT=given, STANDS=stands, OUTPUT=tmp_path / name)
        return {**read_layer(results["OUTPUT"]), "log": results["log"]}

    return summary


@pytest.fixture
def stands(tmp_path):
    return write_layer(tmp_path / "stands.gpkg", HALVES, name=["west", "east"])


def test_selections_filters_edits_and_memory_layers_are_honoured(project, run, chm, stands, summary):
    crowns = run("detecttrees", INPUT=chm, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]
    layer = QgsVectorLayer(str(stands))
    project.addMapLayers([crowns, layer])
    both = summary(layer, crowns)
    assert both["detected"].sum() == crowns.featureCount()
    layer.selectByIds([2])
    selected = summary(QgsProcessingFeatureSourceDefinition(layer.id(), selectedFeaturesOnly=True))
    assert (selected["name"].tolist(), selected["detected"][0]) == (["east"], both["detected"][1])
    layer.setSubsetString("name = 'west'")
    assert summary(layer)["name"].tolist() == ["west"]
    layer.setSubsetString("")
    layer.startEditing()
    layer.changeAttributeValue(1, layer.fields().lookupField("name"), "renamed")
    added = QgsFeature(layer.fields())
    added.setGeometry(layer.getFeature(2).geometry())
    layer.addFeature(added)
    # A path stands for the layer that shows it, as everywhere in Processing.
    for given in (layer, str(stands)):
        assert set(summary(given)["name"]) == {"renamed", "east", None}
    layer.rollBack()


def test_a_crs_assigned_in_the_project_counts(project, run, tmp_path):
    layer = QgsRasterLayer(str(write_raster(tmp_path / "bare.tif", cone_forest(), crs=None)))
    layer.setCrs(QgsCoordinateReferenceSystem("EPSG:25832"))
    assert run("detecttrees", INPUT=layer, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"].crs().authid() == "EPSG:25832"


@pytest.mark.parametrize("crs", [2227, "+proj=tmerc +lon_0=-120.25 +x_0=1800000 +datum=NAD83 +units=us-ft"])
def test_a_temporary_layer_keeps_its_crs_when_its_thread_has_ended(project, run, tmp_path, crs):
    feet = (6e6, 0.5 / 0.3048, 0, 2e6, 0, -0.5 / 0.3048)
    heights = write_raster(tmp_path / "feet.tif", cone_forest(), crs=crs, transform=feet, UnitType="metre")
    crowns = run_and_load(project, "detecttrees", ["OUTPUT"], INPUT=heights)["Crowns"]
    # This ends the idle threads, as half a minute of rest does.
    QThreadPool.globalInstance().waitForDone()
    results = run("summarizestands", INPUT=crowns, OUTPUT=tmp_path / "sums.gpkg")
    assert "no CRS" not in results["log"]
    assert results["AREA_HA"] == pytest.approx(0.64, rel=0.01)
    assert crowns.crs().toWkt()


@pytest.mark.parametrize(("scale", "void"), [(1, 77.7), (0.01, 7770)])
def test_additional_nodata_counts(run, tmp_path, scale, void):
    def inventory(given):
        results = run("forestinventory", INPUT=given, OUTPUT=tmp_path / "crowns.gpkg")
        return results["AREA_HA"], results["TREE_COUNT"], results["AGB_T_HA"]

    stored = (cone_forest() / scale).astype(np.float32 if scale == 1 else np.int16)
    stored[:, 80:] = void
    declared = inventory(write_raster(tmp_path / "declared.tif", stored, nodata=void, Scale=scale))
    layer = QgsRasterLayer(str(write_raster(tmp_path / "plain.tif", stored, Scale=scale)))
    for low, high in [(77.7, 77.7), (70, np.nan)]:
        layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(low, high)])
        assert inventory(layer) == declared
    assert declared[0] == pytest.approx(0.32)


def test_a_nodata_value_that_is_switched_off_is_a_value(run, tmp_path):
    values = np.full((3, 40, 40), 90, np.uint8)
    values[:, 10:20, 10:20] = 50
    layer = QgsRasterLayer(str(write_raster(tmp_path / "photo.tif", values, nodata=50)))
    for is_used in (True, False):
        for band in (1, 2, 3):
            layer.dataProvider().setUseSourceNoDataValue(band, is_used)
        index = gdal.Open(run("vegetationindex", INPUT=layer, OUTPUT=tmp_path / "index.tif")["OUTPUT"])
        assert (index.ReadAsArray()[15, 15] < -1e30) == is_used


def test_a_raster_is_opened_with_its_options(run, tmp_path):
    path = write_raster(tmp_path / "chm.tif", cone_forest())
    path.with_suffix(".tfw").write_text(f"0.5\n0\n0\n-0.5\n{WEST + 1000}\n{NORTH}\n")
    source = f"{path}|option:GEOREF_SOURCES=WORLDFILE,INTERNAL"
    assert (
        read_layer(run("detecttrees", INPUT=source, OUTPUT=tmp_path / "c.gpkg")["OUTPUT"])["x"].min()
        > WEST + 999
    )
    with pytest.raises(QgsProcessingException, match="also an input"):
        run("fillpits", INPUT=source, OUTPUT=path)


def test_one_kind_of_geometry_in_a_file_of_several(summary, stands, trees, tmp_path):
    mixed = tmp_path / "both.geojson"
    gdal.VectorTranslate(str(mixed), trees)
    content = json.loads(mixed.read_text())
    content["features"] += [
        {**crown, "geometry": {"type": "Point", "coordinates": [crown["properties"][axis] for axis in "xy"]}}
        for crown in content["features"]
    ]
    mixed.write_text(json.dumps(content))
    for kind in ("Point", "Polygon"):
        assert (
            summary(stands, f"{mixed}|geometrytype={kind}")["detected"].tolist()
            == summary(stands)["detected"].tolist()
        )


def test_the_encoding_of_a_shapefile(summary, tmp_path):
    path = tmp_path / "stands.shp"
    gdal.VectorTranslate(
        str(path), str(write_layer(tmp_path / "named.gpkg", HALVES, nev=["Larche", "Zywiec"]))
    )
    table = bytearray(path.with_suffix(".dbf").read_bytes())
    table[29] = 0  # This byte names a code page.
    for plain, accented in [(b"nev", "név"), (b"Larche", "Lärche"), (b"Zywiec", "Żywiec")]:
        table = table.replace(plain, accented.encode("cp1250"))
    path.with_suffix(".dbf").write_bytes(table)
    guessed = summary(path)
    assert guessed["név"][0] == "Lärche"
    assert "choose its encoding" in guessed["log"]
    layer = QgsVectorLayer(str(path))
    layer.setProviderEncoding("windows-1250")
    known = summary(layer)
    assert known["név"].tolist() == ["Lärche", "Żywiec"]
    assert "choose its encoding" not in known["log"]


@pytest.mark.parametrize("selected", [False, True])
def test_the_encoding_and_selection_of_a_sheet_whose_positions_are_columns(
    project, run, trees, tmp_path, selected
):
    path = tmp_path / "plots.csv"
    path.write_text(f"name;x;y\nŻywiec;{WEST + 20};{NORTH - 20}\nŁódź;{WEST + 50};{NORTH - 50}\n", "cp1250")
    layer = project.addMapLayer(QgsVectorLayer(str(path)))
    layer.setProviderEncoding("windows-1250")
    layer.selectByIds([2])
    plots = QgsProcessingFeatureSourceDefinition(layer.id(), selected)
    sums = read_layer(
        run("summarizestands", INPUT=trees, STANDS=plots, PLOT_RADIUS=15, OUTPUT=tmp_path / "s.gpkg")[
            "OUTPUT"
        ]
    )
    assert sums["name"].tolist() == ["Żywiec", "Łódź"][selected:]
    assert sums["detected"].all()


def test_a_zipped_shapefile_and_a_layer_given_by_its_number(run, summary, stands, trees, tmp_path):
    gdal.VectorTranslate(str(tmp_path / "parts"), str(stands), format="ESRI Shapefile")
    with zipfile.ZipFile(archive := tmp_path / "stands.zip", "w") as files:
        for file in (tmp_path / "parts").iterdir():
            files.write(file, file.name)
    other = write_layer(tmp_path / "other.gpkg", HALVES[:1], name=["other"])
    gdal.VectorTranslate(str(stands), str(other), accessMode="update", layerName="second")
    for given in (
        archive,
        QgsVectorLayer(str(archive)),
        f"/vsizip/{archive}/layer.shp",
        f"{stands}|layerid=0",
    ):
        assert summary(given)["name"].tolist() == ["west", "east"]
    assert summary(f"{stands}|layerid=1")["name"].tolist() == ["other"]


def test_stands_keep_their_row_numbers(project, run, summary, stands, trees, tmp_path):
    package = gdal.OpenEx(str(stands), gdal.OF_UPDATE)
    package.ExecuteSQL("UPDATE layer SET fid = 2 + 5 * fid")
    del package
    layer = project.addMapLayer(QgsVectorLayer(f"{stands}|layername=layer"))
    layer.selectAll()
    for given in (layer.source(), QgsProcessingFeatureSourceDefinition(layer.id(), True)):
        assert summary(given, name="sums.shp")["fid"].tolist() == [7, 12]
        for output in (tmp_path / "sums.gpkg", f"{tmp_path}/all.gpkg|layername=sums", "TEMPORARY_OUTPUT"):
            sums = run("summarizestands", INPUT=trees, STANDS=given, OUTPUT=output)["OUTPUT"]
            sums = QgsVectorLayer(sums) if isinstance(sums, str) else sums
            assert sums.fields().names()[:2] == ["fid", "name"]
            assert [feature["fid"] for feature in sums.getFeatures()] == [7, 12]
    assert "fid" not in read_layer(run("estimatebiomass", INPUT=trees, OUTPUT=tmp_path / "b.shp")["OUTPUT"])


@pytest.mark.parametrize("value", ["nan", float("nan"), "inf"])
@pytest.mark.parametrize("name", ["TILE_SIZE", "MIN_DBH"])
def test_a_number_that_is_none_is_refused(run, provider, trees, tmp_path, name, value):
    with pytest.raises(QgsProcessingException, match=f"{name} .* must be a number from"):
        run("summarizestands", INPUT=trees, OUTPUT=tmp_path / "sums.gpkg", **{name: value})


def test_so_is_one_that_a_model_works_out(run, trees, tmp_path):
    with pytest.raises(QgsProcessingException, match=r"MIN_DBH .* must be a number from"):
        run(
            "summarizestands",
            INPUT=trees,
            OUTPUT=tmp_path / "s.gpkg",
            MIN_DBH=QgsProperty.fromValue(float("nan")),
        )
