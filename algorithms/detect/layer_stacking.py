from __future__ import annotations

from typing import Any

from ...core.data.fields import STEMS_FIELD
from ...core.detectors.layer_stacking.declaration import LAYER_STACKING
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call
from .declared import tree_outputs

# The cells are always 0.5 m.
_SETTINGS = [each for each in LAYER_STACKING.parameters if each.name != "working_cell"]


class LayerStacking(Algorithm):
    id_ = "layerstacking"
    title = "Layer stacking (point cloud)"
    help_, citation = LAYER_STACKING.help, LAYER_STACKING.citation
    keywords = ("detect", "crown", "treetop", "segmentation", "lidar", "las", "laz", "understorey")

    def parameters(self) -> list[Any]:
        labelled_help = "A copy of the survey with a tree_id for each point; 0 is no tree."
        labelled = p.points_output("LABELLED", "Points labelled by tree", labelled_help, optional=True)
        model_help = "A file from Train a detector on points. Any setting that you change replaces its own."
        return [
            *p.survey(),
            p.model("MODEL", "Detector model", model_help, optional=True),
            *map(p.added_later, map(p.declared, _SETTINGS)),
            *p.extent_and_crs(),
            *p.tiling(),
            *tree_outputs(labelled),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.detectors.model import load_detector
        from ...core.workflows.layer_stacking import write_stacked_trees

        path, given = call.file("MODEL"), call.settings(LAYER_STACKING.parameters)
        count = write_stacked_trees(
            call.survey(),
            call.output("OUTPUT", "crowns", [STEMS_FIELD]),
            call.job,
            LAYER_STACKING.changed_settings("points", given),
            model=load_detector(path) if path else None,
            tops=call.optional_output("TOPS", "tops"),
            labelled=call.optional_output("LABELLED"),
            smooth=call.value("SMOOTH_OUTLINES"),
            extent=call.extent(),
        )
        return {"TREE_COUNT": count}
