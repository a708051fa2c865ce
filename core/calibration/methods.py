"""The ways of calibrating, by name. Nothing here imports NumPy, so dialogs can list them."""

from __future__ import annotations

from typing import NamedTuple

AUTO = "auto"

BORTOLOT = "Bortolot (2004), PhD dissertation, Virginia Tech"
AYREY = "Ayrey (2015), MSc thesis, University of Maine"


class CalibrationMethod(NamedTuple):
    """`auto` tries a method only with `auto_plots` plots or more."""

    title: str
    min_plots: int
    auto_plots: int
    citation: str = ""


METHODS = {
    "ratio": CalibrationMethod("a fixed equation for each tree, scaled to the plots", 2, 2),
    "power_law": CalibrationMethod(
        "a power law in each tree's height and crown size, fitted to plot sums", 5, 6
    ),
    "height_density": CalibrationMethod(
        "an equation in each tree's height and the density around it", 5, 8, BORTOLOT
    ),
    "stepwise": CalibrationMethod(
        "stepwise regression on the tree count and the quartiles of height", 5, 8, BORTOLOT
    ),
    "area_based": CalibrationMethod("ridge regression on metrics of the canopy as a whole", 8, 10),
    "combined": CalibrationMethod(
        "a power law for each tree, corrected by ridge regression on tree and canopy metrics", 8, 10
    ),
    "random_forest": CalibrationMethod("a random forest on metrics of the canopy as a whole", 20, 80, AYREY),
}
METHOD_CHOICES = (AUTO, *METHODS)
