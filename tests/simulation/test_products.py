from dataclasses import replace

import laspy
import numpy as np
import pytest
from qgis.core import QgsProcessingException
from simulation_support import canopy_heights, photo_bands, point_cloud
from support import read_layer, read_raster

from crownwise.core.io.raster_opening import open_raster
from crownwise.core.simulation import canopy
from crownwise.core.simulation.canopy import cell_centres, top_is_visible
from crownwise.core.simulation.growing import simulate_stand
from crownwise.core.simulation.scenarios import Sun
from crownwise.core.simulation.stand import NORTH, WEST

STAND = simulate_stand(size=40)


def test_the_heights_reach_each_visible_top():
    rows, cols = np.floor(STAND.grid(0.5).locate(STAND.x, STAND.y)).astype(int)
    errors = (canopy_heights(STAND)[rows, cols] - STAND.height_m)[top_is_visible(STAND)]
    assert np.percentile(abs(errors), 90) < 0.4


def test_the_cloud_has_ground_ordered_returns_and_echoes_inside_crowns():
    cloud = point_cloud(STAND)
    height, ground = cloud.z - STAND.ground(cloud.x, cloud.y), cloud.classification == 2
    assert np.count_nonzero(cloud.return_number == 1) / 40**2 == pytest.approx(12, rel=0.02)
    assert abs(height[ground]).max() < 0.15
    assert np.ptp(cloud.z[ground]) > 4
    assert np.array_equal(cloud.return_number[ground], cloud.number_of_returns[ground])
    assert np.mean(np.diff(cloud.z)[cloud.return_number[1:] > 1] < 0) > 0.999
    assert np.mean(cloud.return_number[~ground] > 1) > 0.2
    conifer = STAND.group[cloud.tree[~ground]] == "conifer"
    assert cloud.intensity[~ground][conifer].mean() < 0.8 * cloud.intensity[~ground][~conifer].mean()


def test_a_matched_cloud_is_one_unclassified_surface():
    cloud = point_cloud(STAND, surface_only=True)
    rows, cols = np.floor(STAND.grid(0.5).locate(cloud.x, cloud.y)).astype(int)
    above_canopy = cloud.z - STAND.ground(cloud.x, cloud.y) - canopy_heights(STAND)[rows, cols]
    assert set(cloud.classification) == set(cloud.number_of_returns) == {1}
    assert abs(np.median(above_canopy)) < 0.7


@pytest.mark.parametrize("azimuth", [20, 100, 150, 235, 300])
def test_a_shadow_falls_away_from_the_sun_and_across_blocks(azimuth, monkeypatch):
    monkeypatch.setattr(canopy, "_BLOCK", 50)
    stand = simulate_stand("separate", 60)
    middle, lone = np.array([WEST + 30, NORTH - 30]), np.arange(len(stand)) == 0
    x, y = np.where(lone, middle[:, None], 0)
    stand = replace(stand, x=x, y=y, height_m=np.full(len(stand), 20.0), crown_d_m=np.full(len(stand), 5.0))
    noon, lit = (photo_bands(stand, 0.5, Sun(azimuth, elevation))["red"] for elevation in (90, 45))
    east, north = (np.array(cell_centres(stand.grid(0.5)))[:, lit < 0.6 * noon].T - middle).T
    assert np.degrees(np.arctan2(-east.mean(), -north.mean())) % 360 == pytest.approx(azimuth, abs=4)
    assert np.hypot(east, north).max() == pytest.approx(20, abs=2)


def test_the_algorithm_writes_what_the_library_makes(run, job, tmp_path):
    names = {"OUTPUT": "a.laz", "CHM": "chm.tif", "PHOTO": "photo.tif", "TREES": "t.gpkg", "PLOTS": "p.gpkg"}
    out = run(
        "simulatestand", SIZE=40, SUN_AZIMUTH=200, **{key: tmp_path / name for key, name in names.items()}
    )
    assert np.array_equal(read_raster(out["CHM"]), canopy_heights(STAND))
    photo = open_raster(out["PHOTO"], "auto", job)
    assert photo.bands == ("red", "green", "blue", "nir")
    bands = list(photo_bands(STAND, sun=Sun(200)).values())
    assert np.allclose(photo.read(photo.grid.extent).values, bands, atol=1e-6)
    points, cloud = laspy.read(out["OUTPUT"]), point_cloud(STAND)
    assert np.allclose(points.z, cloud.z, atol=0.001, rtol=0)
    assert np.array_equal(points.classification, cloud.classification)
    trees, plots = read_layer(out["TREES"]), read_layer(out["PLOTS"])
    assert len(trees["species"]) == len(STAND)
    assert plots["count"].tolist() == [np.count_nonzero(trees["plot"] == 1)]
    hectares = plots["geometry"][0].GetArea() / 1e4
    assert plots["agb_t_ha"][0] == pytest.approx(
        trees["agb_kg"][trees["plot"] == 1].sum() / 1000 / hectares, rel=1e-4
    )


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({}, "Nothing is to be written"),
        ({"PHOTO": "TEMPORARY_OUTPUT", "PHOTO_CELL": 0.02, "SIZE": 500}, "25,000 cells"),
        ({"PHOTO": "TEMPORARY_OUTPUT", "PHOTO_CELL": 0.02, "SUN_ELEVATION": 10}, "Shadows would be"),
    ],
)
def test_impossible_requests_are_refused(run, parameters, message):
    with pytest.raises(QgsProcessingException, match=message):
        run("simulatestand", **{"SIZE": 30, **parameters})
