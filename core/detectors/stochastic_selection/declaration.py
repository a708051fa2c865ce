"""The declaration of stochastic selection, with the published presets of its energy and its cooling."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from ...runtime.job import DEFAULT_SEED
from ...runtime.parameters import setting
from ..declaration import Detector, DetectorSettings, cell_setting, min_height_setting

if TYPE_CHECKING:
    from .method import StochasticSelection


class Sigmoid(NamedTuple):
    """The probability that a tree is false, given one feature. A negative `width` makes it fall."""

    midpoint: float
    width: float


class Sigmoids(NamedTuple):
    asymmetry: Sigmoid
    area_ratio: Sigmoid
    overlap: Sigmoid


# Whether a larger value of each feature speaks against a tree (1) or for it (−1).
DIRECTIONS = (1, -1, 1)
# Features run from 0 to about 1, so a midpoint or a width beyond the limit says nothing about them.
MIN_WIDTH, SHAPE_LIMIT = 0.01, 10.0

PRESETS = {
    "extremely_separate": Sigmoids(Sigmoid(0.20, 0.03), Sigmoid(0.90, -0.02), Sigmoid(0.05, 0.01)),
    "separate": Sigmoids(Sigmoid(0.30, 0.05), Sigmoid(0.80, -0.03), Sigmoid(0.10, 0.01)),
    "touching": Sigmoids(Sigmoid(0.40, 0.10), Sigmoid(0.70, -0.07), Sigmoid(0.35, 0.03)),
    "overlapping": Sigmoids(Sigmoid(0.50, 0.15), Sigmoid(0.60, -0.12), Sigmoid(0.60, 0.05)),
    "extremely_overlapping": Sigmoids(Sigmoid(0.60, 0.20), Sigmoid(0.50, -0.15), Sigmoid(0.70, 0.05)),
}


class Schedule(NamedTuple):
    """Geometric cooling from `first` to `last`, in sweeps that each try every candidate once."""

    first: float
    last: float
    sweeps: int


def _published(first: float, cooling: float, iterations: int) -> Schedule:
    """The publication counts single flips, on plots of about 250 candidates."""
    return Schedule(first, first * cooling**iterations, round(iterations / 250))


SCHEDULES = {
    "quick": Schedule(0.3, 0.02, 40),
    "thorough": Schedule(0.5, 0.01, 200),
    "published_1": _published(5, 0.99995, 87_500),
    "published_2": _published(5, 0.9998, 21_500),
    "published_3": _published(0.5, 0.99995, 41_500),
}


_IF_EMPTY = "Left empty, it is fitted, or else the preset's."


def _midpoint(label: str, meaning: str) -> Any:
    help = f"A tree is as likely false as true where {meaning} has this value. {_IF_EMPTY}"
    return setting(f"{label}: midpoint", None, help, limits=(-SHAPE_LIMIT, SHAPE_LIMIT), advanced=True)


def _width(label: str) -> Any:
    help = f"How gradually that probability changes. {_IF_EMPTY}"
    return setting(f"{label}: width", None, help, limits=(MIN_WIDTH, SHAPE_LIMIT), advanced=True)


# fmt: off
@dataclass(frozen=True)
class StochasticSelectionSettings(DetectorSettings):
    preset: str = setting(
        "Crowns are", "overlapping",
        "How close the crowns stand. Too strict a choice loses real trees.", choices=tuple(PRESETS),
    )
    self_fit: bool = setting(
        "Fit to this forest, without field data", False,
        "Starts from the preset, and learns the shape of a true crown from a sample of the raster. "
        "Any midpoint or width that you give is kept.",
    )
    min_height: float = min_height_setting("No lower top is a tree.", default=5.0)
    min_radius: float = setting(
        "Smallest crown radius", 1.0, "A smaller crown joins its neighbour, or is dropped.",
        unit="m", limits=(0.0, 20.0), search=(0.5, 1.8),
    )
    max_radius: float = setting(
        "Largest crown radius", 8.0, "A larger crown is split, or else dropped.",
        unit="m", limits=(0.5, 30.0),
    )
    window_share: float = setting(
        "Candidate window, as a share of height", 0.11,
        "A candidate is the highest point of a circle this wide. Keep it small: a missed top stays missed.",
        limits=(0.0, 0.6), search=(0.05, 0.16), advanced=True,
    )
    smoothing: float = setting(
        "Smoothing", 0.35, "The standard deviation of a Gaussian blur. The publication uses none.",
        unit="m", limits=(0.0, 5.0), search=(0.15, 0.5), advanced=True,
    )
    canopy_floor: float = setting(
        "Lowest canopy", 2.0, "Lower cells are in no crown. Raise it above any understorey.",
        unit="m", limits=(0.0, 100.0), advanced=True,
    )
    crown_base: float = setting(
        "Crown base", 0.5, "An outline ends where the surface falls below this share of its top.",
        limits=(0.0, 0.99), search=(0.2, 0.8), advanced=True,
    )
    data_weight: float = setting(
        "Weight of shape against overlap", 0.5, "Higher values keep more trees.",
        limits=(0.01, 1.0), search=(0.4, 0.85), advanced=True,
    )
    symmetry_weight: float = setting(
        "Weight of symmetry against area ratio", 0.5,
        "Symmetry is judged along eight rays, and the area ratio catches lobes between them.",
        limits=(0.0, 1.0), advanced=True,
    )
    asymmetry_midpoint: float | None = _midpoint(
        "Asymmetry", "the spread of its eight radii over their mean"
    )
    asymmetry_width: float | None = _width("Asymmetry")
    area_ratio_midpoint: float | None = _midpoint(
        "Area ratio", "the share of its crown that lies within its disc"
    )
    area_ratio_width: float | None = _width("Area ratio")
    overlap_midpoint: float | None = _midpoint(
        "Overlap", "the share of the smaller of two discs that lies in the other"
    )
    overlap_width: float | None = _width("Overlap")
    schedule: str = setting(
        "Cooling schedule", "quick",
        "How long the search takes. The published schedules are I, II and III of the dissertation.",
        choices=tuple(SCHEDULES), advanced=True,
    )
    expected_density: float | None = setting(
        "Expected density", None,
        "Turns on the prior-guided search, which steers towards this density while it cools.",
        unit="trees/ha", limits=(1.0, 10_000.0), advanced=True,
    )
    seed: int = setting(
        "Random seed", DEFAULT_SEED, "The same seed gives the same result.",
        limits=(0, 2**31 - 1), advanced=True,
    )
    working_cell: float = cell_setting(0.5)
# fmt: on


def _load_method() -> type[StochasticSelection]:
    from .method import StochasticSelection

    return StochasticSelection


STOCHASTIC_SELECTION = Detector(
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
    settings_class=StochasticSelectionSettings,
    load_method=_load_method,
    tags=("annealing", "marked point process", "watershed", "unsupervised"),
    crown_parameters=("crown_base",),
)
