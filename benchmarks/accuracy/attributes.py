"""Diameter, conifer or broadleaf, and species, learned on vercors."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from ...core.accuracy.matching import match
from ...core.accuracy.reading import read_for_pairing
from ...core.accuracy.rules import Rule
from ...core.io.layers import open_layer
from ...core.ml.metrics import bias, rmse
from ...core.runtime.job import Job
from ..harness import DATA, run, site_chm, table

SITE = DATA / "vercors"
POINTS = SITE / "heights/*.laz"
FIELDS = ("dbh_cm", "group", "species")
HEADER = [
    "Crowns from",
    "Paired trees",
    "DBH RMSE (cm)",
    "DBH bias (cm)",
    "Conifer or broadleaf, balanced accuracy",
    "Species, accuracy",
]


def measure(work: Path) -> str:
    detectors = {"detecttrees": {"INPUT": site_chm("vercors", work)}, "layerstacking": {"POINTS": POINTS}}
    rows: list[list[object]] = []
    for algorithm, parameters in detectors.items():
        crowns, measured = work / "attributes_crowns.gpkg", work / "attributes_metrics.gpkg"
        run(algorithm, **parameters, OUTPUT=crowns)
        run("treemetrics", INPUT=crowns, POINTS=POINTS, OUTPUT=measured)
        predicted, scores = measured, {}
        for field in FIELDS:
            model, output = work / f"attributes_{field}.json", work / f"attributes_{field}.gpkg"
            run(
                "trainattribute",
                INPUT=measured,
                TREES=SITE / "train/trees.geojson",
                FIELD=field,
                OUTPUT=model,
            )
            run("predictattribute", INPUT=predicted, MODEL=model, OUTPUT=output)
            predicted, scores[field] = output, json.loads(model.read_text())["scores"]
        dbh, group, species = scores.values()
        rows.append([f"`{algorithm}`, test plots", *_on_test(predicted)])
        figures = [dbh["trees"], dbh["rmse"], dbh["bias"], group["balanced_accuracy"], species["accuracy"]]
        rows.append(["The same, cross-validated in training", *figures])
    return (
        "Models are trained with default settings on the vercors training stems, and scored on the test stems "
        "that pair with a crown (within 1.5 m, and 3 m in height). On the test plots, a stem of a species too "
        "rare to learn counts as an error.\n\n" + table(HEADER, rows)
    )


def _on_test(predicted: Path) -> list[object]:
    job = Job()
    layers = [open_layer(path, job) for path in (predicted, SITE / "test/trees.geojson")]
    detected, stems = (read_for_pairing(layer, layers[0].frame(job), job) for layer in layers)
    i, j = match(detected, stems, Rule("distance_height"))
    predictions, truth = (
        {name: np.array(column, object)[rows] for name, column in layer.read(FIELDS).columns.items()}
        for layer, rows in zip(layers, (detected["row"][i], stems["row"][j]))
    )
    dbh = truth["dbh_cm"].astype(float), predictions["dbh_cm"].astype(float)
    recalls = [
        np.mean(predictions["group"][truth["group"] == group] == group) for group in ("conifer", "broadleaf")
    ]
    return [
        len(i),
        rmse(*dbh),
        bias(*dbh),
        np.mean(recalls),
        np.mean(predictions["species"] == truth["species"]),
    ]
