from __future__ import annotations

from typing import Any, cast

from ...core.detectors.regeneration.declaration import REGENERATION
from ..framework import parameters as p
from ..framework.call import Call
from .declared import DeclaredAlgorithm, read_source, write_detection


class YoungConifers(DeclaredAlgorithm, detector=REGENERATION):
    def parameters(self) -> list[Any]:
        return [*super().parameters(), p.report_output("Report with the smoothing curve")]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.detectors.regeneration.report import write_report

        source, report = read_source(call), call.optional_output("REPORT")
        given, record = self.method(call, source)
        if report is None:
            return write_detection(call, source, given.adapted(source, call.job.part(0, 0.05)), record)
        method, pictures = cast("Any", given).with_mask(source, call.job)
        curve = method.scale_curve(pictures, call.job.part(0, 0.05))
        method = method.with_scale(curve, method.cell_for(source.grid.cell), call.job)
        results = write_detection(call, source, method, record)
        write_report(report, source, method, pictures, curve, results["TREE_COUNT"], call.job)
        return results
