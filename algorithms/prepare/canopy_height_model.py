from __future__ import annotations

from ...core.canopy.options import CELL_LIMITS, METHODS, ChmOptions, PitRule
from ...core.clouds.options import CloudOptions
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class CanopyHeightModel(Algorithm):
    id_ = "canopyheightmodel"
    title = "Canopy height model from points"
    help_ = (
        "Turns LAS or LAZ files into a raster of heights above ground, ready for Detect trees. The defaults "
        "suit surveys of 2 to 30 points per m².\n\n"
        "Many files act as one survey, with no seams. The ground is classified if the files have none, and "
        "files that hold heights already are recognised. Noise is dropped, and buildings and water count as "
        "bare ground. The methods are:\n\n"
        + "\n\n".join(f"{name}: {text}." for name, text in METHODS.items())
    )
    citation = (
        "Zhang (2015), Single Tree Detection from Airborne Laser Scanning Data, PhD dissertation, York "
        "University; ground by progressive TIN densification (Axelsson 1999)."
    )
    keywords = ("chm", "lidar", "las", "laz", "point cloud", "dtm", "dsm", "terrain", "ground")

    def parameters(self) -> list[p.Definition]:
        cell_help = "Left empty, it is 0.5 m, or more for a survey of under one pulse per m²."
        surface_help = "The terrain plus the canopy, without buildings."
        return [
            *p.survey(),
            p.number("CELL_SIZE", "Cell size (m)", None, cell_help, low=CELL_LIMITS[0], high=CELL_LIMITS[1]),
            p.choice("METHOD", "Method", METHODS, "auto", "auto follows the point density."),
            *p.ground_and_noise(),
            p.advanced(p.pit_depth()),
            p.pit_passes(),
            *p.extent_and_crs(),
            *p.tiling(),
            p.raster_output("OUTPUT", "Canopy height model"),
            p.raster_output("DTM", "Terrain model", "The elevation of the ground.", optional=True),
            p.raster_output("DSM", "Surface model", surface_help, optional=True),
        ]

    def execute(self, call: Call) -> None:
        from ...core.canopy.height_model import write_height_model

        pits = PitRule(call.value("PIT_DEPTH"), call.value("PIT_PASSES"))
        write_height_model(
            call.survey(),
            call.output("OUTPUT", "chm"),
            call.job,
            ChmOptions(call.value("CELL_SIZE"), call.value("METHOD"), pits),
            CloudOptions(call.value("GROUND"), remove_isolated=call.value("REMOVE_NOISE")),
            dtm=call.optional_output("DTM", "elevation"),
            dsm=call.optional_output("DSM", "elevation"),
            extent=call.extent(),
        )
