"""The declaration of regeneration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...imagery.index_names import INDICES
from ...runtime.parameters import setting
from ..declaration import Detector, DetectorSettings, cell_setting

if TYPE_CHECKING:
    from .method import Regeneration


# fmt: off
@dataclass(frozen=True)
class RegenerationSettings(DetectorSettings):
    smoothing: float | None = setting(
        "Smoothing", None,
        "The standard deviation of a Gaussian blur. Too little turns branches into trees, and too much "
        "merges neighbours. Left empty, it is found from the photo.",
        unit="m", limits=(0.0, 20.0), search=(0.05, 1.0),
    )
    min_diameter: float = setting(
        "Smallest crown diameter", 0.15, "Anything smaller is taken for a tuft, and dropped.",
        unit="m", limits=(0.0, 30.0), search=(0.0, 1.5),
    )
    max_diameter: float = setting(
        "Largest crown diameter", 2.5, "No outline is wider.", unit="m", limits=(0.05, 60.0),
    )
    estimate_height: bool = setting(
        "Estimate height from diameter", True,
        "Height = slope × diameter + intercept. A canopy height model, if given, is used instead.",
    )
    height_slope: float = setting(
        "Height: slope", 1.34,
        "The default is for spruce and jack pine in Ontario, 5 to 10 years after planting.",
        unit="m/m", limits=(0.0, 50.0),
    )
    height_intercept: float = setting(
        "Height: intercept", 0.28, "Fit both to some of your own trees if you can.",
        unit="m", limits=(-100.0, 100.0),
    )
    band: str = setting(
        "Working band", "auto",
        "Crowns must be brightest at their apex in it. auto is nir_minus_red, or else excess_green.",
        choices=("auto", *INDICES), search=("nir_minus_red", "ndvi", "excess_green", "green"),
        advanced=True,
    )
    outline_band: str = setting(
        "Band for outlines", "auto",
        "A crown ends where this falls most steeply. auto is ndvi, or else excess_green.",
        choices=("auto", *INDICES), advanced=True,
    )
    masking: str = setting(
        "Conifer mask", "auto",
        "given takes the tree mask as it is; index seeks conifers within it. auto is given where there is a "
        "tree mask and no threshold.",
        choices=("auto", "given", "index"), advanced=True,
    )
    mask_index: str = setting(
        "Index of the conifer mask", "auto", "auto is ndvi, or else excess_green.",
        choices=("auto", *INDICES), advanced=True,
    )
    threshold: float | None = setting(
        "Lowest index of a conifer", None,
        "For bands that run from 0 to 1. Left empty, it is found from the photo. In a model trained on "
        "reference trees, it is the share of trees that a cluster of colours must exceed.",
        search=(0.05, 0.9), advanced=True,
    )
    rays: int = setting("Rays", 36, "The corners of each outline.", limits=(4, 360), advanced=True)
    remove_spikes: bool = setting(
        "Remove spikes", False, "Takes the median of each ray and its two neighbours.",
        advanced=True,
    )
    partition: bool = setting(
        "Never let crowns overlap", False,
        "Clips each outline to the cells of its own segment.", advanced=True,
    )
    working_cell: float = cell_setting(0.06)
# fmt: on


def _load_method() -> type[Regeneration]:
    from .method import Regeneration

    return Regeneration


REGENERATION = Detector(
    name="regeneration",
    algorithm="regeneration",
    title="Young conifers",
    help=(
        "Counts and measures seedlings and saplings in a photo with pixels of a few centimetres. Use it for "
        "regeneration surveys, on a photo taken while broadleaves are bare and the grass is brown.\n\n"
        "It needs no heights and no training. Crowns under five pixels wide are often missed. Where the "
        "ground is green, make a mask from examples with Tree mask first."
    ),
    citation="Pouliot, King and Pitt (2005), Canadian Journal of Forest Research 35.",
    kinds=("photo",),
    settings_class=RegenerationSettings,
    load_method=_load_method,
    tags=("regeneration", "seedling", "sapling", "stocking", "drone", "plantation"),
)
