"""Layer stacking beside the raster methods, by kind of stem."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...core.accuracy.reading import plot_members, read_for_pairing
from ...core.accuracy.rules import Rule
from ...core.accuracy.scoring import ReferencePlot, near
from ...core.io.layers import open_layer
from ...core.io.plots import read_plots
from ...core.runtime.job import Job
from ..harness import DATA, run, score, site_chm, table

SITE = DATA / "vercors"
AS_PUBLISHED = {
    "CLUSTERING": "linkage",
    "APEX_WEIGHT": 0,
    "HOLES": "enclosed",
    "KEEP_SUMMITS": "false",
    "WIDEN": "false",
    "BUFFER": 0.5,
}
HEADER = [
    "Method",
    "F1",
    "Precision",
    "Canopy conifers",
    "Canopy broadleaves",
    "Below the canopy",
    "Commission",
]


def measure(work: Path) -> str:
    points, chm = {"POINTS": SITE / "heights/*.laz"}, {"INPUT": site_chm("vercors", work)}
    methods = {
        "Layer stacking": ("layerstacking", points),
        "The default on heights": ("detecttrees", chm),
        "Layer stacking, `CENTRES=overlap`": ("layerstacking", {**points, "CENTRES": "overlap"}),
        "Layer stacking, published clusters, weights, holes and filters": (
            "layerstacking",
            {**points, **AS_PUBLISHED},
        ),
        "Local maxima": ("localmaxima", chm),
        "Adaptive peaks": ("adaptivepeaks", chm),
        "Stochastic selection": ("stochasticselection", chm),
    }
    rows: list[list[object]] = []
    for number, (title, (algorithm, parameters)) in enumerate(methods.items()):
        crowns = work / f"layers_{number}.gpkg"
        run(algorithm, **parameters, OUTPUT=crowns)
        scores = score("trees", "vercors", crowns)
        rows.append([title, scores["f1"], scores["precision"], *_by_kind(crowns)])
    return (
        "Untrained methods on the vercors test plots. The three "
        "middle columns give the field stems found, where the canopy is the trees of at least two thirds of the "
        "top height. Commission is the unpaired trees of any height, as a share of all field stems.\n\n"
        + table(HEADER, rows)
    )


def _by_kind(crowns: Path) -> list[str]:
    job = Job()
    layer = open_layer(SITE / "test/trees.geojson", job)
    frame = layer.frame(job)
    stems, found = (
        read_for_pairing(layer, frame, job),
        read_for_pairing(open_layer(crowns, job), frame, job),
    )
    plots = read_plots(open_layer(SITE / "test/plots.geojson", job), frame, job)
    conifer = np.array(layer.read().texts("group"))[stems["row"]] == "conifer"
    paired, canopy = np.zeros((2, len(conifer)), bool)
    unpaired = 0
    for index, members in enumerate(plot_members(stems, plots)):
        plot = ReferencePlot(plots.shapes.take([index]), stems.take(members), Rule("distance_height"))
        verdict = plot.match(found.take(near(plot.outline, found.x, found.y)))
        paired[members[verdict.reference]], canopy[members] = True, plot.scored
        unpaired += int(np.delete(verdict.inside, verdict.detected).sum())
    kinds = (paired[kind] for kind in (canopy & conifer, canopy & ~conifer, ~canopy))
    return [*(f"{hits.mean():.1%} of {len(hits)}" for hits in kinds), f"{unpaired / len(paired):.1%}"]
