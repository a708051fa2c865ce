"""What stands, biomass and a report add to finding the trees."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...core.data.fields import Field
from ...core.geometry.shapes import Shapes
from ...core.io.layer_writing import create_layer
from ...core.io.raster_opening import open_raster
from ...core.runtime.job import Job
from ..harness import run, table, workload

_ROUNDS = 5
_STANDS_A_SIDE = 10


def measure(work: Path) -> str:
    chm, stands = workload("chm_6000.tif", work), work / "inventory_stands.gpkg"
    _write_stands(chm, stands)
    crowns = {"INPUT": chm, "OUTPUT": work / "crowns.gpkg"}
    whole = {**crowns, "SUMMARY": work / "totals.gpkg", "REPORT": work / "inventory.html"}
    jobs = {
        "`detecttrees`": ("detecttrees", crowns),
        f"`forestinventory`, {_STANDS_A_SIDE**2} stands and a report": (
            "forestinventory",
            {**whole, "STANDS": stands},
        ),
        "`forestinventory`, a 100 m grid and a report": ("forestinventory", {**whole, "GRID_SIZE": 100}),
    }
    # Taking turns keeps the machine's drift out of the ratios. The first round warms the caches.
    rounds = [[run(name, **parameters) for name, parameters in jobs.values()] for _ in range(_ROUNDS + 1)][1:]
    seconds = np.array([[each.seconds for each in runs] for runs in rounds])
    gigabytes = np.array([[each.gigabytes for each in runs] for runs in rounds])
    medians = (f"{value:.1f}" for value in np.median(seconds, axis=0))
    rows = zip(jobs, medians, np.median(seconds / seconds[:, :1], axis=0), gigabytes.max(axis=0))
    return table(("9 km² at 0.5 m", "Seconds", "Times `detecttrees`", "Peak GB"), rows)


def _write_stands(chm: Path, path: Path) -> None:
    """Four-sided stands of unlike shapes that together fill the raster."""
    raster = open_raster(chm, "chm", Job())
    west, south, east, north = raster.grid.bounds
    lines = _STANDS_A_SIDE + 1
    corners = np.stack(np.meshgrid(np.linspace(west, east, lines), np.linspace(south, north, lines)), axis=-1)
    reach = 0.3 * (east - west) / _STANDS_A_SIDE
    corners[1:-1, 1:-1] += np.random.default_rng(1).uniform(-reach, reach, (lines - 2, lines - 2, 2))
    rings = np.stack([corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]], axis=2)
    shapes = Shapes.from_rings(rings.reshape(-1, 4, 2))
    with create_layer(path, [Field("stand", "integer")], "polygon", raster.crs) as layer:
        layer.write({"stand": np.arange(len(shapes)) + 1}, shapes)
