"""An orchard whose crowns are known exactly, drawn apart from anything that the photo network was trained on."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from support import NORTH, WEST, write_raster

from crownwise.core.data.trees import Trees
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source
from crownwise.core.runtime.job import Job

RGB = ("red", "green", "blue")
SOIL, LAWN, LEAVES = (0.62, 0.5, 0.36), (0.3, 0.47, 0.22), (0.16, 0.36, 0.14)


class Orchard(NamedTuple):
    """`picture` is (band, row, column) from 0 to 1, and `owner` is each pixel's tree, or -1."""

    picture: np.ndarray
    heights: np.ndarray
    owner: np.ndarray
    trees: Trees
    pixel: float

    def source(self, folder, picture=None, heights=None):
        values = (255 * (self.picture if picture is None else picture)).clip(1, 254).astype(np.uint8)
        photo = write_raster(folder / "photo.tif", values, self.pixel, names=RGB)
        chm = None if heights is None else write_raster(folder / "chm.tif", heights, self.pixel)
        return Source(open_raster(photo, "photo", Job()), chm and open_raster(chm, "chm", Job()))


def orchard(width=5.0, pixel=0.2, across=5, spacing=1.8, ground=SOIL, seed=0):
    """`across` × `across` domes, each `width` metres wide, that stand `spacing` widths apart."""
    rng, step = np.random.default_rng(seed), spacing * width
    places = (
        np.indices((across, across)).reshape(2, -1).T + 0.5 + rng.normal(0, 0.04, (across**2, 2))
    ) * step
    south, east = (np.indices((round(across * step / pixel),) * 2) + 0.5) * pixel
    distances = np.hypot(south[..., None] - places[:, 0], east[..., None] - places[:, 1]) / (width / 2)
    distance = distances.min(axis=2)
    owner = np.where(distance < 1, distances.argmin(axis=2), -1)
    twigs = ndimage.gaussian_filter(rng.normal(size=owner.shape), max(width / pixel / 30, 0.5))
    crowns = np.reshape(LEAVES, (3, 1, 1)) * (1.2 - 0.5 * distance**2) * (1 + 0.12 * twigs / twigs.std())
    picture = np.where(owner >= 0, crowns, np.reshape(ground, (3, 1, 1)) * rng.normal(1, 0.03, owner.shape))
    heights = np.where(owner >= 0, 2 * width * (1 - 0.4 * distance**2), 0)
    x, y = WEST + places[:, 1], NORTH - places[:, 0]
    boxes = np.column_stack([x, y, x, y]) + width / 2 * np.array([-1, -1, 1, 1])
    return Orchard(picture, heights, owner, Trees.from_tops(x, y, boxes=boxes), pixel)
