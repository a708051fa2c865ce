from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

from ...core.detectors.regeneration.declaration import REGENERATION
from ..framework import parameters as p
from ..framework.call import Call
from .declared import DeclaredAlgorithm, read_source, write_detection

if TYPE_CHECKING:
    from ...core.detectors.regeneration.method import Regeneration


class YoungConifers(DeclaredAlgorithm, detector=REGENERATION):
    def parameters(self) -> list[Any]:
        return [*super().parameters(), p.report_output("Report with the smoothing curve")]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.detectors.regeneration.report import write_report

        source, report = read_source(call), call.optional_output("REPORT")
        method, record = self.method(call, source)
        method = method.adapted(source, call.job.part(0, 0.05))
        results = write_detection(call, source, method, record)
        if report:
            write_report(
                report, source, cast("Regeneration", method), results["TREE_COUNT"], call.job.part(1, 1)
            )
        return results
