"""The declaration of adaptive peaks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...imagery.index_names import INDICES
from ...runtime.parameters import setting
from ..declaration import Detector, DetectorSettings, cell_setting, min_height_setting

if TYPE_CHECKING:
    from .method import AdaptivePeaks

_RANGE_HELP = "The photo is scaled so that this is {}. Left empty, it is found from the photo."


# fmt: off
@dataclass(frozen=True)
class AdaptivePeaksSettings(DetectorSettings):
    sigma: float = setting(
        "Scale of peaks and valleys", {"chm": 0.7, "photo": 2.2},
        "The width σ of the Laplacian of Gaussian. About a quarter of a typical crown's diameter. "
        "It is never less than 0.7 cells.",
        unit="m", limits=(0.01, 20.0), search={"chm": (0.35, 1.75), "photo": (0.5, 3.5)},
    )
    min_value: float = setting(
        "Least height or index of a top", {"chm": 4.0, "photo": 0.55},
        "Metres in a canopy height model. In a photo, a share of the index's range.",
        limits=(-10.0, 100.0), search={"chm": (2.0, 12.0), "photo": (0.2, 0.9)},
    )
    min_radius: float = setting(
        "Smallest circle", {"chm": 1.0, "photo": 2.5},
        "No two trees are closer than this. It is held between one cell and the largest circle.",
        unit="m", limits=(0.0, 30.0), search={"chm": (0.25, 1.5), "photo": (0.5, 4.0)},
    )
    max_radius: float = setting(
        "Largest circle", {"chm": 4.0, "photo": 5.0},
        "The search for the surrounding valley ends here, even if it has found none. From 1 to 100 cells.",
        unit="m", limits=(0.02, 30.0),
    )
    crowns: str = setting(
        "Crowns", "segments",
        "Segments are grown downhill from the tops. The method's own circles tend to be too small.",
        choices=("segments", "circles"),
    )
    min_height: float = min_height_setting("Nothing lower is a tree or part of a crown.")
    index: str = setting(
        "Vegetation index", "auto", "The layer that tells trees from bare ground.",
        choices=("auto", *INDICES), kinds=("photo",),
        search=("auto", "nir_minus_red", "green_minus_red", "nir", "green"),
    )
    edge_layer: str = setting(
        "Edge layer", "index",
        "Where valleys are sought: nir or green if shadow parts the crowns, the index if soil does.",
        choices=("index", "nir", "green"), search=("index", "nir", "green"), kinds=("photo",),
    )
    max_valley: float = setting(
        "Greatest curvature at a top", {"chm": 4.0, "photo": -0.015},
        "A cell that lies in a deeper valley than this is no top.",
        search={"chm": (0.0, 13.0), "photo": (-0.03, 0.01)}, advanced=True,
    )
    stop_drop: float = setting(
        "Stop at a drop of", 2.7,
        "The circle stops growing where the canopy is this far below the top.",
        unit="m", limits=(0.0, 100.0), search=(0.0, 5.0), kinds=("chm",), advanced=True,
    )
    stop_index: float = setting(
        "Stop at bare ground", 0.3, "The circle stops growing where the index is below this.",
        limits=(-10.0, 10.0), search=(0.0, 0.7), kinds=("photo",), advanced=True,
    )
    stop_shadow: float = setting(
        "Stop at shadow", 0.3, "The circle stops growing where the edge layer is below this.",
        limits=(-10.0, 10.0), search=(0.0, 0.7), kinds=("photo",), advanced=True,
    )
    min_boundary: float = setting(
        "Weakest boundary rewarded", {"chm": 4.0, "photo": 0.02},
        "A circle whose mean curvature is lower earns nothing.",
        limits=(0.0, 1e6), search={"chm": (0.0, 13.0), "photo": (0.0, 0.1)}, advanced=True,
    )
    radius_bonus: float = setting(
        "Preference for large circles", {"chm": -10.0, "photo": 0.02},
        "The curvature λ added to a circle's score for each metre of its radius.",
        search={"chm": (-25.0, 10.0), "photo": (-0.05, 0.05)}, advanced=True,
    )
    boundary_weight: float = setting(
        "Weight of the boundary", {"chm": 0.3, "photo": 1.0},
        "α, the weight of the circle's score. Only the ratios of the three weights matter.",
        limits=(0.0, 1e6), search={"chm": (0.0, 2.0), "photo": (0.0, 4.0)}, advanced=True,
    )
    peak_weight: float = setting(
        "Weight of the peak", {"chm": -2.0, "photo": -3.0},
        "β, the weight of the curvature at the top. It is negative, as that is on a summit.",
        limits=(-1e6, 0.0), search=(-4.0, 0.0), advanced=True,
    )
    value_weight: float = setting(
        "Weight of the height or index", {"chm": 3.0, "photo": 0.2},
        "γ, the weight of the top's own height or index.",
        limits=(0.0, 1e6), search={"chm": (0.0, 5.0), "photo": (0.0, 0.5)}, advanced=True,
    )
    crown_radius: float = setting(
        "Largest segment radius", {"chm": 8.0, "photo": 5.0},
        "No segment reaches further from its top.",
        unit="m", limits=(0.05, 50.0), search=(1.5, 8.0), advanced=True,
    )
    crown_base: float = setting(
        "Segment base", {"chm": 0.5, "photo": 0.6},
        "A segment ends where the height or index falls below this share of its top's.",
        limits=(0.0, 0.99), search=(0.3, 0.85), advanced=True,
    )
    kernel: str = setting(
        "Kernel", "balanced",
        "The published kernel has 11 taps, and lets brightness or height leak into the curvature.",
        choices=("balanced", "published"), advanced=True,
    )
    strip_width: float = setting(
        "Strip width", 1.5,
        "Curvature is taken along strips this wide: at least three cells, and at most the largest circle.",
        unit="m", limits=(0.0, 10.0), advanced=True,
    )
    index_low: float | None = setting(
        "Low end of the index", None, _RANGE_HELP.format(0), kinds=("photo",), advanced=True,
    )
    index_high: float | None = setting(
        "High end of the index", None, _RANGE_HELP.format(1), kinds=("photo",), advanced=True,
    )
    edge_low: float | None = setting(
        "Low end of the edge layer", None, _RANGE_HELP.format(0), kinds=("photo",), advanced=True
    )
    edge_high: float | None = setting(
        "High end of the edge layer", None, _RANGE_HELP.format(1), kinds=("photo",), advanced=True
    )
    working_cell: float = cell_setting(
        {"chm": 0.5, "photo": 0.8}, search={"chm": (0.5, 0.75, 1.0), "photo": (0.5, 0.8, 1.2)}
    )
# fmt: on


def _load_method() -> type[AdaptivePeaks]:
    from .method import AdaptivePeaks

    return AdaptivePeaks


ADAPTIVE_PEAKS = Detector(
    name="adaptive_peaks",
    algorithm="adaptivepeaks",
    title="Adaptive peaks",
    help=(
        "Gives every plausible cell the circle that best follows the shadow or canopy gap around it, and "
        "keeps the cells that score highest in their own circle. It was made to be trained on plot counts: "
        "use Train a detector rather than setting its parameters by hand. Unlike the published search, "
        "training keeps each parameter within its limits, and within two widths of its starting range.\n\n"
        "Curvatures are in metres of height, or shares of the photo's range, per square metre."
    ),
    citation=(
        "Bortolot (2004), An Adaptive Computer Vision Technique for Estimating the Biomass and Density of "
        "Loblolly Pine Plantations using Digital Orthophotography and LiDAR Imagery, PhD dissertation, "
        "Virginia Tech."
    ),
    kinds=("chm", "photo"),
    settings_class=AdaptivePeaksSettings,
    load_method=_load_method,
    tags=("laplacian", "radial search", "plantation"),
    crown_parameters=("crown_radius", "crown_base"),
)
