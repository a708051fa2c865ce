"""The declaration of the height network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...runtime.parameters import setting
from ..declaration import Detector, DetectorSettings, cell_setting, min_height_setting

if TYPE_CHECKING:
    from .method import HeightNetwork


# fmt: off
@dataclass(frozen=True)
class HeightNetworkSettings(DetectorSettings):
    crown_size: float | None = setting(
        "Typical crown width", None,
        "Left empty, the network sizes each crown. Given, tops are sought in a window of this scale, and the "
        "network only finds the buildings.",
        unit="m", limits=(0.2, 60.0),
    )
    min_probability: float = setting(
        "Least probability", 0.25, "Less likely trees are left out.", limits=(0.0, 1.0), search=(0.05, 0.7)
    )
    crown_spread: float = setting(
        "Crown spread", 1.0, "Widens or narrows the room that the network gives each crown.",
        limits=(0.5, 2.0), search=(0.75, 1.3), advanced=True,
    )
    min_height: float = min_height_setting("Nothing lower is a tree or part of a crown.")
    working_cell: float | None = cell_setting(None)
# fmt: on


def _load_method() -> type[HeightNetwork]:
    from .method import HeightNetwork

    return HeightNetwork


HEIGHT_NETWORK = Detector(
    name="height_network",
    title="Height network",
    help=(
        "A small network that has already learned the shapes of crowns and of roofs, from plantations to "
        "rainforest. It finds the size of each crown for itself. Plots, even with counts alone, fit its threshold."
    ),
    citation=(
        "Ronneberger, Fischer and Brox (2015), U-Net, MICCAI; Zhou, Wang and Krähenbühl (2019), Objects as points."
    ),
    kinds=("chm",),
    settings_class=HeightNetworkSettings,
    load_method=_load_method,
    crown_parameters=("crown_spread",),
)
