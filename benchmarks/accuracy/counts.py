"""Adaptive peaks trained on plot counts alone."""

from __future__ import annotations

import json
from pathlib import Path

from ..harness import DATA, run, score, site_chm, table

# How each site's plots are grouped.
_SITES = {"vercors": {"GROUP_FIELD": "cluster"}, "california": {}}


def measure(work: Path) -> str:
    header = ("Site", "Cross-validated RMSE", "Test RMSE", "Guessing", "Test F1", "Training (s)")
    return (
        "`traindetector METHOD=adaptive_peaks COUNT_FIELD=count` sees no tree's position. Errors are in trees "
        "per plot, and count the mapped trees alone. Guessing is the standard deviation of the test counts.\n\n"
        + table(header, (_row(site, work) for site in _SITES))
    )


def _row(site: str, work: Path) -> list[object]:
    raster = site_chm(site, work) if site == "vercors" else DATA / site / "photo.vrt"
    model, crowns = work / f"{site}_counts.json", work / f"{site}_counts.gpkg"
    training = run(
        "traindetector",
        INPUT=raster,
        PLOTS=DATA / site / "train/plots.geojson",
        COUNT_FIELD="count",
        METHOD="adaptive_peaks",
        OUTPUT=model,
        REPORT=model.with_suffix(".html"),
        **_SITES[site],
    )
    run("detecttrees", INPUT=raster, MODEL=model, OUTPUT=crowns)
    tested, validated = score("trees", site, crowns), json.loads(model.read_text())["scores"]
    errors = (f"{error:.1f}" for error in (validated["count_rmse"], tested["count_rmse"], tested["count_sd"]))
    return [site, *errors, tested["f1"], f"{training.seconds:.0f}"]
