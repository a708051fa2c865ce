"""Outputs appear whole or not at all, in any format and place."""

import os
import resource
import signal
import sqlite3
from contextlib import nullcontext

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
from crownwise.core.geometry.crs import same_crs
from crownwise.core.geometry.shapes import Shapes
from crownwise.core.geometry.wkb import to_wkb
from crownwise.core.io.formats import VECTOR_ENDINGS, formats_for, with_schema
from crownwise.core.io.layer_writing import create_layer, save_record
from crownwise.core.io.layers import open_layer
from crownwise.core.io.outputs import NewTable, Outputs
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


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "fgb", "gml", "sqlite"])
def test_formats_and_accented_paths(run, chm, tmp_path, ending):
    results = run("detecttrees", INPUT=chm, OUTPUT=tmp_path / "new folder" / f"høje træer.{ending}")
    crowns = read_layer(results["OUTPUT"])
    assert sorted(crowns["tree_id"]) == list(range(1, results["TREE_COUNT"] + 1))
    assert crowns["geometry"][0].GetSpatialReference().GetAuthorityCode(None) == str(EPSG)
    assert run("estimatebiomass", INPUT=results["OUTPUT"], OUTPUT=tmp_path / "høje.gpkg")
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


def test_moments_and_bytes_are_copied_as_the_format_wants_them(tmp_path, job):
    fields = [Field("seen", "datetime"), Field("photo", "binary")]
    columns = {"seen": ["2020/02/29 10:30:00+00", "2020/02/29 10:30:00.250+0530"], "photo": [b"\0\xff", None]}
    with create_layer(tmp_path / "t.gpkg", fields, "none", "") as writer:
        writer.write(columns, [None, None])
    stored = sqlite3.connect(tmp_path / "t.gpkg").execute("SELECT seen, photo FROM t").fetchall()
    assert stored == [("2020-02-29T10:30:00.000Z", b"\0\xff"), ("2020-02-29T10:30:00.250+05:30", None)]
    again = open_layer(tmp_path / "t.gpkg", job)
    assert (again.fields, again.read().columns) == (fields, columns)


@pytest.mark.skipif(
    not hasattr(sqlite3.Connection, "setconfig"), reason="this Python cannot set SQLite's modes"
)
def test_the_index_is_written_in_sqlites_defensive_mode(tmp_path, monkeypatch):
    def defensive(*arguments, connect=sqlite3.connect, **options):
        db = connect(*arguments, **options)
        db.setconfig(sqlite3.SQLITE_DBCONFIG_DEFENSIVE)
        return db

    monkeypatch.setattr(sqlite3, "connect", defensive)
    test_a_geopackage_is_indexed_and_can_be_edited(tmp_path, 400)


@pytest.mark.parametrize("ending", VECTOR_ENDINGS)
@pytest.mark.parametrize("shapes", [[], [None], [*to_wkb(Shapes.points([5e5], [5e6])), None]])
def test_every_format_takes_no_rows_and_rows_with_no_shape(tmp_path, ending, shapes):
    if not formats_for(path := tmp_path / f"høje.{ending}"):
        pytest.skip("this GDAL lacks the format")
    is_refused = ending == "fgb" and None in shapes
    with pytest.raises(CrownwiseError, match="no shape") if is_refused else nullcontext():
        with create_layer(path, [Field("n", "integer")], "point", reference(EPSG).ExportToWkt()) as writer:
            writer.write({"n": range(len(shapes))}, shapes)
        assert len(read_layer(path)["geometry"]) == len(shapes) if shapes else path.exists()


def test_a_table_joins_a_geopackage_that_numbers_its_crs_otherwise(tmp_path, job):
    here, there = (f"+proj=tmerc +lon_0={meridian} +ellps=GRS80" for meridian in (10.5, 20.5))
    package = write_layer(tmp_path / "estate.gpkg", [box(0, 0, 1, 1)], crs=there)
    rows = write_layer(tmp_path / "rows.gpkg", [box(0, 0, 2, 2), box(5, 5, 6, 6)], crs=here, n=[1, 2])
    for record in ("first", "second"):
        save_record(rows, record)
        with Outputs() as outputs:
            outputs.table(NewTable(package, 'Træer "1"', rows, "shape"))
    for name, crs, count in [("layer", there, 1), ('Træer "1"', here, 2)]:
        layer = open_layer(package, job, layer=name)
        assert (layer.count, same_crs(layer.crs, reference(crs).ExportToWkt())) == (count, True)
    assert layer.record == "second"
    db = sqlite3.connect(package)
    assert db.execute("SELECT count(*) FROM gpkg_metadata").fetchone() == (1,)
    assert db.execute("PRAGMA foreign_key_check").fetchall() == []
    (srs,) = db.execute("SELECT srs_id FROM gpkg_geometry_columns WHERE column_name = 'shape'").fetchone()
    assert db.execute('SELECT shape FROM "Træer ""1"""').fetchone()[0][4:8] == srs.to_bytes(4, "little")
    dataset = ogr.Open(str(package))
    with_schema(dataset.GetLayer(1)).SetSpatialFilterRect(4, 4, 9, 9)
    assert [feature["n"] for feature in dataset.GetLayer(1)] == [2]


def test_a_rewritten_cloud_loses_the_copy_that_qgis_would_show_but_not_an_older_original(tmp_path):
    for age, name in enumerate(["a.copc.laz", "a.laz", "b.laz", "b.copc.laz"]):
        (tmp_path / name).write_text("old")
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    with Outputs() as outputs:
        folder = outputs.folder(tmp_path)
        for name in ("a.laz", "b.laz"):
            (folder / name).write_text("new")
    assert names_in(tmp_path) == ["a.laz", "b.copc.laz", "b.laz"]


def test_results_are_not_made_in_a_private_folder(tmp_path):
    (tmp_path / "plain").mkdir()
    with Outputs() as outputs:
        staged = outputs.file(tmp_path / "a.txt")
        assert {folder.stat().st_mode for folder in staged.parents[:2]} == {
            (tmp_path / "plain").stat().st_mode
        }
