from __future__ import annotations

from typing import Any

from ...core.data.quantities import CALIBRATED
from ...core.data.units import US
from ...core.stands.fields import checked_fields
from ..framework import parameters as p
from ..framework import stands
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class AssessStands(Algorithm):
    id_ = "assessstands"
    title = "Assess stand figures"
    help_ = (
        "Checks stems, basal area, volume, biomass and diameter classes against field plots that the model has "
        "not seen: observed beside estimated, the error, the bias, and how many 90% intervals held. Use it "
        "before you sign a report, or take a model to another forest.\n\n"
        "Without a model, it checks the plain sums of trees from Estimate tree biomass."
    )
    keywords = ("validate", "accuracy", "rmse", "bias", "plot", "biomass", "volume", "audit")

    def parameters(self) -> list[Any]:
        scores = {"RMSE": "RMSE ({})", "BIAS": "bias ({})", "COVERED": "share of intervals that held"}
        return [
            p.layer("INPUT", "Crowns", "any", "Without a model, they need the field agb_kg."),
            p.model("MODEL", "Biomass model", "A file from Train a biomass model.", optional=True),
            *stands.field_data_parameters(),
            p.plot_radius(),
            p.columns(),
            *stands.canopy_parameters("A model that was trained with one needs it."),
            stands.units(),
            *p.extent_and_crs("Only the plots that are centred within it are used."),
            *p.tiling(),
            p.layer_output("OUTPUT", "Plots, observed and estimated", "polygon"),
            p.report_output(),
            *(
                p.number_output(f"{q.prefix.upper()}_{name}", f"{q.label}, {words.format(q.full_rate_unit)}")
                for q in CALIBRATED
                for name, words in scores.items()
            ),
            p.number_output("CLASS_ERROR", "Error of the diameter classes, as a share of the stems"),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.stands.assessment import assess_stands
        from ...core.stands.assessment_report import write_assessment_report

        crowns, canopy, units = call.layer("INPUT"), stands.read_canopy(call), stands.read_units(call)
        field_data, model = stands.read_field_data(call, crowns), stands.read_biomass_model(call)
        fields = US.fields(field for quantity in CALIBRATED for field in checked_fields(quantity))
        output, report = call.output("OUTPUT", "stands", fields), call.optional_output("REPORT")
        assessment = assess_stands(crowns, field_data, model, canopy, call.job)
        assessment.write(output, units, call.job)
        if report:
            write_assessment_report(assessment, report, units, call.job)
        return {name.upper(): value if value == value else None for name, value in assessment.scores.items()}
