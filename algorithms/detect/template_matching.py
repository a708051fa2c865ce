from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from ...core.detectors.template_matching.declaration import TEMPLATE_MATCHING
from ...core.runtime.errors import CrownwiseError
from ..framework import parameters as p
from ..framework.call import Call
from .declared import DeclaredAlgorithm, read_source, write_detection

if TYPE_CHECKING:
    from ...core.data.provenance import DetectorRecord
    from ...core.detectors.template_matching.method import TemplateMatching
    from ...core.io.source import Source


class MatchTemplates(DeclaredAlgorithm, detector=TEMPLATE_MATCHING):
    def parameters(self) -> list[Any]:
        # Templates have smooth outlines as it is.
        photo, *declared = (each for each in super().parameters() if each.name() != "SMOOTH_OUTLINES")
        marked_help = "A candidates layer from an earlier run, with right or wrong typed in its label field."
        model_help = (
            "A template matching model. Only the settings that you move from their defaults replace its own."
        )
        areas_help = (
            "Where the candidates layer is written. Left empty, a few patches are spread over the photo."
        )
        return [
            photo,
            p.layer("MARKED", "Marked candidates to learn from", "polygon", marked_help, optional=True),
            *declared,
            p.advanced(p.model("MODEL", "Model", model_help, optional=True)),
            p.advanced(p.layer("AREAS", "Areas for candidates", "polygon", areas_help, optional=True)),
            p.layer_output("CANDIDATES", "Candidates to mark", "polygon", optional=True),
            p.file_output("OUTPUT_MODEL", "Model for other photos", p.MODEL_FILES, optional=True),
            p.file_output("LIBRARY", "Picture of the templates", "PNG files (*.png)", optional=True),
            p.report_output(),
            p.number_output("AZIMUTH", "The sun's azimuth"),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.detectors.choosing import record_of_model
        from ...core.detectors.model import DetectorModel
        from ...core.detectors.template_matching.manual_labels import (
            CANDIDATE_FIELDS,
            fit_to_marked,
            write_candidates,
        )
        from ...core.detectors.template_matching.report import save_library_picture, write_report

        source, marked, areas = read_source(call), call.optional_layer("MARKED"), call.optional_layer("AREAS")
        candidates = call.optional_output("CANDIDATES", "candidates", CANDIDATE_FIELDS)
        model, picture, report = map(call.optional_output, ("OUTPUT_MODEL", "LIBRARY", "REPORT"))
        if marked and call.given("MODEL"):
            raise CrownwiseError("MARKED trains anew, which would discard MODEL. Give only one of them.")

        method, record = self._adapted_method(call, source)
        if marked:
            method = fit_to_marked(source, method, marked, call.job.part(0.05, 0.05))
            learned = replace(DetectorModel.from_method(method, source), min_height=record.min_height)
            record = record_of_model(learned, source)
        results = write_detection(call, source, method, record)
        last = call.job.part(1, 1)
        if candidates:
            write_candidates(source, method, candidates, areas, last)
        if model:
            replace(DetectorModel.from_method(method, source), min_height=method.settings.min_height).save(
                model
            )
        if picture:
            save_library_picture(
                method.library(method.cell_for(source.grid.cell), method.geometry.central_view), picture
            )
        if report:
            write_report(report, source, method, results["TREE_COUNT"], last)
        return {**results, "AZIMUTH": round(method.geometry.true_azimuth, 1)}

    def _adapted_method(self, call: Call, source: Source) -> tuple[TemplateMatching, DetectorRecord]:
        from ...core.detectors.choosing import record_of_model
        from ...core.detectors.model import load_detector
        from ...core.detectors.template_matching.sun_view import SUN_VIEW_SETTINGS

        path = call.file("MODEL")
        if not path:
            method, record = self.method(call, source)
            return cast("TemplateMatching", method.adapted(source, call.job.part(0, 0.05))), record
        model = load_detector(path)
        if model.detector is not TEMPLATE_MATCHING:
            raise CrownwiseError(f"MODEL is of the method {model.detector.title}. Use it with detecttrees.")
        given, defaults = (
            call.settings(TEMPLATE_MATCHING.parameters),
            TEMPLATE_MATCHING.method("photo").settings.to_dict(),
        )
        moved = {name: value for name, value in given.items() if value not in (None, defaults[name])}
        if not moved.keys().isdisjoint(SUN_VIEW_SETTINGS):
            # A new photo's sun and view replace the model's as a whole, since a mix would contradict itself.
            moved.update({name: given[name] for name in SUN_VIEW_SETTINGS})
        shown = replace(model, members=model.members[:1]).with_params(**moved)
        method = cast("TemplateMatching", shown.method_for(source, call.job.part(0, 0.05)))
        return method, replace(record_of_model(shown, source), min_height=method.settings.min_height)
