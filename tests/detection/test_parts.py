"""EXTENT, EXCLUDE, MASK and ONLY_STANDS make one mapped area, which has the trees that the whole gives it."""

import numpy as np
import pytest
from osgeo import ogr, osr
from points_support import SOUTH, joined, scanned_forest, subset, write_cloud
from simulation_support import canopy_heights, photo_bands
from support import (
    EPSG,
    NORTH,
    WEST,
    box,
    cone_forest,
    read_layer,
    read_raster,
    reference,
    write_layer,
    write_raster,
)

from crownwise import api
from crownwise.algorithms.framework.algorithm import Algorithm
from crownwise.core.clouds.parts import CROWNS_REACH_M
from crownwise.core.data.trees import Trees
from crownwise.core.detectors.mapping import map_trees
from crownwise.core.detectors.registry import DETECTORS
from crownwise.core.filters.maxima import RIM_REACH
from crownwise.core.io.parts import Extent, Part
from crownwise.core.io.points.files import PointFile
from crownwise.core.io.points.survey import open_survey
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source, detection_source
from crownwise.core.runtime.job import Job
from crownwise.core.simulation.growing import simulate_stand

# Of 120 m square. The part cuts through cells and crowns.
HEIGHTS = cone_forest(240, 200)
PART = (WEST + 20.1, NORTH - 80.3, WEST + 70.1, NORTH - 30.3)
QUICK = {"template_matching": {"max_radius": 3.0, "renderer": "opaque", "library_samples": 4}}
UNTRAINED = [
    (name, kind)
    for name, each in DETECTORS.items()
    for kind in each.kinds
    if name != "learned" and kind != "points"
]


@pytest.fixture
def chm(tmp_path):
    return write_raster(tmp_path / "chm.tif", HEIGHTS)


def inside(trees, bounds):
    return (
        (trees["x"] >= bounds[0])
        & (trees["x"] < bounds[2])
        & (trees["y"] >= bounds[1])
        & (trees["y"] < bounds[3])
    )


def assert_same_trees(part, whole, chosen, metres=0.0):
    assert 0 < chosen.sum() < len(chosen)
    for name in ("x", "y", "height_m", "crown_m2", "edge"):
        np.testing.assert_allclose(part[name], whole[name][chosen], rtol=0, atol=metres)


def in_degrees(wkt):
    shape = ogr.CreateGeometryFromWkt(wkt)
    shape.Transform(osr.CoordinateTransformation(reference(EPSG), reference(4326)))
    return shape


def as_text(bounds):
    return "{0},{2},{1},{3}".format(*bounds)


@pytest.mark.parametrize(("name", "kind"), UNTRAINED)
def test_every_detector_gives_a_part_the_trees_of_the_whole(tmp_path, job, name, kind):
    stand = simulate_stand("touching", size=90, seed=3)
    bands = photo_bands(stand, cell=0.5)
    values, names = (np.array(list(bands.values())), tuple(bands))
    if kind == "chm":
        values, names = canopy_heights(stand, 0.5), ()
    raster = open_raster(write_raster(tmp_path / "in.tif", values, names=names), kind, job)
    settings = {"max_diameter": 10.0} if name == "regeneration" else QUICK.get(name, {})
    bounds, found = (WEST + 5.1, NORTH - 30.3, WEST + 30.1, NORTH - 5.3), []
    for part in (Part(), Part(Extent(bounds))):
        source = detection_source(raster, None, None, job, part)
        method = DETECTORS[name].method(kind, settings).adapted(source, job)
        found.append(Trees.join(list(map_trees(source, method, job))))
    assert_same_trees(found[1], found[0], inside(found[0], bounds))


def test_a_mask_of_the_ground_cuts_no_crown(chm):
    mask = np.zeros(HEIGHTS.shape, np.uint8)
    mask[:, :100] = 1
    whole = api.find_trees(chm)
    part = api.find_trees(chm, mask=write_raster(chm.with_name("mask.tif"), mask))
    assert_same_trees(part, whole, whole["x"] < WEST + 50)


def test_tiles_outside_the_part_are_not_read(chm, monkeypatch):
    read, scene = [], Source.scene
    monkeypatch.setattr(Source, "scene", lambda self, window: read.append(window) or scene(self, window))
    source = detection_source(
        open_raster(chm, "chm", Job()), None, None, Job(), Part(Extent((WEST, NORTH - 15, WEST + 15, NORTH)))
    )
    list(map_trees(source, DETECTORS["local_maxima"].method("chm"), Job(tile_size=32)))
    assert len(read) == 1


def test_all_limits_make_one_area_that_the_crowns_remember(run, chm, tmp_path):
    house, mask = (WEST + 30.2, NORTH - 60.2, WEST + 40.2, NORTH - 45.2), np.ones(HEIGHTS.shape, np.uint8)
    mask[:, 120:] = 0
    stand = (WEST, NORTH - 70.3, WEST + 100, NORTH)
    stands = write_layer(tmp_path / "stands.gpkg", [box(*stand)])
    crowns = tmp_path / "crowns.gpkg"
    found = run(
        "forestinventory",
        INPUT=chm,
        EXTENT=as_text(PART),
        EXCLUDE=write_layer(tmp_path / "houses.gpkg", [box(*house)]),
        MASK=write_raster(tmp_path / "mask.tif", mask),
        STANDS=stands,
        ONLY_STANDS=True,
        OUTPUT=crowns,
        REPORT=tmp_path / "report.html",
    )
    whole = api.find_trees(chm)
    chosen = inside(whole, PART) & inside(whole, stand) & ~inside(whole, house) & (whole["x"] < WEST + 60)
    assert_same_trees(read_layer(crowns), whole, chosen)
    assert found["AREA_HA"] == pytest.approx((39.9 * 40 - 150) / 1e4, rel=0.01)
    assert "houses.gpkg" in (tmp_path / "report.html").read_text()
    for given in ({"stands": stands}, {"stands": stands, "chm": chm}, {}, {"grid_size": 20}):
        totals = api.summarize_stands(crowns, **given)
        assert totals["detected"] == chosen.sum()
        assert totals["agb_t_ha"] == pytest.approx(found["AGB_T_HA"], rel=1e-6 if "stands" in given else 0.02)


def test_only_stands_changes_no_figure_of_small_plots(chm, tmp_path):
    centres = [f"POINT({WEST + 25.3 + 30 * i} {NORTH - 40.7})" for i in range(3)]
    given = {"stands": write_layer(tmp_path / "plots.gpkg", centres), "plot_radius": 9}
    whole, part = (
        api.inventory(chm, tmp_path / "c.gpkg", only_stands=only, **given) for only in (False, True)
    )
    for name in ("data_ha", "detected", "agb_t_ha", "cover_pct"):
        assert part[name] == pytest.approx(whole[name])
    assert len(read_layer(tmp_path / "c.gpkg")["x"]) == part["detected"]
    assert api.summarize_stands(tmp_path / "c.gpkg")["data_ha"] == pytest.approx(part["data_ha"])


def test_summing_an_extent_agrees_with_mapping_it(chm, tmp_path):
    part = api.inventory(chm, tmp_path / "part.gpkg", extent=PART)
    api.inventory(chm, tmp_path / "whole.gpkg")
    summed = api.summarize_stands(tmp_path / "whole.gpkg", extent=PART)
    assert part["data_ha"] == pytest.approx(0.25) == summed["data_ha"]
    assert summed["agb_t_ha"] == pytest.approx(part["agb_t_ha"])


def test_many_and_invalid_polygons_in_another_crs(chm, tmp_path):
    sheds = [(WEST + 2 * i + 0.1, NORTH - 2 * j - 1.1) for i in range(30) for j in range(60)]
    shapes = [box(x, y, x + 1, y + 1) for x, y in sheds]
    x, y = WEST + 70.1, NORTH - 100.2
    bow_tie = f"POLYGON(({x} {y},{x + 40} {y + 20},{x + 40} {y},{x} {y + 20},{x} {y}))"
    a, b = (x, y + 40, x + 30, y + 70), (x + 10, y + 50, x + 40, y + 80)
    overlapping = f"MULTIPOLYGON({box(*a)[7:]},{box(*b)[7:]})"
    moved = [
        ogr.ForceToMultiPolygon(in_degrees(wkt)).ExportToWkt() for wkt in [*shapes, bow_tie, overlapping]
    ]
    layer = write_layer(tmp_path / "built.gpkg", moved, crs=4326)
    totals = api.inventory(chm, tmp_path / "c.gpkg", exclude=layer)
    assert totals["data_ha"] == pytest.approx((120**2 - 1800 - 400 - 1400) / 1e4, rel=1e-4)
    whole = api.find_trees(chm)
    built = (
        inside(whole, a)
        | inside(whole, b)
        | np.any([inside(whole, (p, q, p + 1, q + 1)) for p, q in sheds], 0)
    )
    built |= (abs(whole["y"] - y - 10) < abs(whole["x"] - x - 20) / 2) & (abs(whole["x"] - x - 20) < 20)
    assert_same_trees(read_layer(tmp_path / "c.gpkg"), whole, ~built)


def test_an_extent_in_another_crs(run, chm, tmp_path):
    west, east, south, north = in_degrees(box(*PART)).GetEnvelope()
    found = run(
        "forestinventory",
        INPUT=chm,
        EXTENT=f"{west},{east},{south},{north} [EPSG:4326]",
        OUTPUT=tmp_path / "c.gpkg",
    )
    assert found["AREA_HA"] == pytest.approx(0.25, rel=0.001)


def test_limits_that_miss_the_input_are_named(chm, tmp_path, job):
    far = write_layer(tmp_path / "far.gpkg", [box(0, 0, 10, 10)])
    everything = write_layer(tmp_path / "all.gpkg", [box(WEST - 1, NORTH - 200, WEST + 200, NORTH + 1)])
    for given, words in [
        ({"extent": (0, 0, 10, 10)}, "EXTENT does not overlap chm.tif"),
        ({"extent": (10, 0, 0, 10)}, "EXTENT has no area"),
        ({"stands": far, "only_stands": True}, "ONLY_STANDS leaves nothing"),
        ({"exclude": write_layer(tmp_path / "masts.gpkg", ["POINT(0 0)"])}, "EXCLUDE needs polygons"),
        ({"exclude": everything}, "no data on the ground that is left"),
        ({"max_height": 1}, "must be above the lowest tree"),
        ({"options": api.RasterOptions(crs="EPSG:0")}, "CRS cannot be"),
    ]:
        with pytest.raises(api.CrownwiseError, match=words):
            api.inventory(chm, tmp_path / "c.gpkg", **given)
    api.inventory(chm, tmp_path / "c.gpkg", exclude=far, only_stands=True, job=job)
    assert "EXCLUDE leaves nothing out" in job.feedback.text
    assert "no use for ONLY_STANDS" in job.feedback.text


@pytest.mark.parametrize("declared", [None, 4326, 2263])
def test_crs_replaces_a_missing_or_wrong_one(run, chm, tmp_path, declared):
    broken = write_raster(tmp_path / "broken.tif", HEIGHTS, crs=declared)
    mask = write_raster(tmp_path / "mask.tif", np.ones(HEIGHTS.shape, np.uint8), crs=declared)
    found = run("detecttrees", INPUT=broken, MASK=mask, CRS=f"EPSG:{EPSG}", OUTPUT=tmp_path / "c.gpkg")
    np.testing.assert_array_equal(read_layer(found["OUTPUT"])["height_m"], api.find_trees(chm)["height_m"])
    assert "Warning" not in found["log"]


def test_rasters_are_cut_to_the_extent(run, chm, tmp_path):
    photo = write_raster(
        tmp_path / "photo.tif", np.array([HEIGHTS + 60, 4 * HEIGHTS + 60, HEIGHTS + 40], np.uint8)
    )
    surface = write_raster(tmp_path / "dsm.tif", HEIGHTS + 300)
    terrain = write_raster(tmp_path / "dtm.tif", 0 * HEIGHTS + 300)
    for algorithm, given in [
        ("fillpits", {"INPUT": chm}),
        ("vegetationindex", {"INPUT": photo}),
        ("treemask", {"INPUT": photo}),
        ("normalizesurface", {"INPUT": surface, "DTM": terrain}),
        ("normalizesurface", {"INPUT": surface}),
    ]:
        whole, part = (
            read_raster(run(algorithm, OUTPUT=tmp_path / "out.tif", EXTENT=extent, **given)["OUTPUT"])
            for extent in (None, as_text(PART))
        )
        np.testing.assert_array_equal(part, whole[60:161, 40:141], algorithm)


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    """A strip of 300 by 40 m, in three files that have no CRS."""
    folder, (cloud, _) = tmp_path_factory.mktemp("tiles"), scanned_forest(300, 8)
    for number in range(3):
        own = ((cloud["x"] - WEST) // 100 == number) & (cloud["y"] < SOUTH + 40)
        write_cloud(folder / f"{number}.laz", **subset(cloud, own), crs=None)
    return folder


CORNER = (WEST + 10, SOUTH + 10, WEST + 50, SOUTH + 30)


@pytest.mark.parametrize("algorithm", ["forestinventory", "layerstacking"])
def test_a_part_of_a_cloud_decodes_no_far_file(run, tiles, tmp_path, monkeypatch, algorithm):
    given = {"FOLDER": tiles, "CRS": f"EPSG:{EPSG}", "OUTPUT": tmp_path / "c.gpkg"}
    whole = read_layer(run(algorithm, **given)["OUTPUT"])
    names, read = set(), PointFile.read

    def recorded(file, points, *rest):
        if len(points) > 100:  # Opening a file tries a few points against its header.
            names.add(file.name)
        return read(file, points, *rest)

    monkeypatch.setattr(PointFile, "read", recorded)
    found = run(algorithm, EXTENT=as_text(CORNER), **given)
    assert "2.laz" not in names
    assert "no CRS" not in found["log"]
    # The density of the points, which shapes the canopy a little, is that of the part.
    assert_same_trees(read_layer(found["OUTPUT"]), whole, inside(whole, CORNER), 0.3)
    assert api.summarize_stands(found["OUTPUT"])["data_ha"] == pytest.approx(0.08)


def test_a_part_of_an_uneven_cloud_has_exactly_the_trees_of_the_whole(tmp_path):
    cloud = scanned_forest(300, 6)[0]
    is_thinned = (cloud["x"] > WEST + 220) & (np.arange(len(cloud["x"])) % 4 > 0)
    cloud = subset(cloud, (cloud["y"] < SOUTH + 40) & ~is_thinned)
    # Noise moves the file's corner away from that of the points that count.
    path = write_cloud(tmp_path / "a.laz", **joined(cloud, WEST - 3.3, SOUTH + 42.7, 400, 7))
    api.inventory(path, tmp_path / "whole.gpkg")
    whole = read_layer(tmp_path / "whole.gpkg")
    for bounds in (CORNER, (WEST + 250, SOUTH + 10, WEST + 290, SOUTH + 30)):
        api.inventory(path, tmp_path / "part.gpkg", extent=bounds)
        assert_same_trees(read_layer(tmp_path / "part.gpkg"), whole, inside(whole, bounds))


def test_a_part_of_a_cloud_has_the_margin_that_the_default_detector_needs():
    assert DETECTORS["height_network"].method("chm").margin(0.5) + 0.5 * RIM_REACH <= CROWNS_REACH_M


def test_clouds_are_cut_to_the_extent_and_keep_the_given_crs(run, tiles, tmp_path, job):
    given = {"FOLDER": tiles, "CRS": f"EPSG:{EPSG}", "EXTENT": as_text(CORNER)}
    assert read_raster(run("canopyheightmodel", OUTPUT=tmp_path / "chm.tif", **given)["OUTPUT"]).shape == (
        40,
        80,
    )
    survey = open_survey(run("normalizepoints", OUTPUT=tmp_path / "heights", **given)["OUTPUT"], job)
    assert len(survey.files) == 1
    assert reference(survey.frame.crs).IsSame(reference(EPSG))
    np.testing.assert_allclose(survey.bounds, CORNER, atol=0.1, rtol=0)


def test_only_the_crowns_within_the_extent_are_measured(run, chm, tmp_path):
    photo = write_raster(
        tmp_path / "photo.tif", np.array([HEIGHTS + 60, 4 * HEIGHTS + 60, HEIGHTS + 40], np.uint8)
    )
    api.detect_trees(chm, tmp_path / "c.gpkg")
    found = run(
        "treemetrics",
        INPUT=tmp_path / "c.gpkg",
        PHOTO=photo,
        EXTENT=as_text(PART),
        OUTPUT=tmp_path / "m.gpkg",
    )
    whole = read_layer(tmp_path / "c.gpkg")
    assert_same_trees(read_layer(found["OUTPUT"]), whole, inside(whole, PART))


def test_whatever_reads_a_survey_takes_extent_and_crs(provider):
    for algorithm in provider.algorithms():
        inputs = {each.name(): each.type() for each in algorithm.parameterDefinitions()}
        if isinstance(algorithm, Algorithm) and ("raster" in inputs.values() or "POINTS" in inputs):
            assert "CRS" in inputs, algorithm.name()
            assert "EXTENT" in inputs or algorithm.name() == "estimatebiomass", algorithm.name()
