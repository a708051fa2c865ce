from __future__ import annotations

from typing import Any

from ...core.imagery.index_names import INDICES
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class VegetationIndex(Algorithm):
    id_ = "vegetationindex"
    title = "Vegetation index"
    help_ = (
        "Computes a vegetation index from an aerial photo. Use it to see which index best sets your trees "
        "apart; the detectors compute their own.\n\n"
        + "\n\n".join(f"{name}: {index.formula}" for name, index in INDICES.items())
    )
    keywords = ("ndvi", "excess green", "hue", "photo", "orthophoto")

    def parameters(self) -> list[Any]:
        index_help = "auto takes ndvi where there is a near-infrared band, and otherwise excess_green."
        return [
            p.raster("INPUT", "Aerial photo"),
            p.choice("INDEX", "Index", ("auto", *INDICES), "auto", index_help),
            *p.bands(),
            p.pixel_size(),
            *p.tiling(),
            p.raster_output("OUTPUT", "Vegetation index"),
        ]

    def execute(self, call: Call) -> None:
        from ...core.imagery.indices import write_index

        write_index(
            call.raster("INPUT", "photo"), call.value("INDEX"), call.output("OUTPUT", "index"), call.job
        )
