"""Every raster detector on every site that suits it, untrained and trained on mapped trees."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

from ...core.detectors.registry import DETECTORS
from ..harness import DATA, run, score, site_chm, table

HEADER = ("Method", "F1 untrained", "F1 trained", "Cross-validated F1", "Precision", "Recall", "Training")
METHOD = (
    "Each method runs with its defaults, and then through `traindetector` with the `train` trees. "
    "`auto` untrained is `detecttrees` with no model. Precision and recall are those of the trained model. "
    "Training is in processor seconds and peak memory, and for `auto` by the clock too."
)


class Case(NamedTuple):
    site: str
    title: str
    inputs: dict[str, Path]
    methods: tuple[str, ...]


def measure(work: Path) -> str:
    tables = (
        f"**{case.site}, {case.title}**\n\n"
        + table(HEADER, (row(case, method, work) for method in case.methods))
        for case in cases(work)
    )
    return "\n\n".join([METHOD, *tables])


def cases(work: Path) -> list[Case]:
    on_heights, on_photos = ([d.name for d in DETECTORS.values() if k in d.kinds] for k in ("chm", "photo"))
    # The networks have pages of their own.
    on_heights.remove("height_network")
    on_photos.remove("photo_network")
    # Regeneration looks for seedlings, and refuses cells as coarse as California's.
    on_coarse_photos = [name for name in on_photos if name != "regeneration"]
    teakettle, heights = DATA / "teakettle/photo.vrt", site_chm("teakettle", work)
    return [
        Case("vercors", "heights", {"INPUT": site_chm("vercors", work)}, (*on_heights, "auto")),
        Case(
            "california",
            "four-band photo",
            {"INPUT": DATA / "california/photo.vrt"},
            tuple(on_coarse_photos),
        ),
        Case("teakettle", "photo", {"INPUT": teakettle}, tuple(on_photos)),
        Case("teakettle", "photo and heights", {"INPUT": teakettle, "CHM": heights}, ("learned",)),
        Case("teakettle", "heights", {"INPUT": heights}, ("local_maxima", "stochastic_selection")),
    ]


def row(case: Case, method: str, work: Path) -> list[str]:
    """One method's figures. They are kept in the work folder, so that an interrupted run can go on."""
    kept = work / f"{case.site} {case.title} {method}.row".replace(" ", "_")
    if not kept.exists():
        crowns, model = kept.with_suffix(".gpkg"), kept.with_suffix(".json")
        untrained = _untrained(case, method, crowns)
        name, *trained = _trained(case, method, crowns, model)
        kept.write_text(json.dumps([name, untrained, *trained]))
    return json.loads(kept.read_text())


def _untrained(case: Case, method: str, crowns: Path) -> str:
    algorithm = "detecttrees" if method == "auto" else DETECTORS[method].algorithm
    if not algorithm:
        return "–"
    run(algorithm, OUTPUT=crowns, **case.inputs)
    return f"{score('trees', case.site, crowns)['f1']:.3f}"


def _trained(case: Case, method: str, crowns: Path, model: Path) -> list[str]:
    train = DATA / case.site / "train"
    plots = {"PLOTS": train / "plots.geojson", "TREES": train / "trees.geojson"}
    groups = {"GROUP_FIELD": "cluster"} if case.site == "vercors" else {}
    training = run("traindetector", METHOD=method, OUTPUT=model, **plots, **groups, **case.inputs)
    run("detecttrees", MODEL=model, OUTPUT=crowns, **case.inputs)
    scores, saved = score("trees", case.site, crowns), json.loads(model.read_text())
    name = f"`{method}`" + (f", which chose `{saved['method']}`" if method == "auto" else "")
    figures = scores["f1"], saved["scores"]["f1"], scores["precision"], scores["recall"]
    clock = f" ({training.seconds:.0f} s on the clock)" if method == "auto" else ""
    return [
        name,
        *(f"{n:.3f}" for n in figures),
        f"{training.cpu_seconds:.0f} s{clock}, {training.gigabytes:.1f} GB",
    ]
