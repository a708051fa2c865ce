from __future__ import annotations

from typing import Any

from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class TreeMask(Algorithm):
    id_ = "treemask"
    title = "Tree mask"
    help_ = (
        "Marks where an aerial photo shows trees, for use as the MASK of any detector. Use it when a "
        "detector finds trees in grass, moss or roofs.\n\n"
        "With examples, the photo's colours are clustered and each cluster follows the examples in it. Mark "
        "30 or more spots on trees, in sun and in shade, and as many on each other kind of cover.\n\n"
        "Without examples, trees are wherever a vegetation index exceeds a threshold."
    )
    citation = (
        "Pouliot, King and Pitt (2005), Canadian Journal of Forest Research 35; "
        "Otsu (1979), IEEE Transactions on Systems, Man, and Cybernetics 9:62–66."
    )
    keywords = ("mask", "classify", "cluster", "threshold", "photo", "conifer", "canopy cover")

    def parameters(self) -> list[Any]:
        examples_help = "Points or polygons, some on trees and some on other things."
        field_help = "Left empty, a field called class, label, tree or type is used."
        class_help = (
            "Several can be given, with commas. Left empty: 1, true, yes, tree, conifer and the like."
        )
        threshold_help = (
            "In the numbers that Vegetation index writes. Left empty, it is found from the photo."
        )
        ground_help = "Finds the threshold that keeps only the greenest of the plants."
        dilation_help = "Closes pinholes, and recovers the dark rims of crowns."
        return [
            p.raster("INPUT", "Aerial photo"),
            p.layer("EXAMPLES", "Examples", "any", examples_help, optional=True),
            p.field("CLASS_FIELD", "Field with each example's class", "EXAMPLES", field_help),
            p.text("TREE_CLASS", "Class that means tree", class_help),
            p.vegetation_index("Index (without examples)"),
            p.number("THRESHOLD", "Threshold (without examples)", None, threshold_help, low=-1e6, high=1e6),
            p.switch("GREEN_GROUND", "The ground has grass or moss (without examples)", False, ground_help),
            p.advanced(p.number("CLUSTERS", "Number of clusters", 100, low=2, high=1000)),
            p.advanced(p.number("DILATION", "Grow the mask (cells)", 1, dilation_help, high=50)),
            p.seed(),
            *p.photo_reading(),
            *p.extent_and_crs(),
            *p.tiling(),
            p.raster_output("OUTPUT", "Tree mask"),
            p.number_output("COVER", "Share of the photo in the mask (%)"),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.imagery.masks import cluster_rule, index_rule, read_mask_examples, write_mask
        from ...core.io.parts import cropped

        job, value = call.job, call.value
        photo, layer = call.raster("INPUT", "photo"), call.optional_layer("EXAMPLES")
        part, output = cropped(photo, call.extent()), call.output("OUTPUT", "mask")
        if layer is None:
            rule = index_rule(photo, job, value("INDEX"), value("THRESHOLD"), value("GREEN_GROUND"))
        else:
            if call.given("THRESHOLD"):
                job.warn("THRESHOLD is not used, since EXAMPLES are given.")
            examples = read_mask_examples(
                layer, photo, job.part(0, 0.1), value("CLASS_FIELD"), value("TREE_CLASS")
            )
            rule = cluster_rule(photo, examples, job, value("CLUSTERS"), value("SEED"))
        return {"COVER": 100 * write_mask(part, rule, output, job.part(0.1, 1), value("DILATION"))}
