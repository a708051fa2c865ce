"""How far the trees of the Vercors plots move with the survey and its raster."""

from __future__ import annotations

import json
from pathlib import Path

import laspy
import numpy as np
from osgeo import ogr

from ... import api
from ..harness import DATA, table

_CLOUDS = DATA / "vercors/heights"
_THINNED = 4.0
# Canopy trees are at least this share of their plot's top height, as in the scores.
_CANOPY = 2 / 3


def measure(work: Path) -> str:
    usual = _heights(_CLOUDS, 0.5, work / "surveys_usual.tif")
    others = {
        f"Thinned to {_THINNED:g} points per m²": _heights(
            _thinned(work), None, work / "surveys_thinned.tif"
        ),
        "Cells of 0.25 m": _heights(_CLOUDS, 0.25, work / "surveys_fine.tif"),
        "Cells of 1 m": _heights(_CLOUDS, 1.0, work / "surveys_coarse.tif"),
    }
    reference = _totals(usual, work)
    rows = (
        [name, *(f"{change:+.1%}".replace("-", "−") for change in _totals(chm, work) / reference - 1)]
        for name, chm in others.items()
    )
    return table(("Against all points, in cells of 0.5 m", "Canopy trees", "Biomass"), rows)


def _heights(clouds: Path, cell: float | None, path: Path) -> Path:
    if not path.exists():
        api.canopy_height_model(clouds, path, cell_size=cell)
    return path


def _thinned(work: Path) -> Path:
    folder, rng = work / "surveys_thinned", np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    for path in sorted(_CLOUDS.glob("*.laz")):
        cloud = laspy.read(path)
        area = len(np.unique(np.floor(cloud.xyz[:, :2]), axis=0))
        cloud.points = cloud.points[rng.random(len(cloud.points)) < _THINNED * area / len(cloud.points)]
        cloud.write(folder / path.name)
    return folder


def _totals(chm: Path, work: Path) -> np.ndarray:
    """The canopy trees and the biomass within all plots."""
    crowns = work / "surveys_crowns.gpkg"
    api.inventory(chm, crowns, equation="jucker_conifer")
    dataset = ogr.Open(str(crowns))
    x, y, height, biomass = np.array(
        [[tree[key] for key in ("x", "y", "height_m", "agb_kg")] for tree in dataset[0]]
    ).T
    totals = np.zeros(2)
    for split in ("train", "test"):
        plots, stems = (
            json.loads((DATA / "vercors" / split / f"{name}.geojson").read_text())["features"]
            for name in ("plots", "trees")
        )
        for plot in plots:
            outline = ogr.CreateGeometryFromJson(json.dumps(plot["geometry"]))
            name, middle, area = plot["properties"]["plot"], outline.Centroid(), outline.GetArea()
            inside = np.hypot(x - middle.GetX(), y - middle.GetY()) < np.sqrt(area / np.pi)
            heights = sorted(
                stem["properties"]["height_m"] for stem in stems if stem["properties"]["plot"] == name
            )
            totals += (
                np.sum(height[inside] >= _CANOPY * np.mean(heights[-round(area / 100) :])),
                biomass[inside].sum(),
            )
    return totals
