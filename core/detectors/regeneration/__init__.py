"""Young conifers in centimetre-scale photos."""

from ...imagery.index_names import INDICES
from ...runtime.parameters import Parameter
from ..declaration import Detector, working_cell

DETECTOR = Detector(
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
    implementation="method:Regeneration",
    tags=("regeneration", "seedling", "sapling", "stocking", "drone", "plantation"),
    parameters=(
        Parameter(
            "smoothing", "Smoothing", None,
            "The standard deviation of a Gaussian blur. Too little turns branches into trees, and too much "
            "merges neighbours. Left empty, it is found from the photo.",
            unit="m", limits=(0.0, 20.0), search=(0.05, 1.0),
        ),
        Parameter(
            "min_diameter", "Smallest crown diameter", 0.15, "Anything smaller is taken for a tuft, and dropped.",
            unit="m", limits=(0.0, 30.0), search=(0.0, 1.5),
        ),
        Parameter(
            "max_diameter", "Largest crown diameter", 2.5, "No outline is wider.", unit="m", limits=(0.05, 60.0),
        ),
        Parameter(
            "estimate_height", "Estimate height from diameter", True,
            "Height = slope × diameter + intercept. A canopy height model, if given, is used instead.",
        ),
        Parameter(
            "height_slope", "Height: slope", 1.34,
            "The default is for spruce and jack pine in Ontario, 5 to 10 years after planting.",
            unit="m/m", limits=(0.0, 50.0),
        ),
        Parameter(
            "height_intercept", "Height: intercept", 0.28, "Fit both to some of your own trees if you can.",
            unit="m", limits=(-100.0, 100.0),
        ),
        Parameter(
            "band", "Working band", "auto",
            "Crowns must be brightest at their apex in it. auto is nir_minus_red, or else excess_green.",
            choices=("auto", *INDICES), search=("nir_minus_red", "ndvi", "excess_green", "green"),
            advanced=True,
        ),
        Parameter(
            "outline_band", "Band for outlines", "auto",
            "A crown ends where this falls most steeply. auto is ndvi, or else excess_green.",
            choices=("auto", *INDICES), advanced=True,
        ),
        Parameter(
            "masking", "Conifer mask", "auto",
            "given takes the tree mask as it is; index seeks conifers within it. auto is given where there is a "
            "tree mask and no threshold.",
            choices=("auto", "given", "index"), advanced=True,
        ),
        Parameter(
            "mask_index", "Index of the conifer mask", "auto", "auto is ndvi, or else excess_green.",
            choices=("auto", *INDICES), advanced=True,
        ),
        Parameter(
            "threshold", "Lowest index of a conifer", None,
            "For bands that run from 0 to 1. Left empty, it is found from the photo. In a model trained on "
            "reference trees, it is the share of trees that a cluster of colours must exceed.",
            search=(0.05, 0.9), advanced=True,
        ),
        Parameter("rays", "Rays", 36, "The corners of each outline.", limits=(4, 360), advanced=True),
        Parameter(
            "remove_spikes", "Remove spikes", False, "Takes the median of each ray and its two neighbours.",
            advanced=True,
        ),
        Parameter(
            "partition", "Never let crowns overlap", False,
            "Clips each outline to the cells of its own segment.", advanced=True,
        ),
        working_cell(0.06),
    ),
)  # fmt: skip
