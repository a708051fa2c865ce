"""Aligning a simulated photogrammetric cloud to simulated LiDAR."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from ...core.clouds.alignment.icp import Similarity
from ...core.runtime.dependencies import require
from ...core.simulation.canopy import top_is_visible
from ...core.simulation.growing import simulate_stand
from ..harness import run, table

SIZE, SEED = 150, 11
# A shift in metres, a turn in degrees and a scale.
ERRORS = {
    "2 m, 0.5°, 0.5%": ((1.2, -1.2, 1.06), 0.5, 1.005),
    "14 m across, 47 m up, 2°, 2%": ((11, -8, 47), -2.0, 0.98),
}
HEADER = [
    "Shift, turn and scale",
    "Error before (m)",
    "Error after (m)",
    "Tree heights less LiDAR's (m)",
    "Mean absolute difference (m)",
]


def measure(work: Path) -> str:
    laspy, stand = require("laspy"), simulate_stand("mixed", size=SIZE, seed=SEED)
    lidar, surface, drone = (work / f"alignment_{name}.laz" for name in ("lidar", "surface", "drone"))
    scene = {"SCENARIO": "mixed", "SIZE": SIZE, "SEED": SEED}
    run("simulatestand", **scene, OUTPUT=lidar)
    run("simulatestand", **scene, SURFACE_ONLY="true", PULSES=25, OUTPUT=surface)
    terrain, stems = work / "alignment_dtm.tif", np.column_stack([stand.x, stand.y])[top_is_visible(stand)]
    run("canopyheightmodel", POINTS=lidar, OUTPUT=work / "alignment_chm.tif", DTM=terrain)

    def tree_heights(cloud: Path) -> np.ndarray:
        run("normalizepoints", POINTS=cloud, DTM=terrain, OUTPUT=work / "alignment_heights")
        points = laspy.read(work / "alignment_heights" / cloud.name).xyz
        return np.array(
            [points[rows, 2].max() for rows in cKDTree(points[:, :2]).query_ball_point(stems, 1.0)]
        )

    cloud, lidar_heights = laspy.read(surface), tree_heights(lidar)
    true = cloud.xyz
    rows: list[list[object]] = []
    for title, (shift, degrees, scale) in ERRORS.items():
        still = Similarity(true.mean(axis=0), np.eye(3), np.zeros(3))
        cloud.xyz = still.then(np.array(shift), np.radians([0, 0, degrees]), np.log(scale))(true)
        cloud.write(drone)
        run("alignpoints", POINTS=drone, REFERENCE=lidar, OUTPUT=work / "alignment")
        aligned = work / "alignment" / drone.name
        errors = [
            np.sqrt(np.sum((points - true) ** 2) / len(true))
            for points in (cloud.xyz, laspy.read(aligned).xyz)
        ]
        differences = tree_heights(aligned) - lidar_heights
        rows.append([title, *errors, differences.mean(), abs(differences).mean()])
    return (
        f"**Simulated**, since no real photogrammetric cloud is at hand. A surface-only cloud of a {SIZE} m mixed "
        "stand is displaced, then aligned to the stand's LiDAR. The error is the root mean square distance of its "
        f"points from their true places. The heights of the {len(stems)} trees in sight are the highest points "
        "within 1 m of their stems, above the LiDAR's terrain.\n\n" + table(HEADER, rows)
    )
