"""Ten times the canopy height model, through to stand totals."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from osgeo import gdal

from ..harness import Run, run, table, workload


def measure(work: Path) -> str:
    small = workload("chm_6000.tif", work)
    _chain(workload("chm_2000.tif", work), work)
    before, after = _chain(small, work), _chain(_tenfold(small, work / "chm_90km2.tif"), work)
    rows = [
        (
            f"`{name}`",
            f"{a.seconds:.1f}",
            f"{b.seconds:.1f}",
            f"{b.seconds / a.seconds:.1f}",
            a.gigabytes,
            b.gigabytes,
        )
        for (name, a), b in zip(before.items(), after.values())
    ]
    header = ("Algorithm", "Seconds, 9 km²", "Seconds, 90 km²", "Growth", "Peak GB, 9 km²", "Peak GB, 90 km²")
    trees = int(after["detecttrees"].log.split("TREE_COUNT:")[1].split()[0])
    return f"{table(header, rows)}\n\nThe larger run has {trees:,} crowns."


def _chain(chm: Path, work: Path) -> dict[str, Run]:
    crowns, trees, stands = (work / f"scaling_{name}.gpkg" for name in ("crowns", "trees", "stands"))
    runs = {
        "detecttrees": run("detecttrees", INPUT=chm, OUTPUT=crowns),
        "estimatebiomass": run("estimatebiomass", INPUT=crowns, EQUATION="jucker_conifer", OUTPUT=trees),
        "summarizestands": run("summarizestands", INPUT=trees, GRID_SIZE=100, OUTPUT=stands),
    }
    for path in (crowns, trees, stands):
        path.unlink()
    return runs


def _tenfold(source: Path, target: Path) -> Path:
    """The raster repeated five times across and twice down, stored as the original is."""
    if not target.exists():
        original = gdal.Open(str(source))
        values = original.ReadAsArray()
        rows, cols = values.shape
        options = ["TILED=YES", "COMPRESS=DEFLATE", "NUM_THREADS=ALL_CPUS"]
        copy = gdal.GetDriverByName("GTiff").Create(
            str(target), 5 * cols, 2 * rows, 1, gdal.GDT_Float32, options
        )
        copy.SetGeoTransform(original.GetGeoTransform())
        copy.SetProjection(original.GetProjection())
        copy.GetRasterBand(1).SetNoDataValue(-9999)
        for down, across in np.ndindex(2, 5):
            copy.GetRasterBand(1).WriteArray(values, across * cols, down * rows)
            copy.FlushCache()
    return target
