from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.errors import CrownwiseError
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call
from .declared import read_source, source_parameters, tree_count, tree_outputs, write_detection

if TYPE_CHECKING:
    from ...core.detectors.method import Method
    from ...core.detectors.scene import Source

# The setting that THRESHOLD replaces, in the detectors whose score is a probability.
_PROBABILITY = "min_probability"
_THRESHOLD_HELP = (
    "For a model of the learned method. Lower it to miss fewer trees, or raise it for fewer false ones. "
    "Left empty, it is the value that did best in training."
)


class DetectTrees(Algorithm):
    id_ = "detecttrees"
    title = "Detect trees"
    help_ = (
        "Maps tree crowns in a canopy height model or an aerial photo. Start here: with no model it works "
        "out which it was given and uses the best untrained method for it.\n\n"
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
            p.number("MIN_HEIGHT", "Lowest tree (m)", None, height_help, high=100),
            p.number(
                "THRESHOLD", "Least probability of a tree", None, _THRESHOLD_HELP, high=1, advanced=True
            ),
            *p.raster_reading(),
            *p.tiling(),
            *tree_outputs(),
            tree_count(),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        source = read_source(call)
        return write_detection(call, source, *(_trained if call.given("MODEL") else _untrained)(call, source))


def least_height(call: Call, source: Source) -> float:
    """MIN_HEIGHT. Its default spares the seedlings of a photo, whose heights are estimated from their crowns."""
    if call.given("MIN_HEIGHT"):
        return float(call.value("MIN_HEIGHT"))
    return 2.0 if source.kind == "chm" or source.chm else 0.0


def _untrained(call: Call, source: Source) -> tuple[Method[Any], float]:
    from ...core.detectors.untrained import untrained_method

    if call.given("THRESHOLD"):
        raise CrownwiseError(
            "THRESHOLD applies to a model of the learned method. Give one as MODEL, or clear it."
        )
    min_height = least_height(call, source)
    return untrained_method(source, min_height, call.job.part(0, 0.05)), min_height


def _trained(call: Call, source: Source) -> tuple[Method[Any], float]:
    from ...core.training.model import load_detector

    model = load_detector(str(call.file("MODEL")))
    settings = {_PROBABILITY: call.value("THRESHOLD")} if call.given("THRESHOLD") else {}
    if settings.keys() - model.members[0].settings.keys():
        raise CrownwiseError(
            f"THRESHOLD applies to a model of the learned method, and this is one of {model.detector.name}. "
            "Leave it empty."
        )
    min_height = call.value("MIN_HEIGHT") if call.given("MIN_HEIGHT") else model.min_height
    return model.method_for(source, call.job.part(0, 0.05), min_height, **settings), min_height
