"""Runs, times and scores algorithms for the benchmarks."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).resolve().parents[1]
SHARED = CHECKOUT.parent / "shared"
DATA = SHARED / "data"


class Run(NamedTuple):
    """A whole process: wall-clock and processor seconds, peak memory, and what it printed."""

    seconds: float
    cpu_seconds: float
    gigabytes: float
    log: str


def timed(*command: object) -> Run:
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=subprocess.STDOUT)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, status
        log.seek(0)
        if status:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{log.read()}")
        return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, log.read())


def run(algorithm: str, **parameters: object) -> Run:
    return timed(
        CHECKOUT / "scripts/run", algorithm, *(f"{name}={value}" for name, value in parameters.items())
    )


def fastest(attempt: Callable[[], Run], times: int = 2) -> Run:
    """The quickest of some runs, of which the first also warms the caches."""
    return min(attempt() for _ in range(times))


def score(kind: str, site: str, result: Path, split: str = "test") -> dict[str, float]:
    """The independent scorer's figures for `trees` or `stands`."""
    command = [sys.executable, SHARED / "tools/score.py", kind, DATA / site / split, result]
    return json.loads(timed(*command).log.splitlines()[-1])


def count_ratio(site: str, crowns: Path, split: str = "test") -> float:
    """The trees whose tops lie in a site's plots, over the trees that are labelled there."""
    from osgeo import ogr

    plots, found = ogr.Open(str(DATA / site / split / "plots.geojson")), ogr.Open(str(crowns))
    tops = [ogr.CreateGeometryFromWkt(f"POINT({tree['x']} {tree['y']})") for tree in found.GetLayer(0)]
    counts = [(sum(map(plot.geometry().Contains, tops)), plot["count"]) for plot in plots.GetLayer(0)]
    detected, labelled = map(sum, zip(*counts))
    return detected / labelled


def site_chm(site: str, work: Path) -> Path:
    """A site's canopy height model with default settings, made once for each work folder."""
    path = work / f"{site}_chm.tif"
    if not path.exists():
        clouds = "heights" if site == "vercors" else "elevations"
        run("canopyheightmodel", POINTS=DATA / site / clouds / "*.laz", OUTPUT=path)
    return path


def workload(name: str, work: Path) -> Path:
    """One of the timing inputs: chm_2000.tif, chm_6000.tif or cloud_10M.laz."""
    if not (work / name).exists():
        timed(sys.executable, SHARED / "tools/workloads.py", work)
    return work / name


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. Floats get two decimals; pass text for any other form."""

    def line(cells: Iterable[object]) -> str:
        return (
            "| "
            + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
            + " |"
        )

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])
