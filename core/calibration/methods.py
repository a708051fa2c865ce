"""The ways of calibrating, by name. Nothing here imports NumPy, so dialogs can list them."""

from __future__ import annotations

from typing import NamedTuple

AUTO = "auto"
BIOMASS, DENSITY = "biomass", "density"
UNITS = {BIOMASS: "t/ha", DENSITY: "stems/ha"}

BORTOLOT = "Bortolot (2004), PhD dissertation, Virginia Tech"
AYREY = "Ayrey (2015), MSc thesis, University of Maine"


class Method(NamedTuple):
    """`auto` tries a method only with `auto_plots` plots or more."""

    title: str
    least_plots: int
    auto_plots: int
    citation: str = ""


METHODS = {
    "ratio": Method("a fixed equation for each tree, scaled to the plots", 2, 2),
    "power_law": Method("a power law in each tree's height and crown size, fitted to plot sums", 5, 6),
    "height_density": Method("an equation in each tree's height and the density around it", 5, 8, BORTOLOT),
    "stepwise": Method("stepwise regression on the tree count and the quartiles of height", 5, 8, BORTOLOT),
    "area_based": Method("ridge regression on metrics of the canopy as a whole", 8, 10),
    "combined": Method(
        "a power law for each tree, corrected by ridge regression on tree and canopy metrics", 8, 10
    ),
    "random_forest": Method("a random forest on metrics of the canopy as a whole", 20, 80, AYREY),
}
METHOD_CHOICES = (AUTO, *METHODS)
