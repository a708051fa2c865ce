"""The network of the recipe's first stage, on the two sites that it never saw."""

from __future__ import annotations

import sys
from pathlib import Path
from unittest import mock

from ... import api
from ...core.detectors.photo_network import weights
from ..harness import DATA, count_ratio, score, table

_LEFT_OUT = ("mountain_lake", "chico_eureka")
_WEIGHTS = Path.home() / ".cache/crownwise/photo-network/left-out.npz"


def measure(work: Path) -> str:
    if not _WEIGHTS.exists():
        sys.exit(f"{_WEIGHTS} is missing. Run scripts/train-network first, or name the other sections.")
    rows = []
    for site in _LEFT_OUT:
        crowns = work / f"{site}_left_out.gpkg"
        with mock.patch.object(weights, "FILE", _WEIGHTS):
            api.detect_trees(DATA / site / "photo.vrt", crowns)
        scores = score("trees", site, crowns)
        rows.append(
            [
                site,
                *(f"{scores[name]:.3f}" for name in ("f1", "precision", "recall")),
                count_ratio(site, crowns),
            ]
        )
    return table(("Site, never seen", "F1", "Precision", "Recall", "Found ÷ labelled"), rows)
