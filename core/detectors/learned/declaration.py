"""The declaration of the learned detector."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...runtime.parameters import setting
from ..declaration import Detector, DetectorSettings, cell_setting, min_height_setting

if TYPE_CHECKING:
    from .method import Learned


# fmt: off
@dataclass(frozen=True)
class LearnedSettings(DetectorSettings):
    min_probability: float | None = setting(
        "Least probability", None,
        "Less likely trees are left out. Training chooses the value with the best F1 on plots that it sets aside.",
        limits=(0.0, 1.0),
    )
    min_height: float = min_height_setting("Nothing lower is a tree.")
    steps: int = setting(
        "Training steps", 0,
        "How long each network trains. With 0 it follows the number of trees. More helps with thousands of trees.",
        limits=(0, 100_000), advanced=True,
    )
    working_cell: float | None = cell_setting(None)
# fmt: on


def _load_method() -> type[Learned]:
    from .method import Learned

    return Learned


LEARNED = Detector(
    name="learned",
    title="Learned network",
    help=(
        "Learns what the centre of a tree looks like, and how large its crown is, from your own reference "
        "trees. On a photo it starts from the photo network, and a few dozen trees will do; on heights or an "
        "index it needs a few hundred. It needs no graphics card."
    ),
    citation=(
        "Ronneberger, Fischer and Brox (2015), U-Net, MICCAI; Zhou, Wang and Krähenbühl (2019), Objects as points."
    ),
    kinds=("chm", "photo"),
    settings_class=LearnedSettings,
    load_method=_load_method,
    min_trees=200,
    min_trees_on_photo=24,
)
