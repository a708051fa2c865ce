from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from ...core.detectors.template_matching.declaration import TEMPLATE_MATCHING
from ...core.runtime.errors import CrownwiseError
from ..framework import parameters as p
from ..framework.call import Call
from .declared import DeclaredAlgorithm, read_source, write_detection

if TYPE_CHECKING:
    from ...core.detectors.model import DetectorModel
    from ...core.detectors.template_matching.method import TemplateMatching
    from ...core.runtime.job import Job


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
        from ...core.detectors.choosing import record_of_method, record_of_model
        from ...core.detectors.model import DetectorModel
        from ...core.detectors.template_matching.manual_labels import (
            CANDIDATE_FIELDS,
            fit_to_marked,
            write_candidates,
        )
        from ...core.detectors.template_matching.report import save_library_picture, write_report

        source, marked, areas = read_source(call), call.optional_layer("MARKED"), call.optional_layer("AREAS")
        candidates = call.optional_output("CANDIDATES", "candidates", CANDIDATE_FIELDS)
        output_model, picture, report = map(call.optional_output, ("OUTPUT_MODEL", "LIBRARY", "REPORT"))
        if marked and call.given("MODEL"):
            raise CrownwiseError("MARKED trains anew, which would discard MODEL. Give only one of them.")
        if areas and not candidates:
            call.job.warn("Without CANDIDATES, there is no use for AREAS.")

        given = call.settings(TEMPLATE_MATCHING.parameters)
        if path := call.file("MODEL"):
            model = _model_with_settings(path, given, call.job)
            source = model.source_for(source, call.job.part(0, 0))
            method = cast("TemplateMatching", model.method_for(source, call.job.part(0, 0.05)))
            record = replace(record_of_model(model, source), min_height=method.settings.min_height)
        else:
            method = cast("TemplateMatching", TEMPLATE_MATCHING.method(source.kind, given))
            record = record_of_method(method, source, method.settings.min_height)
            method = method.adapted(source, call.job.part(0, 0.05))
        if marked:
            method = fit_to_marked(source, method, marked, call.job.part(0.05, 0.05))
            record = record_of_model(DetectorModel.from_method(method, source), source)
        method.warn_of_unused(TEMPLATE_MATCHING.changed_settings(source.kind, given), source, call.job)

        results, last = write_detection(call, source, method, record), call.job.part(1, 1)
        if candidates:
            write_candidates(source, method, candidates, areas, last)
        if output_model:
            DetectorModel.from_method(method, source).save(output_model)
        if picture:
            library = method.library(method.cell_for(source.grid.cell), method.geometry.central_view)
            save_library_picture(library, picture)
        if report:
            write_report(report, source, method, results["TREE_COUNT"], last)
        return {**results, "AZIMUTH": round(method.geometry.true_azimuth, 1)}


def _model_with_settings(path: str, given: Mapping[str, Any], job: Job) -> DetectorModel:
    """The model, with the settings that the user moved from their defaults in place of its own."""
    from ...core.detectors.model import load_detector
    from ...core.detectors.template_matching.sun_view import SUN_VIEW_SETTINGS

    model = load_detector(path)
    if model.detector is not TEMPLATE_MATCHING:
        raise CrownwiseError(f"MODEL is of the method {model.detector.title}. Use it with detecttrees.")
    changed, method = TEMPLATE_MATCHING.changed_settings("photo", given), model.members[0]
    if changed:
        job.info(f"These settings replace the model's: {_listed(changed)}.")
    if method.learned and "neighbours" in changed:
        job.warn("The model's classifier is already trained, so it has no use for NEIGHBOURS.")
    if not changed.keys().isdisjoint(SUN_VIEW_SETTINGS):
        # A new photo's sun and view replace the model's as a whole, since a mix would contradict itself.
        changed.update({name: given[name] for name in SUN_VIEW_SETTINGS})
    saved = TEMPLATE_MATCHING.changed_settings("photo", method.settings.to_dict())
    if kept := {name: value for name, value in saved.items() if name not in changed}:
        job.info(f"These settings come from the model, in place of the defaults: {_listed(kept)}.")
    return replace(model, members=[method]).with_params(**changed)


def _listed(settings: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name.upper()}={value:g}" if isinstance(value, float) else f"{name.upper()}={value}"
        for name, value in settings.items()
    )
