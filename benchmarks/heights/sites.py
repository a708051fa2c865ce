"""The height network on each site with LiDAR: as it ships, and as it learns without that site."""

from __future__ import annotations

import sys
from pathlib import Path
from unittest import mock

from ... import api
from ...core.detectors.height_network import method
from ..harness import run, score, site_chm, table

SITES = ("vercors", "mountain_lake", "teakettle")
_RECIPE = Path.home() / ".cache/crownwise/height-network"


def measure(work: Path) -> str:
    header = (
        "Site",
        "`localmaxima`",
        "Network",
        "Precision",
        "Recall",
        "Without this site",
        "Without any site",
    )
    return (
        "F1 of `detecttrees` with no model and no setting, on each site's `test` plots, in heights from "
        "`canopyheightmodel`.\n\n" + table(header, (_row(site, work) for site in SITES))
    )


def _row(site: str, work: Path) -> list[str]:
    chm, crowns = site_chm(site, work), work / f"{site}_heights.gpkg"

    def scores(algorithm: str) -> dict[str, float]:
        run(algorithm, INPUT=chm, OUTPUT=crowns)
        return score("trees", site, crowns)

    def f1_with(weights: Path) -> float:
        if not weights.exists():
            sys.exit(f"{weights} is missing. Run scripts/train-network heights first.")
        with mock.patch.object(method, "WEIGHTS", weights):
            api.detect_trees(chm, crowns)
        return score("trees", site, crowns)["f1"]

    shipped = scores("detecttrees")
    figures = [scores("localmaxima")["f1"], *(shipped[name] for name in ("f1", "precision", "recall"))]
    figures += [f1_with(_RECIPE / f"{name}.npz") for name in (f"without-{site}", "drawn")]
    return [site, *(f"{figure:.3f}" for figure in figures)]
