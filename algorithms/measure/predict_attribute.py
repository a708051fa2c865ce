from __future__ import annotations

from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.call import Call


class PredictAttribute(Algorithm):
    id_ = "predictattribute"
    title = "Predict species or diameter"
    help_ = (
        "Gives every crown the species, health, diameter or other field that a model has learned. Use it on crowns "
        "from Tree metrics, with a model from Train a model of species or diameter.\n\n"
        "The prediction goes into a field of the name that was learned. A class also gets its probability, "
        "in a field that ends in _p. Run it once for each model."
    )
    citation = "Ayrey (2015), MSc thesis, University of Maine."
    keywords = ("species", "health", "dbh", "diameter", "classification", "conifer", "broadleaf")

    def parameters(self) -> list[p.Definition]:
        return [
            p.layer("INPUT", "Crowns with metrics", "any"),
            p.model("MODEL", "Attribute model"),
            p.layer_output("OUTPUT", "Crowns with predictions", "any"),
        ]

    def execute(self, call: Call) -> None:
        from ...core.attributes.model import AttributeModel
        from ...core.attributes.prediction import predicted_fields, write_predictions
        from ...core.metrics.trees.fields import ALL_FIELDS

        crowns, model = call.layer("INPUT"), AttributeModel.open(call.file("MODEL") or "")
        style = "crowns" if crowns.geometry == "polygon" else "tops"
        output = call.output("OUTPUT", style, [*ALL_FIELDS, *predicted_fields(model)])
        write_predictions(crowns, model, output, call.job)
