"""Aligning a simulated surface-only cloud to the laser scan of the same stand."""

import numpy as np
import pytest
from points_support import laspy, write_cloud
from qgis.core import QgsProcessingException
from scipy.spatial import cKDTree
from simulation_support import point_cloud
from stacking_support import write_scan
from support import WEST

from crownwise.core.clouds.alignment.icp import Similarity, blend
from crownwise.core.simulation.growing import simulate_stand


@pytest.fixture(scope="module")
def stand():
    return simulate_stand("mixed", size=80, seed=4)


@pytest.fixture(scope="module")
def lidar(stand, tmp_path_factory):
    return write_scan(tmp_path_factory.mktemp("lidar") / "lidar.laz", stand, 8)


@pytest.fixture(scope="module")
def surface(stand):
    return np.column_stack(point_cloud(stand, 12, surface_only=True)[:3])


@pytest.fixture
def align(run, lidar, tmp_path):
    def align(points, reference=lidar, **parameters):
        drone = write_cloud(tmp_path / "drone.laz", *points.T, intensity=np.arange(len(points)) % 1000)
        results = run("alignpoints", POINTS=drone, REFERENCE=reference, OUTPUT=tmp_path / "out", **parameters)
        moved = laspy.read(tmp_path / "out/drone.laz")
        assert np.array_equal(moved.intensity, np.arange(len(points)) % 1000)
        return np.column_stack([moved.x, moved.y, moved.z]), results

    return align


def displaced(points, shift, degrees=0.5, scale=1.005):
    cos, sin, middle = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), points.mean(axis=0)
    return scale * (points - middle) @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) + middle + shift


def error(a, b):
    return np.sqrt(np.mean(np.sum((a - b) ** 2, axis=1)))


def test_only_the_points_within_the_extent_are_aligned(run, lidar, surface, tmp_path):
    points, north = displaced(surface, (1.2, -1.2, 1.06)), surface[:, 1].max()
    drone, extent = (
        write_cloud(tmp_path / "drone.laz", *points.T),
        f"{WEST - 9},{WEST + 50},{north - 99},{north + 9}",
    )
    run("alignpoints", POINTS=drone, REFERENCE=lidar, EXTENT=extent, OUTPUT=tmp_path / "out")
    moved = laspy.read(tmp_path / "out/drone.laz")
    assert error(moved.xyz, surface[laspy.read(drone).xyz[:, 0] < WEST + 50]) < 0.3


def test_shift_turn_and_scale_are_undone(align, stand, lidar, surface, tmp_path):
    moved, results = align(displaced(surface, (1.2, -1.2, 1.06)), REPORT=tmp_path / "report.html")
    assert error(moved, surface) < 0.2
    assert 0.02 < results["RESIDUAL"] < 0.3
    assert "Fitted 1 of 1 blocks" in results["log"]
    assert "Turn (°)" in (tmp_path / "report.html").read_text()

    def summits(points):
        near = cKDTree(points[:, :2]).query_ball_point(np.column_stack([stand.x, stand.y]), 1.0)
        return np.array([points[rows, 2].max() for rows in near])

    assert abs(np.mean(summits(moved) - summits(laspy.read(lidar).xyz))) < 0.5


def test_the_error_of_a_drones_own_positioning_is_undone(align, surface):
    moved, _ = align(displaced(surface, (11, -8, 47), degrees=-2, scale=0.98))
    assert error(moved, surface) < 0.2


def test_blocks_follow_a_drift_that_one_fit_cannot(align, surface):
    bowed = surface.copy()
    bowed[:, 2] += 1.5 * ((surface[:, 0] - WEST - 40) / 40) ** 2
    assert error(align(bowed, BLOCK_SIZE=30)[0], surface) < 0.75 * error(align(bowed)[0], surface)


def test_blocks_beyond_the_reference_are_named_and_move_with_the_rest(align, lidar, surface, tmp_path):
    scan = laspy.read(lidar)
    scan[scan.x < WEST + 35].write(str(tmp_path / "half.laz"))
    moved, results = align(displaced(surface, (1, 1, 1)), tmp_path / "half.laz", BLOCK_SIZE=40, MAX_SHIFT=3)
    assert "lie beyond the reference" in results["log"]
    assert error(moved, surface) < 0.4


def test_clouds_that_do_not_overlap_are_named(align, surface, tmp_path):
    with pytest.raises(QgsProcessingException, match=r"drone\.laz and lidar\.laz do not overlap"):
        align(surface + np.array([3000, 0, 0]))
    assert not (tmp_path / "out").exists()


def test_another_forest_is_no_match(align):
    other = np.column_stack(point_cloud(simulate_stand("mixed", size=80, seed=5), 4, surface_only=True)[:3])
    with pytest.raises(QgsProcessingException, match="No shift of up to 20 m"):
        align(other)


def test_blended_blocks_leave_no_seam():
    rng = np.random.default_rng(0)
    centres = np.mgrid[0:400:100, 0:300:100, 0:1].reshape(3, -1).T.astype(float)
    parts = [Similarity(centre, np.eye(3), rng.normal(size=3)) for centre in centres]
    line = np.linspace([-20, 10, 0], [330, 190, 0], 4000)
    assert abs(np.diff(blend(parts, line) - line, axis=0)).max() < 0.02
    assert blend(parts, centres) - centres == pytest.approx(
        np.array([part.shift for part in parts]), abs=1e-6
    )
