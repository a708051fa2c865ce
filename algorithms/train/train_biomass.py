from __future__ import annotations

from typing import Any

from ...core.calibration.methods import AUTO, AYREY, BORTOLOT, METHOD_CHOICES
from ...core.data.quantities import CALIBRATED, Quantity
from ..framework import parameters as p
from ..framework import stands
from ..framework.algorithm import Algorithm
from ..framework.call import Call


def _error_output(quantity: Quantity) -> tuple[str, str]:
    return f"{quantity.name.upper()}_RMSE", f"{quantity.title} RMSE ({quantity.full_rate_unit})"


class TrainBiomass(Algorithm):
    id_ = "trainbiomass"
    title = "Train a biomass model"
    help_ = (
        "Learns stems, basal area, volume, biomass and diameter classes from your field plots: from the "
        "list of their stems, or from their totals. Use it whenever you have plots: it allows for the "
        "trees hidden under the canopy, and lets Summarize stands give 90% intervals.\n\n"
        "Twenty plots or more, spread over the kinds of forest to be mapped, are advised. A canopy height model "
        "or the point cloud can make the model better, and is then needed wherever it is applied."
    )
    citation = f"{BORTOLOT}; {AYREY}."
    keywords = (
        "biomass",
        "density",
        "basal area",
        "volume",
        "calibrate",
        "regression",
        "area-based",
        "plot",
        "train",
    )

    def parameters(self) -> list[Any]:
        method_help = "auto tries every method that the inputs allow, and chooses by cross-validation."
        chm_help = "Adds metrics of the canopy, and heights to crowns from a photo."
        return [
            p.layer("INPUT", "Crowns", "any", "Detected in the same way as those that the model is for."),
            *stands.field_data_parameters(),
            *p.plot_reading(),
            p.advanced(p.choice("METHOD", "Method", METHOD_CHOICES, AUTO, method_help)),
            *stands.canopy_parameters(chm_help),
            stands.units(),
            p.seed(),
            *p.extent_and_crs("Only the plots that are centred within it are used."),
            *p.tiling(),
            p.model_output("Biomass model"),
            p.report_output("Training report"),
            *(p.number_output(*_error_output(quantity)) for quantity in CALIBRATED),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.calibration.report import write_training_report
        from ...core.calibration.training import train_biomass

        crowns, canopy = call.layer("INPUT"), stands.read_canopy(call)
        field_data = stands.read_field_data(call, crowns)
        output, report = call.output("OUTPUT"), call.optional_output("REPORT")
        method, seed = call.value("METHOD"), call.value("SEED")
        training = train_biomass(crowns, field_data, call.job, method=method, canopy=canopy, seed=seed)
        training.model.save(output)
        if report:
            write_training_report(training, report, call.job, stands.read_units(call))
        return {_error_output(q)[0]: fitted.scores.rmse for q, fitted in training.model.quantities.items()}
