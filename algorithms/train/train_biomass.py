from __future__ import annotations

from typing import Any

from ...core.calibration.methods import AUTO, AYREY, BIOMASS, BORTOLOT, DENSITY, METHOD_CHOICES
from ..framework import parameters as p
from ..framework import stands
from ..framework.algorithm import Algorithm
from ..framework.call import Call

_ERRORS = {
    BIOMASS: ("BIOMASS_RMSE", "Biomass RMSE (t/ha)"),
    DENSITY: ("DENSITY_RMSE", "Density RMSE (stems/ha)"),
}


class TrainBiomass(Algorithm):
    id_ = "trainbiomass"
    title = "Train a biomass model"
    help_ = (
        "Learns biomass and stem density from the totals of your field plots. Use it whenever you have plots: "
        "it allows for the trees hidden under the canopy, and lets Summarize stands give 90% intervals.\n\n"
        "Twenty plots or more, spread over the kinds of forest to be mapped, are advised. A canopy height model "
        "or the point cloud can make the model better, and is then needed wherever it is applied."
    )
    citation = f"{BORTOLOT}; {AYREY}."
    keywords = ("biomass", "density", "calibrate", "regression", "area-based", "plot", "train")

    def parameters(self) -> list[Any]:
        method_help = "auto tries every method that the inputs allow, and chooses by cross-validation."
        chm_help = "Adds metrics of the canopy, and heights to crowns from a photo."
        return [
            p.layer("INPUT", "Crowns", "any", "Detected in the same way as those that the model is for."),
            p.layer("PLOTS", "Field plots", "table", "Polygons, or points with a radius."),
            p.field(
                "BIOMASS_FIELD", "Biomass (t/ha)", "PLOTS", "Give this, the density, or both.", optional=True
            ),
            p.field("DENSITY_FIELD", "Density (stems/ha)", "PLOTS", optional=True),
            p.field("COUNT_FIELD", "Or stems in each plot", "PLOTS", optional=True, advanced=True),
            *p.plot_reading(),
            p.choice("METHOD", "Method", METHOD_CHOICES, AUTO, method_help, advanced=True),
            *stands.canopy_parameters(chm_help),
            p.seed(),
            *p.tiling(),
            p.model_output("Biomass model"),
            p.report_output("Training report"),
            *(p.number_output(*output) for output in _ERRORS.values()),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.calibration.report import write_training_report
        from ...core.calibration.training import train_biomass

        crowns, plots, canopy = call.layer("INPUT"), call.layer("PLOTS"), stands.read_canopy(call)
        output, report = call.output("OUTPUT"), call.optional_output("REPORT")
        names = (
            "biomass_field",
            "density_field",
            "count_field",
            "method",
            "plot_radius",
            "group_field",
            "seed",
        )
        training = train_biomass(
            crowns, plots, call.job, canopy=canopy, **{name: call.value(name.upper()) for name in names}
        )
        training.model.save(output)
        if report:
            write_training_report(training, report, call.job)
        return {_ERRORS[name][0]: fitted.scores.rmse for name, fitted in training.model.quantities.items()}
