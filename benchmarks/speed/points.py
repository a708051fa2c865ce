"""Layer stacking and tree metrics on ten million points."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from ..harness import fastest, run, table, workload


def measure(work: Path) -> str:
    cloud, crowns = workload("cloud_10M.laz", work), work / "points_crowns.gpkg"
    jobs = {
        "layerstacking": {"OUTPUT": crowns},
        "treemetrics": {"INPUT": crowns, "OUTPUT": work / "points_metrics.gpkg"},
    }
    rows = []
    for algorithm, parameters in jobs.items():
        best = fastest(partial(run, algorithm, POINTS=cloud, **parameters), 2)
        rows.append([f"`{algorithm}`", f"{best.seconds:.1f}", f"{best.cpu_seconds:.1f}", best.gigabytes])
    return (
        "Ten million points over 75 ha, from elevations in one LAZ file to a GeoPackage, as a whole process. "
        "`treemetrics` measures the crowns that `layerstacking` found.\n\n"
        + table(["Algorithm", "Seconds", "Processor seconds", "Peak GB"], rows)
    )
