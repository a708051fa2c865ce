from __future__ import annotations

from ...core.clouds.options import COLOURS, CloudOptions
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class NormalizePoints(Algorithm):
    id_ = "normalizepoints"
    title = "Points as heights above ground"
    help_ = (
        "Writes LAS or LAZ files again with heights above ground in place of elevations. Use it for clouds "
        "made from drone photos, or to take heights into other software; Crownwise's own tools need no "
        "such step for LiDAR.\n\n"
        "The ground comes from a terrain model if you give one, else from the files' ground class, else it is "
        "classified. For a cloud made from photos, prefer a LiDAR terrain model, or let the colour rule out "
        "foliage.\n\n"
        "Every other attribute and the CRS are kept, and heights are in the unit that each file declares. "
        "Ground gets class 2 and isolated points class 7."
    )
    citation = "Ground by progressive TIN densification (Axelsson 1999)."
    keywords = (
        "lidar",
        "las",
        "laz",
        "point cloud",
        "ground",
        "classify",
        "normalise",
        "drone",
        "photogrammetry",
    )

    def parameters(self) -> list[p.Definition]:
        colour_help = (
            "For a cloud made from photos that has no ground class: points bright in this colour are not "
            "ground. nir takes the red dimension where there is no near-infrared one."
        )
        dtm_help = "Left empty, the ground comes from the points."
        return [
            *p.survey(),
            p.raster("DTM", "Terrain model (DTM)", dtm_help, optional=True),
            p.choice("COLOUR", "Colour of foliage", COLOURS, "none", colour_help),
            *p.ground_and_noise(),
            *p.extent_and_crs(),
            *p.tiling(),
            p.points_output("OUTPUT", "Folder for the heights"),
        ]

    def execute(self, call: Call) -> None:
        from ...core.clouds.normalizing import write_normalized
        from ...core.io.points.rewriting import copy_paths

        survey, dtm = call.survey(), call.optional_raster("DTM", "terrain")
        # Refuses the inputs' own folder now, rather than after the work.
        copy_paths(survey, call.value("OUTPUT") or call.scratch("copies"))
        options = CloudOptions(call.value("GROUND"), dtm, call.value("COLOUR"), call.value("REMOVE_NOISE"))
        write_normalized(survey, call.output("OUTPUT"), call.job, options, call.extent())
