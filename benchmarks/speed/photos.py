"""Finding trees in a photo: from file to file, and the network alone against PyTorch."""

from __future__ import annotations

import functools
import math
import sys
from pathlib import Path

import numpy as np
from osgeo import gdal

from ..harness import DATA, fastest, run, table, timed

# A site, the side of its photos in pixels, and how many are laid side by side.
_PATCHWORKS = {"10 cm, RGB": ("teakettle", 400, 25), "60 cm, four bands": ("california", 256, 10)}
_TORCH = Path(sys.prefix).with_name("torch") / "bin/python"


def measure(work: Path) -> str:
    rows = []
    for title, (site, side, across) in _PATCHWORKS.items():
        photo = _patchwork(DATA / site / "photos", side, across, work / f"{site}_patchwork.tif")
        km2 = (gdal.Open(str(photo)).GetGeoTransform()[1] * side * across / 1000) ** 2
        for algorithm in ("detecttrees", "localmaxima"):
            result = fastest(functools.partial(run, algorithm, INPUT=photo, OUTPUT=work / "patchwork.gpkg"))
            times = (f"{seconds / km2:.1f}" for seconds in (result.seconds, result.cpu_seconds))
            rows.append((f"{km2:.2g} km² at {title}", f"`{algorithm}`", *times, result.gigabytes))
    return (
        "From file to file, on photos that are pieced together from the teakettle and california tiles. "
        "`detecttrees` runs the photo network, and a model that is tuned from it takes the same time.\n\n"
        + table(("Photo", "Algorithm", "Seconds per km²", "Processor seconds per km²", "Peak GB"), rows)
        + f"\n\n{_against_pytorch()}"
    )


def _against_pytorch() -> str:
    if not _TORCH.exists():
        return "The network was not timed against PyTorch, which `scripts/train-network` installs."
    return timed(_TORCH, "-m", "crownwise.recipes.photo_network.timing").log.splitlines()[-1]


def _patchwork(folder: Path, side: int, across: int, path: Path) -> Path:
    tiles = [gdal.Open(str(file)) for file in sorted(folder.glob("*.tif"))]
    pictures = [tile.ReadAsArray(0, 0, side, side) for tile in tiles]
    pictures *= math.ceil(across**2 / len(pictures))
    values = np.block([pictures[row * across : (row + 1) * across] for row in range(across)])
    options = ["TILED=YES", "PHOTOMETRIC=MINISBLACK"]
    photo = gdal.GetDriverByName("GTiff").Create(str(path), *values.shape[::-1], gdal.GDT_Byte, options)
    photo.SetGeoTransform(tiles[0].GetGeoTransform())
    photo.SetProjection(tiles[0].GetProjection())
    for number, (band, colour) in enumerate(zip(values, ("red", "green", "blue", "nir")), 1):
        photo.GetRasterBand(number).WriteArray(band)
        photo.GetRasterBand(number).SetDescription(colour)
    photo.FlushCache()
    return path
