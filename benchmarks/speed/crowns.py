"""A canopy height model to crown polygons, against a scikit-image script and on more threads."""

from __future__ import annotations

import statistics
import sys
import time
from pathlib import Path

from ...core.detectors.mapping import map_trees
from ...core.detectors.registry import DETECTORS
from ...core.io.raster_opening import open_raster
from ...core.io.source import Source
from ...core.runtime.job import Job
from ..harness import SHARED, fastest, run, table, timed, workload

_PAIRS = 3


def measure(work: Path) -> str:
    chm = workload("chm_6000.tif", work)
    script = fastest(
        lambda: timed(sys.executable, SHARED / "tools/yardstick.py", "crowns", chm, work / "yardstick.gpkg")
    )
    ours = fastest(lambda: run("detecttrees", INPUT=chm, OUTPUT=work / "crowns.gpkg"))
    maxima = fastest(lambda: run("localmaxima", INPUT=chm, OUTPUT=work / "crowns.gpkg"))
    rows = [
        ("Our own scikit-image script", f"{script.seconds:.1f}", script.gigabytes, ""),
        *(
            (f"`{name}`", f"{each.seconds:.1f}", each.gigabytes, f"{script.seconds / each.seconds:.1f}")
            for name, each in (("detecttrees", ours), ("localmaxima", maxima))
        ),
    ]
    return (
        table(("9 km² at 0.5 m", "Seconds", "Peak GB", "Times faster"), rows)
        + f"\n\nReading and computing alone are {_speedup(chm):.1f} times as fast on two threads as on one "
        f"(the median of {_PAIRS} pairs of runs). Writing overlaps them."
    )


def _speedup(chm: Path) -> float:
    """A shared machine's speed drifts within a minute, so only runs that follow one another are compared."""
    _computing_seconds(chm, 2)
    return statistics.median(_computing_seconds(chm, 1) / _computing_seconds(chm, 2) for _ in range(_PAIRS))


def _computing_seconds(chm: Path, threads: int) -> float:
    job = Job(threads=threads)
    source, method = Source(open_raster(chm, "chm", job)), DETECTORS["height_network"].method("chm")
    start = time.perf_counter()
    for _ in map_trees(source, method, job):
        pass
    return time.perf_counter() - start
