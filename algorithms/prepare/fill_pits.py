from __future__ import annotations

from ...core.canopy.options import PitRule
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class FillPits(Algorithm):
    id_ = "fillpits"
    title = "Fill pits"
    help_ = (
        "Fills the pits in a canopy height model, where pulses slipped between branches. Use it on a model "
        "made elsewhere whose crowns look speckled; those made by Crownwise are filled already.\n\n"
        "A cell far below all its neighbours, or below a cross of four, takes their mean. Nothing is "
        "smoothed or lowered, and holes of 2 × 2 cells or more remain."
    )
    citation = (
        "Zhang (2015), Single Tree Detection from Airborne Laser Scanning Data, "
        "PhD dissertation, York University."
    )
    keywords = ("chm", "pit-free", "holes", "speckle")

    def parameters(self) -> list[p.Definition]:
        return [
            p.raster("INPUT", "Canopy height model"),
            p.pit_depth(),
            p.pit_passes(),
            p.z_unit(),
            *p.extent_and_crs(),
            *p.tiling(),
            p.raster_output("OUTPUT", "Canopy height model without pits"),
            p.raster_output("CHANGED", "Filled cells", "1 where a cell was raised.", optional=True),
        ]

    def execute(self, call: Call) -> None:
        from ...core.canopy.pits import write_without_pits
        from ...core.io.parts import cropped

        write_without_pits(
            cropped(call.raster("INPUT", "chm"), call.extent()),
            call.output("OUTPUT", "chm"),
            call.job,
            PitRule(call.value("PIT_DEPTH"), call.value("PIT_PASSES")),
            call.optional_output("CHANGED", "mask"),
        )
