"""Outputs appear whole or not at all, in any format and place."""

import resource
import signal
import sqlite3

import numpy as np
import processing
import pytest
from osgeo import gdal, ogr
from qgis.core import QgsProcessingException
from support import (
    EPSG,
    QgisLog,
    box,
    cone_forest,
    read_layer,
    read_raster,
    reference,
    write_layer,
    write_raster,
)

from crownwise.core.data.fields import Field
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.geometry.wkb import to_wkb
from crownwise.core.io.layer_writing import create_layer
from crownwise.core.io.layers import open_layer
from crownwise.core.io.outputs import Outputs
from crownwise.core.runtime.errors import CrownwiseError


@pytest.fixture
def chm(tmp_path):
    return write_raster(tmp_path / "forêt d'été 1.tif", np.tile(cone_forest(), (3, 3)))


@pytest.fixture(params=["UseExceptions", "DontUseExceptions"])
def either_error_mode(request):
    before = gdal.GetUseExceptions()
    getattr(gdal, request.param)()
    yield
    (gdal.UseExceptions if before else gdal.DontUseExceptions)()


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "fgb"])
def test_formats_and_accented_paths(run, chm, tmp_path, ending):
    results = run("detecttrees", INPUT=chm, OUTPUT=tmp_path / "new folder" / f"høje træer.{ending}")
    crowns = read_layer(results["OUTPUT"])
    assert sorted(crowns["tree_id"]) == list(range(1, results["TREE_COUNT"] + 1))
    assert crowns["geometry"][0].GetSpatialReference().GetAuthorityCode(None) == str(EPSG)
    assert all(name.startswith("høje træer") for name in names_in(tmp_path / "new folder"))


def test_temporary_and_database_destinations(run, chm, tmp_path):
    package = write_layer(tmp_path / "project.gpkg", [box(0, 0, 1, 1)])
    results = run(
        "detecttrees",
        INPUT=chm,
        OUTPUT="TEMPORARY_OUTPUT",
        TOPS=f"ogr:dbname='{package}' table=\"tops\" (geom)",
    )
    assert results["OUTPUT"].featureCount() == results["TREE_COUNT"]
    assert results["OUTPUT"].fields().names()[0] == "tree_id"
    assert {layer.GetName(): len(layer) for layer in ogr.Open(str(package))} == {
        "layer": 1,
        "tops": results["TREE_COUNT"],
    }


def test_other_raster_formats(run, chm, tmp_path):
    tiff, imagine = (
        run("vegetationindex", INPUT=chm, OUTPUT=tmp_path / name)["OUTPUT"] for name in ("i.tif", "i.img")
    )
    assert gdal.Open(imagine).GetDriver().ShortName == "HFA"
    assert np.array_equal(read_raster(tiff), read_raster(imagine))


def test_an_output_may_be_neither_an_input_nor_another_output(run, chm, tmp_path):
    before = chm.read_bytes()
    (tmp_path / "link.tif").symlink_to(chm)
    gdal.BuildVRT(str(tmp_path / "mosaic.vrt"), [str(chm)]).FlushCache()
    for source, target in [(chm, chm), (chm, tmp_path / "link.tif"), (tmp_path / "mosaic.vrt", chm)]:
        with pytest.raises(QgsProcessingException, match="also an input"):
            run("vegetationindex", INPUT=source, OUTPUT=target)
    with pytest.raises(QgsProcessingException, match="Two outputs"):
        run("detecttrees", INPUT=chm, OUTPUT=tmp_path / "a.gpkg", TOPS=tmp_path / "a.gpkg")
    assert chm.read_bytes() == before


def test_a_file_in_an_output_folder_may_not_replace_an_input(tmp_path):
    (tmp_path / "a.laz").write_text("input")
    with pytest.raises(CrownwiseError, match="also an input"), Outputs([tmp_path / "a.laz"]) as outputs:
        (outputs.folder(tmp_path) / "a.laz").write_text("output")
    assert names_in(tmp_path) == ["a.laz"]
    assert (tmp_path / "a.laz").read_text() == "input"


@pytest.mark.usefixtures("either_error_mode")
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[: len(data) * 9 // 10], "could not be read"),
        (lambda data: b"not a raster", "could not be opened as a raster"),
    ],
)
def test_a_damaged_input_leaves_the_earlier_output_alone(run, chm, tmp_path, damage, message):
    chm.write_bytes(damage(chm.read_bytes()))
    (tmp_path / "crowns.gpkg").write_text("earlier")
    with pytest.raises(QgsProcessingException, match=message):
        run("detecttrees", INPUT=chm, OUTPUT=tmp_path / "crowns.gpkg", TILE_SIZE=128)
    assert names_in(tmp_path) == ["crowns.gpkg", chm.name]
    assert (tmp_path / "crowns.gpkg").read_text() == "earlier"


@pytest.mark.usefixtures("either_error_mode")
@pytest.mark.parametrize(("algorithm", "name"), [("detecttrees", "out.gpkg"), ("vegetationindex", "out.tif")])
def test_a_full_disk_leaves_nothing(run, chm, tmp_path, algorithm, name):
    run(algorithm, INPUT=chm, OUTPUT=tmp_path / name)
    room = (tmp_path / name).stat().st_size // 2
    (tmp_path / name).unlink()
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(QgsProcessingException, match="disk has room"):
            run(algorithm, INPUT=chm, OUTPUT=tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert names_in(tmp_path) == [chm.name]


def test_cancelling_leaves_nothing(run, chm, tmp_path):
    log = QgisLog()
    log.progressChanged.connect(lambda percent: percent > 30 and log.cancel())
    parameters = {"INPUT": str(chm), "OUTPUT": str(tmp_path / "c.gpkg"), "TILE_SIZE": 64}
    with pytest.raises(QgsProcessingException, match="Cancelled"):
        processing.run("crownwise:detecttrees", parameters, feedback=log)
    assert names_in(tmp_path) == [chm.name]


@pytest.mark.parametrize("count", [0, 1, 51, 52, 4000])
def test_a_geopackage_is_indexed_and_can_be_edited(tmp_path, count):
    x, y = np.random.default_rng(0).uniform(5e6, 5e6 + 1000, (2, count))
    path = tmp_path / "trees.gpkg"
    with create_layer(path, [Field("n", "integer")], "polygon", reference(EPSG).ExportToWkt()) as writer:
        for half in np.array_split(np.arange(count), 2):
            writer.write({"n": half}, to_wkb(Shapes.boxes(np.column_stack([x, y, x + 0.1, y + 0.1])[half])))
    dataset = ogr.Open(str(path), update=True)
    layer = dataset.GetLayer(0)
    assert layer.GetFeatureCount() == count
    assert layer.TestCapability(ogr.OLCFastSpatialFilter)
    layer.SetSpatialFilterRect(5e6, 5e6, 5e6 + 400, 5e6 + 700)
    assert sorted(f["n"] for f in layer) == np.flatnonzero((x < 5e6 + 400) & (y < 5e6 + 700)).tolist()
    added = ogr.Feature(layer.GetLayerDefn())
    added.SetGeometry(ogr.CreateGeometryFromWkt(box(0, 0, 1, 1)))
    layer.CreateFeature(added)
    layer.SetSpatialFilterRect(0, 0, 2, 2)
    assert [f.GetFID() for f in layer] == [count + 1]
    del layer, dataset
    assert sqlite3.connect(path).execute("SELECT rtreecheck('rtree_trees_geom')").fetchone() == ("ok",)


def test_copied_fields_keep_their_values_and_text_stays_text(tmp_path, job):
    fields = [Field("fid", "text"), Field('a "b"; --', "real"), Field("day", "date"), Field("big", "integer")]
    columns = {
        "fid": ["=1+1", None],
        'a "b"; --': [0.0, None],
        "day": ["2020/02/29", None],
        "big": [2**60 + 1, 0],
    }
    for ending in ("gpkg", "csv"):
        with create_layer(tmp_path / f"t.{ending}", fields, "point", "") as writer:
            writer.write(columns, [*to_wkb(Shapes.points([1], [2])), None])
    again = open_layer(tmp_path / "t.gpkg", job)
    assert (again.fields, again.crs, again.read().columns) == (fields, "", columns)
    assert "'=1+1" in (tmp_path / "t.csv").read_text()
