from __future__ import annotations

from typing import Any

from ...core.runtime.errors import CrownwiseError
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call
from ..framework.points import POINT_PACKAGES, optional_survey, point_file, point_parameters, read_survey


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
    needs = POINT_PACKAGES

    def parameters(self) -> list[Any]:
        reference = point_file(
            "REFERENCE", "Reference LiDAR (LAS/LAZ)", "A file, or a wildcard such as tiles/*.laz."
        )
        reference.setFlags(reference.flags() & ~p.Definition.Flag.FlagOptional)
        block_help = "Each block gets its own fit, which follows the drift of a large survey."
        shift_help = "How far sideways the cloud may be out. It may be out by any height."
        return [
            *point_parameters(),
            reference,
            p.number("BLOCK_SIZE", "Block size (m)", 500.0, block_help, low=30, high=1000, advanced=True),
            p.number("MAX_SHIFT", "Greatest shift (m)", 20.0, shift_help, low=1, high=200, advanced=True),
            *p.tiling(),
            p.folder_output("OUTPUT", "Aligned point clouds"),
            p.report_output(),
            p.number_output("RESIDUAL", "Median distance to the reference's surface (m)"),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.clouds.alignment.aligning import align_survey, write_report

        survey, reference = read_survey(call), optional_survey(call, "REFERENCE")
        if reference is None:
            raise CrownwiseError("Give the LiDAR survey to align to as REFERENCE.")
        folder, report = call.output("OUTPUT"), call.optional_output("REPORT")
        alignment = align_survey(
            survey, reference, folder, call.job, call.value("BLOCK_SIZE"), call.value("MAX_SHIFT")
        )
        if report:
            write_report(alignment, report, call.job.warnings)
        return {"RESIDUAL": alignment.residual}
