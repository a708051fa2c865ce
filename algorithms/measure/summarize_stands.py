from __future__ import annotations

from typing import Any

from ...core.calibration.methods import AYREY, BORTOLOT
from ..framework import parameters as p
from ..framework import stands
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class SummarizeStands(Algorithm):
    id_ = "summarizestands"
    title = "Summarize stands"
    help_ = (
        "Sums trees up into stems, basal area, volume, biomass and carbon per hectare, for each stand or grid "
        "cell, and writes diameter classes and an "
        "inventory report. With neither, it sums up the whole area.\n\n"
        "With a model from Train a biomass model, the figures are calibrated and have 90% intervals. Without "
        "one they are plain sums, which miss the trees hidden under the canopy.\n\n"
        "It also turns a field stem list into plot totals: run Estimate tree biomass on the stems, and give "
        "the plots as stands."
    )
    citation = f"{BORTOLOT}; {AYREY}."
    keywords = ("stand", "plot", "grid", "hectare", "density", "biomass", "carbon", "basal area", "interval")

    def parameters(self) -> list[Any]:
        chm_help = (
            "Gives the canopy's cover, and shows where there was data. A model that was trained with one "
            "needs it."
        )
        link_help = "A field that names the plot in both layers. Left empty, one headed like plot is used."
        count_help = "Where only a sample of the stems was measured: the field with each plot's full count."
        rate_help = (
            "A percentage of the trees in the field. Sums are multiplied by 1 + omission − commission."
        )
        trees_help = "Crowns or stems. Without a model, they need the field agb_kg."
        rare = [
            p.raster("PHOTO", "Aerial photo", "Shows where there was data.", optional=True),
            p.field("PLOT_FIELD", "Plot of each stem", "INPUT", link_help),
            p.field("COUNT_FIELD", "Stems counted in each plot", "STANDS", count_help),
            p.number("MIN_DBH", "Thinnest stem to count (cm)", None, high=1000),
            p.number("OMISSION", "Trees missed (%)", None, rate_help, high=1000),
            p.field("OMISSION_FIELD", "Trees missed in each stand (%)", "STANDS"),
            p.number("COMMISSION", "False trees (%)", None, rate_help, high=1000),
            p.field("COMMISSION_FIELD", "False trees in each stand (%)", "STANDS"),
        ]
        return [
            p.layer("INPUT", "Trees", "table", trees_help),
            *stands.area_parameters("Polygons, or plots given as points with a radius."),
            p.model("MODEL", "Biomass model", "A file from Train a biomass model.", optional=True),
            *stands.canopy_parameters(chm_help),
            *map(p.advanced, rare),
            *stands.accounting_parameters(),
            *p.extent_and_crs("Only the ground and the trees within it are summed."),
            *p.tiling(),
            p.layer_output("OUTPUT", "Stands", "any"),
            *stands.table_outputs(),
            p.report_output("Inventory report"),
            *stands.total_outputs(),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.stands.counting import CountingRules
        from ...core.stands.report import write_inventory_report
        from ...core.stands.report_sources import Sources
        from ...core.workflows.tree_layers import summarize_layer

        trees = call.trees("INPUT")
        options, canopy = stands.read_stand_options(call, call.extent()), stands.read_canopy(call)
        model = stands.read_biomass_model(call)
        rates = (call.value(f"{name}_FIELD") or call.value(name) for name in ("OMISSION", "COMMISSION"))
        counting = CountingRules(
            call.value("PLOT_FIELD"), call.value("COUNT_FIELD"), call.value("MIN_DBH"), *rates
        )
        output, tables = call.output("OUTPUT", "stands", stands.STAND_LAYER_FIELDS), stands.table_paths(call)
        report, accounting = call.optional_output("REPORT"), stands.read_accounting(call)
        summary = summarize_layer(
            trees, call.job, options, model=model, canopy=canopy, counting=counting, accounting=accounting
        )
        summary.write(output, call.job)
        summary.write_tables(*tables, call.job)
        if report:
            inputs = {"Trees": trees, "Stands": options.layer, "Biomass model": call.file("MODEL")}
            write_inventory_report(
                summary, report, call.job, Sources.of(canopy, inputs, call.value("SURVEY_DATE"))
            )
        return stands.totals(summary)
