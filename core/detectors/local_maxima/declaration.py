"""The declaration of local maxima."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...imagery.index_names import INDICES
from ...runtime.parameters import setting
from ..declaration import Detector, DetectorSettings, cell_setting, min_height_setting

if TYPE_CHECKING:
    from .method import LocalMaxima


# fmt: off
@dataclass(frozen=True)
class LocalMaximaSettings(DetectorSettings):
    """On a photo, those that are left empty hold None until the method is `adapted`."""

    smoothing: float = setting(
        "Smoothing", {"chm": 0.25, "photo": None},
        "The standard deviation of a Gaussian blur. More merges branches, and then small trees.",
        unit="m", limits=(0.0, 20.0), search={"chm": (0.0, 0.8), "photo": (0.3, 2.5)},
    )
    window: float = setting(
        "Window diameter", {"chm": 1.5, "photo": None},
        "A top is the highest point of a circle this wide, before the growth with height is added.",
        unit="m", limits=(0.0, 60.0), search={"chm": (0.5, 4.0), "photo": (1.0, 8.0)},
    )
    window_growth: float = setting(
        "Window growth with height", 0.04,
        "Metres added to the window's diameter for each metre of height.",
        unit="m/m", limits=(0.0, 0.5), search=(0.0, 0.12), kinds=("chm",),
    )
    min_height: float = min_height_setting("Nothing lower is a tree or part of a crown.")
    max_radius: float = setting(
        "Largest crown radius", {"chm": 8.0, "photo": None},
        "No crown reaches further from its top.",
        unit="m", limits=(0.1, 50.0), search={"photo": (2.0, 10.0)},
    )
    crown_base: float = setting(
        "Crown base", {"chm": 0.4, "photo": 0.35},
        "A crown ends where the surface falls below this share of its top.",
        limits=(0.0, 0.99), search=(0.2, 0.8), advanced=True,
    )
    crown_depth: float = setting(
        "Crown depth", 10.0,
        "A crown also ends this far below its top, so that tall trees do not swallow their low neighbours.",
        unit="m", limits=(0.1, 200.0), search=(4.0, 25.0), kinds=("chm",), advanced=True,
    )
    index: str = setting(
        "Vegetation index", "auto", "What tells foliage from the ground in a photo.",
        choices=("auto", *INDICES), kinds=("photo",), advanced=True,
    )
    threshold: float = setting(
        "Lowest index of a crown", None,
        "Lower values are not trees. Left empty, it is found from the photo.",
        limits=(-1e6, 1e6), kinds=("photo",), advanced=True,
    )
    crown_index: float = setting(
        "Typical index of a crown", None,
        "Set it below the lowest index where trees are darker than the ground. Left empty, it is found "
        "from the photo.",
        limits=(-1e6, 1e6), kinds=("photo",), advanced=True,
    )
    crown_texture: float = setting(
        "Texture of a crown", None,
        "The contrast between neighbouring cells below which plants count as lawn; 0 ignores it. Left empty, it is "
        "found from the photo.",
        limits=(0.0, 1.0), kinds=("photo",), advanced=True,
    )
    min_likeness: float = setting(
        "Least likeness to a crown", 0.4,
        "How much a top must look like sunlit foliage, where 1 is typical. Lower it to find more trees.",
        limits=(0.01, 2.0), search=(0.2, 0.8), kinds=("photo",),
    )
    working_cell: float = cell_setting({"chm": 0.5, "photo": 0.4})
# fmt: on


def settings_for_crowns(kind: str, width: float) -> dict[str, float]:
    """The settings for crowns that are typically `width` metres wide."""
    if kind == "photo":
        return {"smoothing": 0.2 * width, "working_cell": min(0.4, width / 8)}
    scale = {"smoothing": 0.07 * width, "window": 0.55 * width, "window_growth": 0.0}
    return {**scale, "max_radius": min(1.5 * width, 50.0), "working_cell": min(0.5, width / 6)}


def _load_method() -> type[LocalMaxima]:
    from .method import LocalMaxima

    return LocalMaxima


LOCAL_MAXIMA = Detector(
    name="local_maxima",
    algorithm="localmaxima",
    title="Local maxima",
    help=(
        "Smooths the canopy, takes every cell that is the highest in its window as a treetop, and grows "
        "crowns downhill from the tops. The fastest method, and hard to beat on a canopy height model."
    ),
    citation=(
        "Popescu and Wynne (2004), Photogrammetric Engineering & Remote Sensing 70:589–604; "
        "Meyer and Beucher (1990), Journal of Visual Communication and Image Representation 1:21–46."
    ),
    kinds=("chm", "photo"),
    settings_class=LocalMaximaSettings,
    load_method=_load_method,
    crown_parameters=("max_radius", "crown_base", "crown_depth"),
    tags=("watershed", "variable window"),
)
