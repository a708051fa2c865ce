"""What the canopy of each cell looks like as a whole, from a height raster or from points."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...data.trees import Trees
from ...geometry.grid import Bounds, Grid
from ...io.rasters import Raster
from ...runtime.arithmetic import ratio
from ...runtime.job import Job
from ...tiling.tiles import Tile, plan_tiles, run_tasks
from .cells import Cells, Locate

if TYPE_CHECKING:
    from ...clouds.cloud import Cloud, Points

_PERCENTILES = (5, 10, 20, 25, 30, 40, 50, 60, 70, 75, 80, 90, 95, 99)
# Densities are the shares above these tenths of the canopy's 99th percentile.
_TENTHS = tuple(range(1, 10))
_SURFACE = (
    *("mean", "rms", "cv", "cover", "upper_cover", "sd", "skew", "relief", "entropy"),
    *(f"p{percent}" for percent in _PERCENTILES),
    *(f"d{tenth}" for tenth in _TENTHS),
)
# What is also worked out for all returns, and for their energy.
_PROFILE = ("p10", "p25", "p50", "p75", "p90", "d1", "d3", "d5", "d7", "d9")
_MAIN_RETURNS = ("all_cover", "all_mean", "last_cover", "single_share", "intensity_share", "intensity_cv")
_RETURNS = (
    *_MAIN_RETURNS,
    *("first_share", "intensity_top", "intensity_ground"),
    *(f"{kind}_{name}" for kind in ("all", "intensity") for name in _PROFILE),
)
CHM_METRICS = tuple(f"chm_{name}" for name in _SURFACE)
POINT_METRICS = tuple(f"points_{name}" for name in (*_SURFACE, *_RETURNS))
_MAIN = ("mean", "rms", "p10", "p25", "p50", "p75", "p95", "cv", "cover", "upper_cover")
MAIN_METRICS = (*(f"chm_{name}" for name in _MAIN), *(f"points_{name}" for name in (*_MAIN, *_MAIN_RETURNS)))
CANOPY_METRICS = {"chm": CHM_METRICS, "points": POINT_METRICS}

# Heights are counted in bins, so that a cell's share of each tile simply adds up.
_BIN_M, _BINS, _CANOPY_M = 0.5, 180, 2.0
_SUMS = 10
_ROWS_AT_ONCE = 10_000
_WIDEST_CROWN_M = 10.0


class _CellSums(NamedTuple):
    """`histograms` are by height: of the surface and, for points, of all returns and of their intensity."""

    cells: np.ndarray
    histograms: np.ndarray
    sums: np.ndarray


def chm_metrics(chm: Raster, cells: Cells, within: Iterable[Bounds], job: Job) -> dict[str, np.ndarray]:
    """`CHM_METRICS` for each cell; NaN for one with no heights. The cells lie `within` some bounds."""
    chm = chm.at(max(chm.grid.cell, 0.5))
    tiles = tiles_within(chm, within, job)
    parts = run_tasks(partial(_sum_raster, chm, cells.locate), tiles, job.local())
    (surface,), _ = _added(parts, 1, len(cells))
    return {f"chm_{name}": values for name, values in _profile(surface).items()}


def tiles_within(raster: Raster, within: Iterable[Bounds], job: Job) -> list[Tile]:
    """Those that have data, and that reach some bounds."""
    extent = raster.grid.extent
    filled = {tile.place for tile in plan_tiles(extent, job.tile_size, 0, raster.filled())}
    wanted = plan_tiles(extent, job.tile_size, 0, map(raster.grid.window, within))
    return [tile for tile in wanted if tile.place in filled]


def point_metrics(cloud: Cloud, cells: Cells, job: Job) -> dict[str, np.ndarray]:
    """`POINT_METRICS` for each cell. Those that need return numbers or intensity are NaN without them."""
    grid = cloud.grid(1.0)
    by_tile = cloud.map(partial(_sum_points, grid, cells.locate), grid, 0.0, job.local())
    (surface, returns, energies), sums = _added((part for _, part in by_tile), 3, len(cells))
    count, canopy, height, last, last_canopy, single, energy, canopy_energy, top_energy, top_squares = sums.T
    top, of_all, of_energy = (
        surface[:, int(_CANOPY_M / _BIN_M) :].sum(axis=1),
        _profile(returns),
        _profile(energies),
    )
    by_returns = {
        "last_cover": ratio(last_canopy, last, 0.0),
        "single_share": ratio(single, top, 0.0),
        "first_share": ratio(top, canopy, 0.0),
    }
    top_mean, ground_mean = ratio(top_energy, top, 0.0), ratio(energy - canopy_energy, count - canopy, 0.0)
    # Only ratios of intensity are used, since its scale differs from one sensor to the next.
    by_intensity = {
        "intensity_share": ratio(canopy_energy, energy, 0.0),
        "intensity_cv": np.sqrt(np.maximum(ratio(top_squares * top, top_energy**2, 1.0) - 1, 0)),
        "intensity_top": ratio(top_mean * count, energy, 0.0),
        "intensity_ground": ratio(ground_mean, ground_mean + top_mean, 0.0),
        **{f"intensity_{name}": np.nan_to_num(of_energy[name]) for name in _PROFILE},
    }
    metrics = {
        **_profile(surface),
        "all_cover": ratio(canopy, count),
        "all_mean": ratio(height, count),
        **{f"all_{name}": of_all[name] for name in _PROFILE},
        **(by_returns if cloud.has_returns else {}),
        **(by_intensity if cloud.has_intensity else {}),
    }
    unknown = np.full(len(cells), np.nan)
    return {name: metrics.get(name.removeprefix("points_"), unknown) for name in POINT_METRICS}


def with_heights(trees: Trees, chm: Raster, job: Job) -> Trees:
    """Trees from a photo, each with the greatest height that the raster has near its top."""
    chm = chm.at(max(chm.grid.cell, 0.5))
    tiles = plan_tiles(chm.grid.extent, job.tile_size, chm.grid.cells_in(_WIDEST_CROWN_M) + 1, chm.filled())
    rows, cols = chm.grid.locate(trees.x, trees.y)
    reach = np.fmin(np.fmax(0.4 * trees.crown_diameter, 1.0), _WIDEST_CROWN_M) / chm.grid.cell
    order = np.argsort(rows)
    sorted_rows = rows[order]
    # A sunflower spiral spreads a few samples evenly over the crown.
    spiral = np.sqrt(np.arange(40) / 39) * np.exp(2.39996j * np.arange(40))

    def highest(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        band = order[slice(*np.searchsorted(sorted_rows, (tile.core.row, tile.core.bottom)))]
        own = band[tile.core.holds(rows[band], cols[band])]
        _, valid, peaks = chm.read(tile.padded)
        offsets = reach[own, None] * spiral
        down = (rows[own, None] + offsets.imag - tile.padded.row).astype(np.int64)
        across = (cols[own, None] + offsets.real - tile.padded.col).astype(np.int64)
        return own, np.where(valid[down, across], peaks[down, across], 0).max(axis=1, initial=0)

    heights = np.full(len(trees), np.nan)
    for own, found in run_tasks(highest, tiles, job.local()):
        heights[own] = np.where(found > 0, found, np.nan)
    return trees.with_columns(height_m=heights)


def _sum_raster(chm: Raster, locate: Locate, tile: Tile) -> _CellSums:
    values, valid, _ = chm.read(tile.core)
    # About a metre apart is close enough for means and percentiles.
    step = max(int(1 / chm.grid.cell), 1)
    rows, cols = (np.arange(-start % step, size, step) for start, size in zip(tile.core[:2], tile.core.shape))
    row, col = np.nonzero(valid[np.ix_(rows, cols)])
    row, col = rows[row], cols[col]
    point, cell = locate(*chm.grid.centre(row + tile.core.row, col + tile.core.col))
    cells, cell = np.unique(cell, return_inverse=True)
    histogram = _histogram(cell, values[0, row[point], col[point]], len(cells))
    return _CellSums(cells, histogram[None], np.zeros((len(cells), _SUMS)))


def _sum_points(grid: Grid, locate: Locate, points: Points, tile: Tile) -> _CellSums:
    points = points.take(tile.core.holds(*grid.locate(points.x, points.y)))
    point, cell = locate(points.x, points.y)
    points = points.take(point)
    cells, cell = np.unique(cell, return_inverse=True)
    first, canopy, last = points.first, points.z >= _CANOPY_M, points.return_number >= points.return_count
    energy = points.intensity.astype(float)
    weights = (
        None,
        canopy,
        np.maximum(points.z, 0),
        last,
        last & canopy,
        first & last & canopy,
        energy,
        energy * canopy,
        energy * (first & canopy),
        energy**2 * (first & canopy),
    )
    sums = np.column_stack([np.bincount(cell, weight, len(cells)) for weight in weights])
    histograms = [_histogram(cell, points.z, len(cells), weight) for weight in (first, None, energy)]
    return _CellSums(cells, np.array(histograms), sums)


def _histogram(
    cell: np.ndarray, heights: np.ndarray, cells: int, weight: np.ndarray | None = None
) -> np.ndarray:
    bins = np.clip(heights / _BIN_M, 0, _BINS - 1).astype(np.int64)
    return np.bincount(cell * _BINS + bins, weight, cells * _BINS).reshape(cells, _BINS).astype(np.float32)


def _added(parts: Iterable[_CellSums], layers: int, cells: int) -> tuple[np.ndarray, np.ndarray]:
    histograms, sums = np.zeros((layers, cells, _BINS), np.float32), np.zeros((cells, _SUMS))
    for part in parts:
        histograms[:, part.cells] += part.histograms
        sums[part.cells] += part.sums
    return histograms, sums


def _profile(histogram: np.ndarray) -> dict[str, np.ndarray]:
    """Each of `_SURFACE`. None is negative, since regressions take their logarithms."""
    chunks = np.array_split(histogram, len(histogram) // _ROWS_AT_ONCE + 1)
    return dict(zip(_SURFACE, np.concatenate([_describe(chunk.astype(float)) for chunk in chunks], axis=1)))


def _describe(histogram: np.ndarray) -> np.ndarray:
    """Percentiles and the shape of their spread are those of the canopy alone. Shares are of everything."""
    middles = (np.arange(_BINS) + 0.5) * _BIN_M
    canopy = histogram * (middles > _CANOPY_M)
    count, covered, below = histogram.sum(axis=1), canopy.sum(axis=1), canopy.cumsum(axis=1)
    rows, percentiles = np.arange(len(histogram)), {}
    for percent in _PERCENTILES:
        rank = covered * percent / 100
        at = (below >= rank[:, None]).argmax(axis=1)
        percentiles[percent] = (at + 1 - ratio(below[rows, at] - rank, canopy[rows, at], 1.0)) * _BIN_M

    def share_above(heights: np.ndarray) -> np.ndarray:
        return ratio((canopy * (middles > heights[:, None])).sum(axis=1), count)

    first, second = canopy @ middles, canopy @ middles**2
    mean, cv = ratio(first, covered, 0.0), np.sqrt(np.maximum(ratio(second * covered, first**2, 1.0) - 1, 0))
    layers = ratio(canopy.reshape(len(rows), _BINS // 4, 4).sum(axis=2), covered[:, None], 0.0)
    metrics = [
        ratio(first, count),
        np.sqrt(ratio(second, count)),
        cv,
        ratio(covered, count),
        share_above(percentiles[95] / 2),
        cv * mean,
        ratio(percentiles[90] - percentiles[50], percentiles[90] - percentiles[10], 0.5),
        ratio(mean, percentiles[99], 0.0),
        np.abs((layers * np.log(np.maximum(layers, 1e-12))).sum(axis=1)),
        *percentiles.values(),
        *(share_above(percentiles[99] * tenth / 10) for tenth in _TENTHS),
    ]
    return np.where(count > 0, metrics, np.nan)
