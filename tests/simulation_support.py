"""The products of a simulated stand as whole arrays, with no file in between."""

import numpy as np

from crownwise.core.io.bands import COLOURS
from crownwise.core.simulation.canopy import blocks, heights_block
from crownwise.core.simulation.cloud import SimulatedPoints, cloud_block, pulse_grid
from crownwise.core.simulation.photo import photo_block
from crownwise.core.simulation.scenarios import DEFAULT_SUN


def canopy_heights(stand, cell=None):
    """A canopy height model on `stand.grid(cell)`."""
    grid = stand.grid(cell or stand.survey.chm_cell)
    return _assemble(grid, lambda window: heights_block(stand, grid, window))


def photo_bands(stand, cell=None, sun=DEFAULT_SUN):
    """Bands by colour on `stand.grid(cell)`, from 0 to 1 in the 256 steps of an 8-bit file."""
    grid = stand.grid(cell or stand.survey.photo_cell)
    bands = _assemble(grid, lambda window: photo_block(stand, grid, sun, window), len(COLOURS))
    return dict(zip(COLOURS, bands / np.float32(255)))


def point_cloud(stand, pulses=None, surface_only=False):
    grid = pulse_grid(stand, pulses)
    parts = (cloud_block(stand, grid, surface_only, window) for window in blocks(grid))
    return SimulatedPoints(*map(np.concatenate, zip(*parts)))


def _assemble(grid, block, *leading):
    whole = np.empty((*leading, grid.rows, grid.cols), np.float32)
    for window in blocks(grid):
        whole[(..., *window.within(grid.extent))] = block(window)
    return whole
