from __future__ import annotations

from ...core.metrics.trees.fields import LEAF_OFF, METRICS, POINT_COUNT
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class TreeMetrics(Algorithm):
    id_ = "treemetrics"
    title = "Tree metrics from points"
    help_ = (
        "Measures the shape, intensity and returns of the LiDAR points in each crown. Use it on crowns from "
        "any detector, before training or predicting species and diameter.\n\n"
        "Metrics that the cloud cannot give, for lack of intensity or return numbers, are NULL."
    )
    citation = "Ayrey (2015), MSc thesis, University of Maine."
    keywords = ("lidar", "las", "laz", "intensity", "crown width", "profile", "species")

    def parameters(self) -> list[p.Definition]:
        leaf_off_help = "A second flight without leaves. Its intensity tells conifers from broadleaves well."
        return [
            p.layer("INPUT", "Crowns", "polygon"),
            *p.survey(),
            p.advanced(p.point_file("LEAF_OFF", "Leaf-off point cloud", leaf_off_help, optional=True)),
            *p.tiling(),
            p.layer_output("OUTPUT", "Crowns with metrics", "polygon"),
        ]

    def execute(self, call: Call) -> None:
        from ...core.metrics.trees.measuring import write_metrics

        crowns, survey, leaf_off = call.layer("INPUT"), call.survey(), call.optional_survey("LEAF_OFF")
        output = call.output("OUTPUT", "crowns", [POINT_COUNT, *METRICS, *LEAF_OFF])
        write_metrics(crowns, survey, output, call.job, leaf_off)
