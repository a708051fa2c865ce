from __future__ import annotations

from typing import Any

from ...core.data.fields import TREE_FIELDS
from ...core.data.units import US
from ..framework import parameters as p
from ..framework import stands
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class MeasureCrowns(Algorithm):
    id_ = "measurecrowns"
    title = "Measure edited crowns"
    help_ = (
        "Takes each crown's size, top and height afresh. Use it after you have merged, split, moved or drawn "
        "crowns, or on crowns from other software.\n\n"
        "Given treetops and a canopy height model, it grows a crown from each. Deleting, adding and "
        "moving tops is often the quickest way to correct a map."
    )
    keywords = ("edit", "correct", "import", "crown", "treetop", "watershed", "remeasure")

    def parameters(self) -> list[Any]:
        chm_help = "Gives each crown its top and height. Treetops need it."
        radius_help = "For treetops: no crown grows further from its top."
        return [
            p.layer("INPUT", "Crowns or treetops", "any"),
            p.raster("CHM", "Canopy height model", chm_help, optional=True),
            p.advanced(
                p.number("MAX_RADIUS", "Largest crown radius (m)", 10.0, radius_help, low=0.5, high=50)
            ),
            stands.units(),
            p.z_unit(),
            *p.extent_and_crs("Only the trees whose tops lie within it are measured and written."),
            *p.tiling(),
            p.layer_output("OUTPUT", "Measured crowns", "polygon"),
            p.number_output("TREE_COUNT", "Number of trees"),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.io.layer_parts import layer_within
        from ...core.workflows.remeasuring import remeasure_crowns

        layer, chm = call.layer("INPUT"), call.optional_raster("CHM", "chm")
        layer = layer_within(layer, call.extent(), layer, call.job)
        output = call.output("OUTPUT", "crowns", US.fields(TREE_FIELDS))
        remeasure_crowns(layer, chm, output, call.job, call.value("MAX_RADIUS"), stands.read_units(call))
        return {"TREE_COUNT": layer.count}
