"""Measures crowns in a photo, one square of them at a time. Where there are no crowns, nothing is read."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from ...data.fields import Field
from ...geometry.shapes import Shapes
from ...imagery.index_rasters import held_index
from ...io.bands import COLOURS
from ...io.features import Features, Layer
from ...io.rasters import Raster
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from .crown_cells import CrownCells
from .fields import PHOTO_COVER, PHOTO_METRICS, PIXEL_COUNT, TEXTURE_SCALES_M
from .photo_metrics import photo_metrics, resolves
from .squares import crowns_by_square

# Finer pixels are averaged to this, which still shows the finest texture.
_FINEST_CELL_M = 0.1
# Crowns may overlap without limit, so a task takes only so many of their cells.
_CELLS_PER_TASK = 300_000
_LITTLE_COVER_PCT = 50


class PhotoMeasurer:
    """The `Measurer` of a photo."""

    def __init__(self, photo: Raster) -> None:
        if index := held_index(photo):
            raise CrownwiseError(
                f"{photo.name} is the index {index}. Give the photo itself, whose indices are all measured."
            )
        self.fields: Sequence[Field] = [PIXEL_COUNT, PHOTO_COVER, *PHOTO_METRICS]
        self._photo = photo.at(_FINEST_CELL_M) if 1.1 * photo.grid.cell < _FINEST_CELL_M else photo
        self._done = self._off = self._mostly_off = 0

    def load(self, crowns: Layer, stack: ExitStack, job: Job) -> None:
        name, cell = self._photo.name, self._photo.grid.cell
        if lacking := [colour for colour in COLOURS if colour not in self._photo.bands]:
            job.info(f"The metrics that need a band that {name} lacks ({listing(lacking)}) are NULL.")
        if too_fine := [field for field, scale in TEXTURE_SCALES_M.items() if not resolves(cell, scale)]:
            job.info(
                f"Pixels of {cell:.2g} m are too coarse for some texture, which is NULL: {listing(too_fine)}."
            )

    def measure(self, batch: Features, job: Job) -> dict[str, np.ndarray]:
        shapes = batch.shapes(self._photo.frame)
        groups = self._groups(shapes.bounds(), job.tile_size)
        tasks = [shapes.take(rows) for rows in groups]
        results = run_tasks(partial(_measure_group, self._photo), tasks, job, self._photo.paths)
        metrics = {field.name: np.full(len(batch), np.nan) for field in self.fields}
        for measured, rows in zip(results, groups):
            for name, values in measured.items():
                metrics[name][rows] = values.round(5)
        pixels, cover = (np.nan_to_num(metrics[field.name]) for field in (PIXEL_COUNT, PHOTO_COVER))
        self._done += len(batch)
        self._off += int(np.sum(pixels == 0))
        self._mostly_off += int(np.sum((pixels > 0) & (cover < _LITTLE_COVER_PCT)))
        return {**metrics, PIXEL_COUNT.name: pixels.astype(int), PHOTO_COVER.name: cover}

    def finish(self, crowns: Layer, job: Job) -> None:
        name = self._photo.name
        if self._off == self._done:
            raise CrownwiseError(
                f"No crown of {crowns.name} lies on {name}. Check that the two overlap, and their CRSs."
            )
        if self._off:
            job.warn(
                f"{self._off:,} of {self._done:,} crowns lie off {name}, so their photo metrics are NULL."
            )
        if self._mostly_off:
            job.warn(
                f"{self._mostly_off:,} of {self._done:,} crowns lie mostly off {name}, and are measured on the "
                f"part that it shows. {PHOTO_COVER.name} says how much that is."
            )

    def _groups(self, bounds: np.ndarray, tile_size: int) -> list[np.ndarray]:
        """The rows of each task, among the crowns that reach the photo."""
        grid, groups = self._photo.grid, []
        reaches = np.all((bounds[:, 2:] >= grid.bounds[:2]) & (bounds[:, :2] <= grid.bounds[2:]), axis=1)
        cells = np.prod((bounds[:, 2:] - bounds[:, :2]) / grid.cell + 1, axis=1)
        for rows in crowns_by_square(np.where(reaches[:, None], bounds, np.nan), tile_size * grid.cell):
            # From south to north, so that the tasks of one square read different strips of it.
            rows = rows[np.argsort(bounds[rows, 1], kind="stable")]
            task = cells[rows].cumsum() // _CELLS_PER_TASK
            groups += np.split(rows, np.flatnonzero(np.diff(task)) + 1)
        return groups


def _measure_group(photo: Raster, shapes: Shapes) -> dict[str, np.ndarray]:
    whole = CrownCells.from_shapes(shapes, photo.grid)
    window = whole.window
    values, valid, _ = photo.read(window)
    places = (whole.rows - window.row) * window.cols + (whole.cols - window.col)
    shown = valid.take(places)
    cells, places = whole.where(shown), places[shown]
    bands = {colour: band.take(places) for colour, band in zip(photo.bands, values)}
    return {
        PIXEL_COUNT.name: cells.grouped.sizes,
        PHOTO_COVER.name: 100 * cells.grouped.sizes / whole.grouped.sizes,
        **photo_metrics(cells, bands, photo.grid.cell),
    }
