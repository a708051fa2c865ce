from __future__ import annotations

from typing import Any

from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call
from .declared import read_source, source_parameters, tree_count, tree_outputs, write_detection


class DetectTrees(Algorithm):
    id_ = "detecttrees"
    title = "Detect trees"
    help_ = (
        "Maps tree crowns in a canopy height model or an aerial photo. Start here: with no model it works "
        "out which it was given and uses the best untrained method for it.\n\n"
        "A model from Train a detector fits the method to your own forest, and is more accurate."
    )
    keywords = ("detect", "crown", "treetop", "segmentation", "itd", "count")

    def parameters(self) -> list[Any]:
        return [
            *source_parameters(),
            p.number("MIN_HEIGHT", "Lowest tree (m)", 2.0, "Applies where heights are known.", high=100),
            *p.raster_reading(),
            *p.tiling(),
            *tree_outputs(),
            tree_count(),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.detectors.untrained import untrained_method

        source, min_height = read_source(call), call.value("MIN_HEIGHT")
        return write_detection(
            call, source, untrained_method(source, min_height, call.job.part(0, 0.05)), min_height
        )
