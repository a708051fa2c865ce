"""Stochastic selection over a square kilometre."""

from __future__ import annotations

from pathlib import Path

from ..harness import run, table, workload

CASES: dict[str, dict[str, object]] = {
    "Defaults": {},
    "`SELF_FIT=true`": {"SELF_FIT": "true"},
    "`SCHEDULE=thorough`": {"SCHEDULE": "thorough"},
}


def measure(work: Path) -> str:
    files = {"INPUT": workload("chm_2000.tif", work), "OUTPUT": work / "selected.gpkg"}
    # Once beforehand, so that compiling is not timed.
    run("stochasticselection", SELF_FIT="true", **files)
    runs = {name: run("stochasticselection", **files, **settings) for name, settings in CASES.items()}
    rows = [(name, f"{r.seconds:.1f}", f"{r.cpu_seconds:.1f}", r.gigabytes) for name, r in runs.items()]
    return (
        "`stochasticselection` on 1 km² at 0.5 m, file to file. The original took three hours for 200 trees.\n\n"
        + table(("Settings", "Seconds", "Processor seconds", "Peak GB"), rows)
    )
