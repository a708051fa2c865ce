"""Every raster detector on every site that suits it, untrained and trained on stems."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...core.detectors import detectors
from ..harness import DATA, run, score, site_chm, table

BASELINES = {
    "vercors": "lidR: 0.54 untuned, 0.60 tuned on `train`, 0.56 by Li 2012 on the points",
    "teakettle": "lidR on the points: 0.19 to 0.25; DeepForest on the photo: 0.69",
    "california": "Ventura's network, as published for another split: 0.73",
}


class Case(NamedTuple):
    site: str
    title: str
    kind: str
    inputs: dict[str, Path]
    methods: tuple[str, ...] = ()


def measure(work: Path) -> str:
    teakettle, heights = DATA / "teakettle/photo.vrt", site_chm("teakettle", work)
    cases = [
        Case("vercors", "canopy height model", "chm", {"INPUT": site_chm("vercors", work)}),
        Case("california", "four-band photo", "photo", {"INPUT": DATA / "california/photo.vrt"}),
        Case("teakettle", "photo", "photo", {"INPUT": teakettle}),
        Case("teakettle", "photo and heights", "photo", {"INPUT": teakettle, "CHM": heights}, ("learned",)),
        Case(
            "teakettle", "heights alone", "chm", {"INPUT": heights}, ("local_maxima", "stochastic_selection")
        ),
    ]
    header = (
        "Method",
        "F1 untrained",
        "F1 trained",
        "Cross-validated F1",
        "Precision",
        "Recall",
        "Training, s",
        "GB",
    )
    return "\n\n".join(
        f"**{case.site}, {case.title}** ({BASELINES[case.site]})\n\n{table(header, _rows(case, work))}"
        for case in cases
    )


def _rows(case: Case, work: Path) -> Iterator[tuple[object, ...]]:
    suited = {name: d.algorithm for name, d in detectors().items() if case.kind in d.kinds}
    for method in case.methods or (*suited, "auto"):
        # Each row is kept in the work folder, so that an interrupted run can go on.
        kept = work / f"{case.site} {case.title} {method}.row".replace(" ", "_")
        if not kept.exists():
            kept.write_text(json.dumps(_row(case, method, suited.get(method, "detecttrees"), kept)))
        yield tuple(json.loads(kept.read_text()))


def _row(case: Case, method: str, algorithm: str, stem: Path) -> tuple[object, ...]:
    crowns, model, train = stem.with_suffix(".gpkg"), stem.with_suffix(".json"), DATA / case.site / "train"
    untrained: object = "–"
    if algorithm:
        run(algorithm, OUTPUT=crowns, **case.inputs)
        untrained = score("trees", case.site, crowns)["f1"]
    plots = {"PLOTS": train / "plots.geojson", "TREES": train / "trees.geojson"}
    groups = {"GROUP_FIELD": "cluster"} if case.site == "vercors" else {}
    training = run("traindetector", METHOD=method, OUTPUT=model, **plots, **groups, **case.inputs)
    run("detecttrees", MODEL=model, OUTPUT=crowns, **case.inputs)
    scores, saved = score("trees", case.site, crowns), json.loads(model.read_text())
    name = f"`{method}`" + (f", which chose `{saved['method']}`" if method == "auto" else "")
    figures = scores["f1"], saved["scores"]["f1"], scores["precision"], scores["recall"]
    return (
        name,
        *(f"{n:.3f}" if isinstance(n, float) else n for n in (untrained, *figures)),
        round(training.seconds),
        training.gigabytes,
    )
