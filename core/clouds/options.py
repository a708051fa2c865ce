"""The choices in turning a survey into heights. Dialogs import this, so it stays light."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..runtime.errors import CrownwiseError

if TYPE_CHECKING:
    from ..io.rasters import Raster

GROUND_SOURCES = ("auto", "classify", "heights")
COLOURS = ("none", "nir", "green")


@dataclass(frozen=True)
class CloudOptions:
    """`ground` is where the terrain comes from, unless a `dtm` is given:

    auto      each file's ground class, or else our own classification; heights are recognised
    classify  our own classification, whatever the files say
    heights   nowhere, since the points are heights above ground already
    none      nowhere, and the points keep their elevations

    Points bright in `colour` are never classified as ground.
    """

    ground: str = "auto"
    dtm: Raster | None = None
    colour: str = "none"
    remove_isolated: bool = True
    # Keeps noise, in the classes ISOLATED and NOISE, and the true heights of buildings and water.
    every_point: bool = False

    def __post_init__(self) -> None:
        if self.ground not in (*GROUND_SOURCES, "none") or self.colour not in COLOURS:
            raise CrownwiseError(
                f"GROUND must be one of {', '.join(GROUND_SOURCES)}, and COLOUR one of {', '.join(COLOURS)}."
            )
