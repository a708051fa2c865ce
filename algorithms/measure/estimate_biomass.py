from __future__ import annotations

from ...core.allometry.equations import CHAVE, JENKINS, JUCKER, NAIDU
from ...core.data.fields import BIOMASS_FIELDS, DBH_UNITS, STEM_LIST_FIELDS, TREE_FIELDS
from ...core.data.units import US
from ...core.geometry.units import HEIGHT_UNITS
from ..framework import parameters as p
from ..framework import stands
from ..framework.algorithm import Algorithm
from ..framework.call import Call

_FIELDS = {
    "DBH_FIELD": "Stem diameter or girth field",
    "HEIGHT_FIELD": "Height field",
    "SPECIES_FIELD": "Species field",
    "GROUP_FIELD": "Conifer or broadleaf field",
    "CROWN_CLASS_FIELD": "Crown class field (D or S)",
}


class EstimateBiomass(Algorithm):
    id_ = "estimatebiomass"
    title = "Estimate tree biomass"
    help_ = (
        "Gives each tree a stem diameter and volume, an above-ground biomass and its carbon. Use it on "
        "detected crowns, or on a list of stems measured in the field.\n\n"
        "A group, species or diameter that the trees already have, measured or predicted, is used. A species "
        "table of your own replaces the equations. Published equations can be far off in a particular "
        "forest; a model from Train a biomass model makes the trees add up to what your field plots show."
    )
    citation = f"{JUCKER}; {JENKINS}; {CHAVE}; {NAIDU}."
    keywords = ("biomass", "carbon", "allometry", "dbh", "diameter", "volume", "agb")

    def parameters(self) -> list[p.Definition]:
        table_help = (
            "A row for each species, with its volume equation, wood density, and branch and foliage terms. Or "
            "wood densities alone."
        )
        stands_help = "With a model that works on cells, the trees add up exactly in each of these stands."
        unit_help = "auto takes it from the heading, or from a row of units."
        rare = [
            *(
                p.field(name, label, "INPUT", "Left empty, it is found by its heading.")
                for name, label in _FIELDS.items()
            ),
            p.choice("DBH_UNIT", "Unit of the diameter field", ("auto", *DBH_UNITS), "auto", unit_help),
            p.choice("HEIGHT_UNIT", "Unit of the height field", ("auto", *HEIGHT_UNITS), "auto", unit_help),
            p.number(
                "CENSUS",
                "Census to take",
                None,
                "A year or a number. Left empty, each plot's latest.",
                low=1,
                high=3000,
            ),
            *stands.area_parameters(stands_help),
            *stands.canopy_parameters(
                "Gives heights to crowns that have none. A model that was trained with one needs it."
            ),
            p.crs(),
        ]
        return [
            p.layer("INPUT", "Crowns or stems", "table"),
            *stands.equation_parameters("INPUT"),
            stands.carbon_fraction(),
            stands.units(),
            p.model("MODEL", "Or a biomass model", "A file from Train a biomass model.", optional=True),
            p.layer("SPECIES_TABLE", "Or a species table", "table", table_help, optional=True),
            *map(p.advanced, rare),
            p.layer_output("OUTPUT", "Trees with biomass", "any"),
        ]

    def execute(self, call: Call) -> None:
        from ...core.workflows.tree_layers import estimate_biomass

        layer = call.trees("INPUT")
        allometry, model = stands.read_allometry(call), stands.read_biomass_model(call)
        options, canopy = stands.read_stand_options(call), stands.read_canopy(call)
        output = call.output(
            "OUTPUT", "biomass", US.fields([*TREE_FIELDS, *BIOMASS_FIELDS, *STEM_LIST_FIELDS])
        )
        estimate_biomass(layer, output, call.job, allometry, model, options, canopy, stands.read_units(call))
