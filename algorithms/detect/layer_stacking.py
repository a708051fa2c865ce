from __future__ import annotations

from typing import Any

from ...core.detectors.layer_stacking.declaration import LayerStackingSettings
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call
from .declared import tree_outputs


class LayerStacking(Algorithm):
    id_ = "layerstacking"
    title = "Layer stacking (point cloud)"
    help_ = (
        "Finds trees in the LiDAR points themselves, by slicing the cloud into 1 m layers and stacking the "
        "footprints of their clusters. Use it on clouds of 5 or more pulses per m², above all to give "
        "each point its tree.\n\n"
        "It needs returns from inside the canopy. For sparse or photogrammetric clouds, make a canopy "
        "height model and use Detect trees."
    )
    citation = "Ayrey (2015), MSc thesis, University of Maine."
    keywords = ("detect", "crown", "treetop", "segmentation", "lidar", "las", "laz", "understorey")

    def parameters(self) -> list[Any]:
        labelled_help = "A copy of the survey with a tree_id for each point; 0 is no tree."
        labelled = p.folder_output("LABELLED", "Points labelled by tree", labelled_help, optional=True)
        return [
            *p.survey(),
            *map(p.declared, LayerStackingSettings.parameters()),
            *p.extent_and_crs(),
            *p.tiling(),
            *tree_outputs(labelled),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.detectors.layer_stacking.mapping import write_stacked_trees

        count = write_stacked_trees(
            call.survey(),
            call.output("OUTPUT", "crowns"),
            call.job,
            LayerStackingSettings.from_dict(call.settings(LayerStackingSettings.parameters())),
            tops=call.optional_output("TOPS", "tops"),
            labelled=call.optional_output("LABELLED"),
            smooth=call.value("SMOOTH_OUTLINES"),
            extent=call.extent(),
        )
        return {"TREE_COUNT": count}
