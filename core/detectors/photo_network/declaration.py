"""The declaration of the photo network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...runtime.parameters import setting
from ..declaration import Detector, DetectorSettings, cell_setting, min_height_setting

if TYPE_CHECKING:
    from .method import PhotoNetwork


# fmt: off
@dataclass(frozen=True)
class PhotoNetworkSettings(DetectorSettings):
    """Those that are left empty hold None until the method is `adapted`."""

    crown_size: float | None = setting(
        "Typical crown width", None,
        "Sets the scale at which the network looks. Left empty, it is found from the photo.",
        unit="m", limits=(0.2, 60.0),
    )
    min_probability: float | None = setting(
        "Least probability", None,
        "Less likely trees are left out. Left empty, it is found from the photo.",
        limits=(0.0, 1.0), search=(0.2, 0.6),
    )
    min_height: float = min_height_setting("Nothing lower is a tree.")
    working_cell: float | None = cell_setting(None)
# fmt: on


def _load_method() -> type[PhotoNetwork]:
    from .method import PhotoNetwork

    return PhotoNetwork


PHOTO_NETWORK = Detector(
    name="photo_network",
    title="Photo network",
    help=(
        "A network that has already learned what crowns look like in forests, woodland, towns and orchards. "
        "It needs no plots and no graphics card. Plots, even with counts alone, fit its threshold."
    ),
    citation=(
        "He, Zhang, Ren and Sun (2016), Deep residual learning for image recognition, CVPR; "
        "Zhou, Wang and Krähenbühl (2019), Objects as points."
    ),
    kinds=("photo",),
    settings_class=PhotoNetworkSettings,
    load_method=_load_method,
)
