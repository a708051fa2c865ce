from __future__ import annotations

from ...core.imagery.index_names import INDICES
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class VegetationIndex(Algorithm):
    id_ = "vegetationindex"
    title = "Vegetation index"
    help_ = (
        "Computes a vegetation index from an aerial photo. Use it to see which index best sets your trees "
        "apart; the detectors compute their own. A detector that you train on the index also takes the "
        "photo itself.\n\n" + "\n\n".join(f"{name}: {index.formula}" for name, index in INDICES.items())
    )
    keywords = ("ndvi", "excess green", "hue", "photo", "orthophoto")

    def parameters(self) -> list[p.Definition]:
        return [
            p.raster("INPUT", "Aerial photo"),
            p.vegetation_index("Index"),
            *p.photo_reading(),
            *p.extent_and_crs(),
            *p.tiling(),
            p.raster_output("OUTPUT", "Vegetation index"),
        ]

    def execute(self, call: Call) -> None:
        from ...core.imagery.indices import write_index
        from ...core.io.parts import cropped

        photo = cropped(call.raster("INPUT", "photo"), call.extent())
        write_index(photo, call.value("INDEX"), call.output("OUTPUT", "index"), call.job)
