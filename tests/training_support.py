"""A small forest of cones with known trees and plots, as files and as training plots."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from support import NORTH, WEST, box, write_layer, write_raster

from crownwise.core.detectors.training_plots import read_training_plots
from crownwise.core.io.layers import open_layer
from crownwise.core.io.raster_opening import open_raster
from crownwise.core.io.source import Source

CELL, PLOT_M, ALONG_SIDE = 0.5, 20, 3


@dataclass
class Forest:
    """`x`, `y` and `height` are the true trees; `outlines`, `counts` and `t_ha` are those of the plots."""

    folder: Path
    heights: np.ndarray
    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    outlines: list
    counts: list
    t_ha: list

    def __post_init__(self):
        self.names = [f"p{i}" for i in range(len(self.counts))]
        self.chm = write_raster(self.folder / "chm.tif", self.heights)
        green = np.clip(self.heights / 25, 0, 1)
        colours = 255 * np.array([0.4 - 0.3 * green, 0.3 + 0.4 * green, 0.3 - 0.2 * green])
        self.photo = write_raster(self.folder / "photo.tif", colours.astype(np.uint8))
        self.plots = self.write_plots(self.folder / "plots.gpkg")
        points = [f"POINT({x} {y})" for x, y in zip(self.x, self.y)]
        self.trees = write_layer(self.folder / "trees.gpkg", points, height_m=self.height)

    def write_plots(self, path, outlines=None, **columns):
        rows = [i // ALONG_SIDE for i in range(len(self.counts))]
        own = {"plot": self.names, "count": self.counts, "t_ha": self.t_ha, "row": rows}
        return write_layer(path, outlines or self.outlines, **{**own, **columns})

    def training_plots(self, job, trees=False, biomass=""):
        source = Source(open_raster(self.chm, "chm", job))
        mapped = open_layer(self.trees, job) if trees else None
        return read_training_plots(
            source, open_layer(self.plots, job), job, trees=mapped, count_field="count", biomass_field=biomass
        )


def plant_forest(folder, seed=0):
    """Nine plots of rising density. Each crown has a side shoot, which an untrained detector takes for a tree."""
    rng, size = np.random.default_rng(seed), int(ALONG_SIDE * PLOT_M / CELL)
    rows, cols = np.mgrid[:size, :size]
    heights, trees, outlines, counts, t_ha = np.zeros((size, size)), [], [], [], []
    for plot in range(ALONG_SIDE**2):
        top, left = (PLOT_M * n for n in divmod(plot, ALONG_SIDE))
        tall = rng.uniform(10, 14, plot + 1) + rng.uniform(0, 8)
        for place, height in zip(rng.permutation(9), tall):
            row, col = (int((edge + 3.5 + 6.5 * n) / CELL) for edge, n in zip((top, left), divmod(place, 3)))
            distance = np.hypot(rows - row, cols - col) * CELL
            heights = np.maximum(heights, np.where(distance < 3, height - 2 * distance, 0))
            heights[row - 1 : row + 1, col + 3 : col + 5] = height - 0.5
            trees.append((WEST + (col + 0.5) * CELL, NORTH - (row + 0.5) * CELL, height))
        outlines.append(box(WEST + left, NORTH - top - PLOT_M, WEST + left + PLOT_M, NORTH - top))
        counts.append(len(tall))
        t_ha.append(float((0.5 * tall**2.5).sum() / 1000 / (PLOT_M**2 / 10_000)))
    return Forest(folder, heights.astype(np.float32), *np.array(trees).T, outlines, counts, t_ha)
