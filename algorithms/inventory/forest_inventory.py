from __future__ import annotations

from typing import Any

from ...core.allometry.equations import JUCKER
from ...core.data.fields import BIOMASS_FIELDS, STEMS_FIELD, TREE_FIELDS
from ...core.data.units import US
from ..framework import parameters as p
from ..framework import stands
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class ForestInventory(Algorithm):
    id_ = "forestinventory"
    title = "Forest inventory"
    help_ = (
        "Turns a point cloud, a canopy height model or an aerial photo into crowns with biomass, figures for "
        "each stand, and a report. Start here.\n\n"
        "Without models the figures are uncalibrated: choose the equation that fits your trees, and expect "
        "the stems under the canopy to be missed. With field plots, Train a biomass model corrects that and "
        "adds 90% intervals. A photo needs heights, from a point cloud or a height model, to give biomass."
    )
    citation = f"{JUCKER}."
    keywords = ("inventory", "biomass", "carbon", "lidar", "stand", "crown", "report")

    def parameters(self) -> list[Any]:
        height_help = "Left empty, it is the detector model's, or else 2 m."
        only_help = (
            "Maps nothing outside STANDS, which is far faster where they are a small part of the survey."
        )
        points, folder, _z_unit = p.survey(optional=True)
        return [
            p.raster("INPUT", "Canopy height model or aerial photo", "Give this, or points.", optional=True),
            points,
            folder,
            *stands.area_parameters("Left empty, the whole area is one stand."),
            p.added_later(p.switch("ONLY_STANDS", "Map only the stands", False, only_help)),
            p.exclude(),
            *stands.equation_parameters(""),
            p.model("MODEL", "Detector model", "A file from Train a detector.", optional=True),
            p.model("BIOMASS_MODEL", "Biomass model", "A file from Train a biomass model.", optional=True),
            *stands.accounting_parameters(),
            p.advanced(p.raster("CHM", "Canopy height model for the photo", optional=True)),
            p.advanced(p.number("MIN_HEIGHT", "Lowest tree (m)", None, height_help, high=100)),
            p.max_height(),
            p.advanced(p.crown_size()),
            p.mask(),
            *p.raster_reading(),
            *p.extent_and_crs(),
            *p.tiling(),
            p.layer_output("OUTPUT", "Crowns with biomass", "polygon"),
            p.layer_output("SUMMARY", "Stands", "polygon", optional=True, by_default=True),
            *stands.table_outputs(),
            p.report_output("Inventory report"),
            *stands.total_outputs(),
        ]

    def execute(self, call: Call) -> dict[str, Any]:
        from ...core.workflows.inventory import run_inventory

        tables = stands.table_paths(call)
        summary = run_inventory(
            call.output("OUTPUT", "biomass", US.fields([*TREE_FIELDS, *BIOMASS_FIELDS, STEMS_FIELD])),
            call.job,
            raster=call.optional_raster("INPUT"),
            survey=call.optional_survey(),
            chm=call.optional_raster("CHM", "chm"),
            options=stands.read_stand_options(call),
            allometry=stands.read_allometry(call),
            detector_model=call.file("MODEL"),
            biomass_model=call.file("BIOMASS_MODEL"),
            min_height=call.value("MIN_HEIGHT"),
            crown_size=call.value("CROWN_SIZE"),
            summary=call.optional_output("SUMMARY", "stands", stands.STAND_LAYER_FIELDS),
            report=call.optional_output("REPORT"),
            max_height=call.value("MAX_HEIGHT"),
            mask=call.optional_raster("MASK", "mask"),
            exclude=call.optional_layer("EXCLUDE"),
            extent=call.extent(),
            only_stands=call.value("ONLY_STANDS"),
            accounting=stands.read_accounting(call),
            survey_date=call.value("SURVEY_DATE"),
        )
        summary.write_tables(*tables, call.job)
        return stands.totals(summary)
