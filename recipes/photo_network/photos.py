"""The labelled photos of each site's `train` split."""

from __future__ import annotations

import json
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from osgeo import gdal, ogr
from scipy import ndimage
from scipy.spatial import KDTree

from ...core.detectors.photo_network.targets import cover_of_boxes

# Of a crown that is known by a point alone, in metres.
_MIN_RADIUS, _MAX_RADIUS = 1.2, 8.0
_PLANT_NDVI = 0.12
# Labels of cover. Between the core of a crown and the land beyond its box, the network decides for itself.
OPEN, CROWN, UNKNOWN = 0, 1, 2


class Photo(NamedTuple):
    """`bands` is bytes as (band, row, column), and `pixel` is in metres.

    `trees` has each crown's row, column and two half-sides, in pixels. `cover` labels each pixel.
    """

    bands: np.ndarray
    valid: np.ndarray
    pixel: float
    trees: np.ndarray
    cover: np.ndarray


def read_site(folder: Path) -> list[Photo]:
    mosaic = gdal.Open(str(folder / "photo.vrt"))
    west, pixel, _, north, _, _ = mosaic.GetGeoTransform()

    def boxes(name: str) -> dict[str, list[np.ndarray]]:
        """Top, left, bottom and right in pixels, by plot."""
        found = defaultdict(list)
        for feature in json.loads((folder / "train" / name).read_text())["features"]:
            x0, x1, y0, y1 = ogr.CreateGeometryFromJson(json.dumps(feature["geometry"])).GetEnvelope()
            found[feature["properties"]["plot"]].append(
                np.array([north - y1, x0 - west, north - y0, x1 - west]) / pixel
            )
        return found

    photos, trees = [], boxes("trees.geojson")
    for plot, (box,) in boxes("plots.geojson").items():
        top, left, bottom, right = map(round, box)
        bands = mosaic.ReadAsArray(left, top, right - left, bottom - top)
        corners = np.reshape(trees[plot], (-1, 2, 2)) - (top, left)
        table = np.hstack([corners.mean(axis=1), (corners[:, 1] - corners[:, 0]) / 2])
        if len(bands) == 4:
            table, cover = _crowns_around_points(bands, table[:, :2], pixel)
        else:
            cover = np.nan_to_num(cover_of_boxes(table, bands.shape[1:]), nan=UNKNOWN).astype(np.uint8)
        photos.append(Photo(bands, _has_picture(bands), pixel, table, cover))
    return photos


def _has_picture(bands: np.ndarray) -> np.ndarray:
    """All but the black corners of a rotated photo."""
    black = ndimage.binary_opening(np.pad(bands.max(axis=0) < 4, 6, constant_values=True), iterations=3)
    parts = ndimage.label(black)[0]
    return (parts != parts[3, 3])[6:-6, 6:-6]


def _crowns_around_points(
    bands: np.ndarray, points: np.ndarray, pixel: float
) -> tuple[np.ndarray, np.ndarray]:
    """A rough crown for each point: the plants nearest to it, out to where they no longer surround it."""
    red, green, _, nir = bands.astype(float)
    ndvi = (nir - red) / (nir + red + 1)
    plants = ndvi > _PLANT_NDVI
    cover = np.full(plants.shape, OPEN, np.uint8)
    if not len(points):
        return np.zeros((0, 4)), cover
    cells = np.moveaxis(np.indices(plants.shape), 0, -1) + 0.5
    distance, owner = KDTree(points).query(cells)

    def relative(values: np.ndarray) -> np.ndarray:
        """To the value at the nearest point."""
        cores = ndimage.map_coordinates(ndimage.gaussian_filter(values, 1.2), points.T - 0.5, order=1)
        return values / np.maximum(cores, 0.01)[owner]

    # Lawn is green too, but brighter than the crown beside it; and shadow is darker.
    foliage = plants & (relative(ndvi) > 0.6) & (relative(green) < 1.3) & (relative(nir) > 0.45)
    rings = round(_MAX_RADIUS / pixel)
    counts = np.zeros((len(points), rings + 1))
    np.add.at(counts, (owner[foliage], np.minimum(distance[foliage].astype(int), rings)), 1)
    surrounded = counts[:, :rings] > 0.4 * np.pi * (2 * np.arange(rings) + 1)
    surrounded[:, :2] = True
    reach = np.cumprod(surrounded, axis=1).sum(axis=1) + 1
    area = np.take_along_axis(counts.cumsum(axis=1), np.minimum(reach, rings)[:, None] - 1, axis=1)[:, 0]
    radius = np.maximum(np.sqrt(area / np.pi), _MIN_RADIUS / pixel)
    cover[plants & (distance < 1.5 * radius[owner] + 2)] = UNKNOWN
    cover[distance < radius[owner]] = UNKNOWN
    cover[(foliage & (distance < radius[owner])) | (distance < 1.5)] = CROWN
    return np.column_stack([points, radius, radius]), cover
