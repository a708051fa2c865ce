"""The shipped network on the `test` photos of three sites, in other light, pixels and bands."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
from osgeo import gdal, ogr

from ... import api
from ...core.detectors.photo_network import model
from ...core.io.bands import COLOURS, VISIBLE
from ..harness import DATA, score, table

_SITES = ("teakettle", "mountain_lake", "chico_eureka")
# From a photo's bands and its number among the site's photos, to the bands that are kept.
Change = Callable[[dict[str, np.ndarray], int], dict[str, np.ndarray]]


def _only(*colours: str) -> Change:
    return lambda bands, _: {colour: bands[colour] for colour in colours}


def _lit(gains: tuple[float, ...], haze: float = 0, every: int = 1) -> Change:
    return lambda bands, number: {
        colour: band if number % every else haze + gain * band
        for (colour, band), gain in zip(bands.items(), gains)
    }


_LARGE = "With the fewer views of a large photo"
_UNCHANGED = _lit((1, 1, 1, 1))
# With the pixel size in metres, where that changes.
_CONDITIONS: dict[str, tuple[Change, float]] = {
    "As it is": (_UNCHANGED, 0),
    _LARGE: (_UNCHANGED, 0),
    "A quarter as bright": (_lit((0.25,) * 4), 0),
    "Hazy": (_lit((0.4,) * 4, haze=130), 0),
    "Tinted yellow": (_lit((1, 0.9, 0.55, 0.9)), 0),
    "Every second photo darker and bluer": (_lit((0.55, 0.62, 0.85, 0.6), every=2), 0),
    "Red, green and blue alone": (_only("red", "green", "blue"), 0),
    "Colour-infrared": (_only("nir", "red", "green"), 0),
    "Grey": (lambda bands, _: {"grey": sum(bands[colour] for colour in VISIBLE) / 3}, 0),
    "Pixels of 0.3 m": (_UNCHANGED, 0.3),
    "Pixels of 0.6 m": (_UNCHANGED, 0.6),
    "Pixels of 1 m": (_UNCHANGED, 1.0),
}


def measure(work: Path) -> str:
    rows = []
    for name, condition in _CONDITIONS.items():
        with mock.patch.object(model, "_CELLS_IN_VIEW", 0) if name == _LARGE else nullcontext():
            rows.append([name, *(_f1(site, *condition, work) for site in _SITES)])
    return "F1 on the `test` photos alone, changed as each row says.\n\n" + table(("Photo", *_SITES), rows)


def _f1(site: str, change: Change, pixel: float, work: Path) -> str:
    plots, paths = ogr.Open(str(DATA / site / "test/plots.geojson")), []
    for number, plot in enumerate(plots.GetLayer(0)):
        photo = gdal.Open(str(DATA / site / "photos" / f"{plot['plot']}.tif"))
        if pixel:
            if pixel < 1.1 * photo.GetGeoTransform()[1]:
                return "–"
            photo = gdal.Translate("", photo, format="MEM", xRes=pixel, yRes=pixel, resampleAlg="average")
        try:
            bands = change(dict(zip(COLOURS, photo.ReadAsArray().astype(float))), number)
        except KeyError:
            return "–"
        paths.append(_write(bands, photo, work / f"changed_{number}.tif"))
    mosaic = gdal.BuildVRT(str(work / "changed.vrt"), paths)
    for number, colour in enumerate(bands, 1):
        mosaic.GetRasterBand(number).SetDescription(colour)
    del mosaic
    api.detect_trees(work / "changed.vrt", work / "changed.gpkg")
    return f"{score('trees', site, work / 'changed.gpkg')['f1']:.3f}"


def _write(bands: dict[str, np.ndarray], like: gdal.Dataset, path: Path) -> str:
    size = like.RasterXSize, like.RasterYSize, len(bands)
    photo = gdal.GetDriverByName("GTiff").Create(str(path), *size, gdal.GDT_Byte, ["PHOTOMETRIC=MINISBLACK"])
    photo.SetGeoTransform(like.GetGeoTransform())
    photo.SetProjection(like.GetProjection())
    for number, band in enumerate(bands.values(), 1):
        photo.GetRasterBand(number).WriteArray(band.round().clip(1, 255))
        photo.GetRasterBand(number).SetNoDataValue(0)
    return str(path)
