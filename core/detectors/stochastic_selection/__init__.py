"""Stochastic selection of treetops: the subset of many candidates whose crowns are best shaped."""

from ...runtime.job import DEFAULT_SEED
from ...runtime.parameters import Parameter
from ..declaration import Detector, working_cell
from .presets import NARROWEST, PRESETS, SCHEDULES, SHAPE_LIMIT


def _sigmoid(name: str, label: str, meaning: str) -> tuple[Parameter, Parameter]:
    preset = "Left empty, it is the preset's."
    return (
        Parameter(
            f"{name}_midpoint", f"{label}: midpoint", None,
            f"A tree is as likely false as true where {meaning} has this value. {preset}",
            limits=(-SHAPE_LIMIT, SHAPE_LIMIT), advanced=True,
        ),
        Parameter(
            f"{name}_width", f"{label}: width", None, f"How gradually that chance changes. {preset}",
            limits=(NARROWEST, SHAPE_LIMIT), advanced=True,
        ),
    )  # fmt: skip


DETECTOR = Detector(
    name="stochastic_selection",
    algorithm="stochasticselection",
    title="Stochastic selection",
    help=(
        "Finds too many treetops in a canopy height model, then keeps those whose crowns are round, centred "
        "and little overlapped. Use it where large branches pass for trees, as in open stands of mature "
        "conifers.\n\n"
        "It can fit itself to your forest with no field data. It is slower than Local maxima."
    ),
    citation=(
        "Zhang (2015), Single Tree Detection from Airborne Laser Scanning Data: A Stochastic Approach, "
        "PhD dissertation, York University."
    ),
    kinds=("chm",),
    implementation="method:StochasticSelection",
    tags=("annealing", "marked point process", "watershed", "unsupervised"),
    crown_parameters=("crown_base",),
    parameters=(
        Parameter(
            "preset", "Crowns are", "overlapping",
            "How close the crowns stand. Too strict a choice loses real trees.", choices=tuple(PRESETS),
        ),
        Parameter(
            "self_fit", "Fit to this forest, without field data", False,
            "Starts from the preset, and learns the shape of a true crown from a sample of the raster.",
        ),
        Parameter("min_height", "Lowest tree", 5.0, "No lower top is a tree.", unit="m", limits=(0.0, 100.0)),
        Parameter(
            "min_radius", "Smallest crown radius", 1.0, "A smaller crown joins its neighbour, or is dropped.",
            unit="m", limits=(0.0, 20.0), search=(0.5, 1.8),
        ),
        Parameter(
            "max_radius", "Largest crown radius", 8.0, "A larger crown is split, or else dropped.",
            unit="m", limits=(0.5, 30.0),
        ),
        Parameter(
            "window_share", "Candidate window, as a share of height", 0.11,
            "A candidate is the highest point of a circle this wide. Keep it small: a missed top stays missed.",
            limits=(0.0, 0.6), search=(0.05, 0.16), advanced=True,
        ),
        Parameter(
            "smoothing", "Smoothing", 0.35, "The standard deviation of a Gaussian blur. The publication uses none.",
            unit="m", limits=(0.0, 5.0), search=(0.15, 0.5), advanced=True,
        ),
        Parameter(
            "canopy_floor", "Lowest canopy", 2.0, "Lower cells are in no crown. Raise it above any understorey.",
            unit="m", limits=(0.0, 100.0), advanced=True,
        ),
        Parameter(
            "crown_base", "Crown base", 0.5, "An outline ends where the surface falls below this share of its top.",
            limits=(0.0, 0.99), search=(0.2, 0.8), advanced=True,
        ),
        Parameter(
            "data_weight", "Weight of shape against overlap", 0.5, "Higher values keep more trees.",
            limits=(0.01, 1.0), search=(0.4, 0.85), advanced=True,
        ),
        Parameter(
            "symmetry_weight", "Weight of symmetry against area ratio", 0.5,
            "Symmetry is judged along eight rays, and the area ratio catches lobes between them.",
            limits=(0.0, 1.0), advanced=True,
        ),
        *_sigmoid("asymmetry", "Asymmetry", "the spread of its eight radii over their mean"),
        *_sigmoid("area_ratio", "Area ratio", "the share of its crown that lies within its disc"),
        *_sigmoid("overlap", "Overlap", "the share of the smaller of two discs that lies in the other"),
        Parameter(
            "schedule", "Cooling schedule", "quick",
            "How long the search takes. The published schedules are I, II and III of the dissertation.",
            choices=tuple(SCHEDULES), advanced=True,
        ),
        Parameter(
            "expected_density", "Expected density", None,
            "Turns on the prior-guided search, which steers towards this density while it cools.",
            unit="trees/ha", limits=(1.0, 10_000.0), advanced=True,
        ),
        Parameter(
            "seed", "Random seed", DEFAULT_SEED, "The same seed gives the same result.",
            limits=(0, 2**31 - 1), advanced=True,
        ),
        working_cell(0.5),
    ),
)  # fmt: skip
