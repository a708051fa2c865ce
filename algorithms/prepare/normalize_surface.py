from __future__ import annotations

from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class NormalizeSurface(Algorithm):
    id_ = "normalizesurface"
    title = "Canopy height model from a surface"
    help_ = (
        "Subtracts the terrain from a surface model, such as a drone's, to give heights above ground. Use it "
        "before Detect trees when your raster holds elevations.\n\n"
        "The terrain model may have any cell size and CRS, and its voids are interpolated. It should share "
        "the surface's vertical datum; an offset that bare ground shows is corrected, with a warning. "
        "Without one, the ground is estimated from the surface itself. That works where ground shows between "
        "the trees; under closed canopy the trees come out too short."
    )
    citation = "Without a terrain model, progressive TIN densification (Axelsson 1999) of the lowest cells."
    keywords = ("chm", "dsm", "dtm", "ndsm", "drone", "uav", "elevation", "normalise")

    def parameters(self) -> list[p.Definition]:
        terrain_help = "The ground that was subtracted. Look at it when it was estimated."
        return [
            p.raster("INPUT", "Surface model (DSM)"),
            p.raster("DTM", "Terrain model (DTM)", "Left empty, the ground is estimated.", optional=True),
            p.z_unit(),
            *p.extent_and_crs(),
            *p.tiling(),
            p.raster_output("OUTPUT", "Canopy height model"),
            p.raster_output("TERRAIN", "Terrain used", terrain_help, optional=True),
        ]

    def execute(self, call: Call) -> None:
        from ...core.canopy.surface_model import write_normalized_surface

        write_normalized_surface(
            call.raster("INPUT", "elevation"),
            call.optional_raster("DTM", "terrain"),
            call.output("OUTPUT", "chm"),
            call.job,
            call.optional_output("TERRAIN", "elevation"),
            call.extent(),
        )
