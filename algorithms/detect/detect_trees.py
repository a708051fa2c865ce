from __future__ import annotations

from typing import Any

from ..framework import parameters as p
from ..framework import stands
from ..framework.algorithm import Algorithm
from ..framework.call import Call
from .declared import read_source, source_parameters, tree_outputs, write_detection

_THRESHOLD_HELP = (
    "For the networks that run with no model, and for the learned method. Lower it to miss fewer trees, or raise "
    "it for fewer false ones. Left empty, it suits the input, or is the value that did best in training."
)


class DetectTrees(Algorithm):
    id_ = "detecttrees"
    title = "Detect trees"
    help_ = (
        "Maps tree crowns in a canopy height model or an aerial photo. Start here: with no model it works "
        "out which it was given and runs a network that has already learned what crowns look like in "
        "it.\n\n"
        "A model from Train a detector fits the method to your own forest, and is more accurate. Give it "
        "the same kind of input that it was trained on."
    )
    keywords = ("detect", "crown", "treetop", "segmentation", "itd", "count")

    def parameters(self) -> list[Any]:
        main, *others = source_parameters()
        height_help = "Applies where heights are known. Left empty, it is the model's, or else 2 m."
        return [
            main,
            p.model("MODEL", "Detector model", "A file from Train a detector.", optional=True),
            *others,
            p.exclude(),
            p.number("MIN_HEIGHT", "Lowest tree (m)", None, height_help, high=100),
            p.max_height(),
            p.crown_size(),
            p.advanced(p.number("THRESHOLD", "Least probability of a tree", None, _THRESHOLD_HELP, high=1)),
            stands.units(),
            *p.raster_reading(),
            *p.extent_and_crs(),
            *p.tiling(),
            *tree_outputs(),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.detectors.choosing import choose_method, with_max_height
        from ...core.detectors.model import load_detector

        source, path = read_source(call), call.file("MODEL")
        model, job = load_detector(path) if path else None, call.job.part(0, 0.05)
        source = model.source_for(source, job.part(0, 0)) if model else source
        given = map(call.value, ("MIN_HEIGHT", "THRESHOLD", "CROWN_SIZE"))
        method, record = choose_method(source, model, job, *given)
        record = with_max_height(record, call.value("MAX_HEIGHT"), source, job)
        return write_detection(call, source, method, record)
