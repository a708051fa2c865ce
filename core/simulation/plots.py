"""Circular field plots in a simulated stand, measured without error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..geometry.shapes import Shapes
from .stand import NORTH, WEST, Stand

_MAX_ALONG_SIDE = 10
_SPACING_IN_RADII = 2.5


class FieldPlots(NamedTuple):
    """Plots are numbered from 1 in this order."""

    x: np.ndarray
    y: np.ndarray
    radius: float
    outlines: Shapes
    stems: np.ndarray
    trees_ha: np.ndarray
    agb_t_ha: np.ndarray
    # For each tree of the stand, the index of its plot, or -1.
    of_tree: np.ndarray


def field_plots(stand: Stand, radius: float | None = None) -> FieldPlots:
    """Plots of `radius` metres on a square grid: as many each way as fit apart, up to ten."""
    radius = min(radius or stand.survey.plot_radius, stand.size / _SPACING_IN_RADII)
    fitting = int(stand.size / (_SPACING_IN_RADII * radius) + 1e-9)
    along_side = min(_MAX_ALONG_SIDE, fitting)
    steps = (np.arange(along_side) + 0.5) * stand.size / along_side
    x, y = (axis.ravel() for axis in np.meshgrid(WEST + steps, NORTH - steps))
    outlines, of_tree = Shapes.circles(x, y, radius), np.full(len(stand), -1)
    for plot in range(len(x)):
        of_tree[outlines.contains(plot, stand.x, stand.y)] = plot
    inside, hectares = of_tree >= 0, math.pi * radius**2 / 1e4
    stems = np.bincount(of_tree[inside], minlength=len(x))
    # A seedling below breast height has no known biomass, and then neither has its plot.
    tonnes = np.bincount(of_tree[inside], stand.agb_kg[inside], len(x)) / 1000
    return FieldPlots(x, y, radius, outlines, stems, stems / hectares, tonnes / hectares, of_tree)
