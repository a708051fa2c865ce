"""Finding trees in a photo, with the learned network and with no model."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from osgeo import gdal

from ..harness import DATA, fastest, run, table

_CELL, _TILE, _ACROSS = 0.6, 256, 13


def measure(work: Path) -> str:
    site, model = DATA / "california", work / "learned_speed.json"
    # The time to detect does not depend on how long the networks trained, once they find about the right trees.
    if not model.exists():
        run(
            "traindetector",
            INPUT=site / "photo.vrt",
            PLOTS=site / "train/plots.geojson",
            TREES=site / "train/trees.geojson",
            METHOD="learned",
            SETTINGS="steps=300",
            OUTPUT=model,
        )
    photo, km2 = _patchwork(site / "photos", work / "patchwork.tif"), (_CELL * _TILE * _ACROSS / 1000) ** 2
    rows = []
    for name, given in (("Learned network", {"MODEL": model}), ("No model", {})):
        result = fastest(
            lambda given=given: run("detecttrees", INPUT=photo, OUTPUT=work / "town.gpkg", **given)
        )
        rows.append(
            (name, f"{result.seconds / km2:.1f}", f"{result.cpu_seconds / km2:.1f}", result.gigabytes)
        )
    return (
        f"`detecttrees` from file to file, on {km2:.0f} km² of four-band photo at {_CELL} m that is pieced "
        "together from the california tiles.\n\n"
        + table(("Method", "Seconds per km²", "Processor seconds per km²", "Peak GB"), rows)
    )


def _patchwork(folder: Path, path: Path) -> Path:
    tiles = [gdal.Open(str(file)) for file in sorted(folder.glob("*.tif"))]
    pictures = [tile.ReadAsArray(0, 0, _TILE, _TILE) for tile in tiles]
    pictures *= math.ceil(_ACROSS**2 / len(pictures))
    values = np.block([pictures[row * _ACROSS : (row + 1) * _ACROSS] for row in range(_ACROSS)])
    options = ["TILED=YES", "PHOTOMETRIC=MINISBLACK"]
    photo = gdal.GetDriverByName("GTiff").Create(str(path), *values.shape[::-1], gdal.GDT_Byte, options)
    photo.SetGeoTransform(tiles[0].GetGeoTransform())
    photo.SetProjection(tiles[0].GetProjection())
    for number, (band, colour) in enumerate(zip(values, ("red", "green", "blue", "nir")), 1):
        photo.GetRasterBand(number).WriteArray(band)
        photo.GetRasterBand(number).SetDescription(colour)
    photo.FlushCache()
    return path
