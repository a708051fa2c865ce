"""The labelled plots of each site's `train` split, as forests."""

from __future__ import annotations

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from osgeo import ogr
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from ...core.clouds.loading import load_cloud
from ...core.io.points.survey import open_survey
from ...core.runtime.job import Job
from .forest import Forest

# In metres. A stem shows from above unless the canopy over it is this much higher; twice that, and it is hidden.
_SHOWS = 2.5
# A stem is moved to a summit within this distance and this difference in height.
_NEAR, _LEVEL = 2.0, 3.5
# Thin stems were not mapped, so nothing is known of canopy lower than this.
_LOWEST_STEM = 9.0


def read_site(folder: Path, clouds: str) -> list[Forest]:
    """`clouds` is the folder that holds a LAZ file for each plot."""
    trees = defaultdict(list)
    for tree in _features(folder / "train/trees.geojson"):
        trees[tree["properties"]["plot"]].append(tree)
    forests = []
    for plot in _features(folder / "train/plots.geojson"):
        name, job = plot["properties"]["plot"], Job()
        with load_cloud(open_survey(str(folder / clouds / f"{name}.laz"), job), job) as cloud:
            points, pulses = cloud.read(cloud.bounds), cloud.pulse_density
        middle, halves = np.split(_box(plot), 2)
        returns = np.column_stack([points.y - middle[0], points.x - middle[1], points.z.clip(0)])[
            points.first
        ]
        boxes = np.array([_box(tree) for tree in trees[name]]) - (*middle, 0, 0)
        if boxes[:, 2:].any():
            labelled, size_weight = np.ones(len(returns), bool), 1.0
            crowns = boxes[_highest_near(returns, boxes[:, :2], 1.0 + boxes[:, 2:].min(axis=1) / 2) >= 2]
        else:
            stems = np.array(
                [[tree["properties"][key] for key in ("height_m", "dbh_cm")] for tree in trees[name]]
            )
            crowns, labelled = _crowns_of_stems(returns, boxes[:, :2], *stems.T)
            labelled, size_weight = labelled & (np.hypot(*returns[:, :2].T) < halves[0] - 0.5), 0.0
        forests.append(Forest(returns, np.zeros(len(returns), bool), labelled, pulses, crowns, size_weight))
    return forests


def _features(path: Path) -> list[dict]:
    return json.loads(path.read_text())["features"]


def _box(feature: dict) -> np.ndarray:
    """The y and x of its middle, and its half-sides."""
    x0, x1, y0, y1 = ogr.CreateGeometryFromJson(json.dumps(feature["geometry"])).GetEnvelope()
    return np.array([y0 + y1, x0 + x1, y1 - y0, x1 - x0]) / 2


def _highest_near(returns: np.ndarray, places: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    near = KDTree(returns[:, :2]).query_ball_point(places, reach)
    return np.array([returns[each, 2].max(initial=0) for each in near])


def _crowns_of_stems(
    returns: np.ndarray, places: np.ndarray, height: np.ndarray, diameter: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rough crowns for the stems that show, and the returns at which no doubtful stem stands."""
    cells = np.unique(np.floor(returns[:, :2] / 0.25), axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort((-returns[:, 2], cells))
    surface = returns[order[np.diff(cells[order], prepend=-1) > 0]]
    summits = surface[surface[:, 2] >= _highest_near(surface, surface[:, :2], 0.9)]
    away = np.linalg.norm(places[:, None] - summits[:, :2], axis=2) / _NEAR
    above = abs(height[:, None] - summits[:, 2]) / _LEVEL
    cost = np.where(np.maximum(away, above) < 1, away + 0.5 * above, 3.0)
    stems, tops = linear_sum_assignment(cost)
    stems, tops = stems[cost[stems, tops] < 3], tops[cost[stems, tops] < 3]
    under = _highest_near(surface, places, 0.5) - height
    places = places.copy()
    # Stems lean, and are mapped to about a metre.
    places[stems], under[stems] = 0.75 * summits[tops, :2] + 0.25 * places[stems], 0
    radius = 0.7 + 0.04 * diameter
    doubtful = places[(under >= _SHOWS) & (under < 2 * _SHOWS)]
    clear = KDTree(doubtful).query(returns[:, :2])[0] > 0.7
    canopy = surface[KDTree(surface[:, :2]).query(returns[:, :2], 8)[1], 2].max(axis=1)
    known = clear & ((canopy > _LOWEST_STEM) | (canopy < 1))
    return np.column_stack([places, radius, radius])[under < _SHOWS], known
