from __future__ import annotations

from typing import Any

from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class AlignPoints(Algorithm):
    id_ = "alignpoints"
    title = "Align a point cloud to LiDAR"
    help_ = (
        "Shifts, turns and scales a drone or photogrammetric cloud until its surface lies on a LiDAR survey's. "
        "Use it before taking tree heights from the LiDAR's terrain, or to merge two flights.\n\n"
        "Both clouds must hold elevations, not heights above ground. Open ground, roads and roofs count "
        "most in the fit; under closed canopy, growth between the flights is mistaken for a shift."
    )
    citation = "Ayrey (2015), MSc thesis, University of Maine."
    keywords = ("drone", "uav", "photogrammetry", "sfm", "icp", "register", "lidar", "las", "laz")

    def parameters(self) -> list[Any]:
        reference_help = "A file, or a wildcard such as tiles/*.laz."
        block_help = "Each block gets its own fit, which follows the drift of a large survey."
        shift_help = "How far sideways the cloud may be out. It may be out by any height."
        return [
            *p.survey(),
            p.point_file("REFERENCE", "Reference LiDAR (LAS/LAZ)", reference_help),
            p.advanced(p.number("BLOCK_SIZE", "Block size (m)", 500.0, block_help, low=30, high=1000)),
            p.advanced(p.number("MAX_SHIFT", "Greatest shift (m)", 20.0, shift_help, low=1, high=200)),
            *p.extent_and_crs(),
            *p.tiling(),
            p.points_output("OUTPUT", "Aligned point clouds"),
            p.report_output(),
            p.number_output("RESIDUAL", "Median distance to the reference's surface (m)"),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.clouds.alignment.aligning import align_survey, write_report

        survey, reference = call.survey(), call.survey("REFERENCE")
        folder, report = call.output("OUTPUT"), call.optional_output("REPORT")
        alignment = align_survey(
            survey,
            reference,
            folder,
            call.job,
            call.value("BLOCK_SIZE"),
            call.value("MAX_SHIFT"),
            call.extent(),
        )
        if report:
            write_report(alignment, report, call.job.warnings)
        return {"RESIDUAL": alignment.residual}
