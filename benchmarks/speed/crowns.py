"""A canopy height model to crown polygons, against the fastest peer and on more threads."""

from __future__ import annotations

import sys
import time
from pathlib import Path

from ...core.detectors.mapping import map_trees
from ...core.detectors.registry import DETECTORS
from ...core.io.raster_opening import open_raster
from ...core.io.source import Source
from ...core.runtime.job import Job
from ..harness import SHARED, fastest, run, table, timed, workload


def measure(work: Path) -> str:
    chm = workload("chm_6000.tif", work)
    peer = timed(sys.executable, SHARED / "tools/yardstick.py", "crowns", chm, work / "yardstick.gpkg")
    ours = fastest(lambda: run("detecttrees", INPUT=chm, OUTPUT=work / "crowns.gpkg"))
    one, two = (min(_computing_seconds(chm, threads) for _ in range(3)) for threads in (1, 2))
    rows = [
        ("`yardstick.py crowns`", f"{peer.seconds:.1f}", peer.gigabytes, "", ""),
        (
            "`detecttrees`",
            f"{ours.seconds:.1f}",
            ours.gigabytes,
            f"{peer.seconds / ours.seconds:.1f}",
            "3, in 1 GB",
        ),
    ]
    return (
        table(("9 km² at 0.5 m", "Seconds", "Peak GB", "Times faster", "Target"), rows)
        + f"\n\nReading and computing alone take {one:.1f} s on one thread and {two:.1f} s on two: "
        f"{one / two:.2f} times as fast (target: 1.6). Writing overlaps them."
    )


def _computing_seconds(chm: Path, threads: int) -> float:
    job = Job(threads=threads)
    source, method = Source(open_raster(chm, "chm", job)), DETECTORS["local_maxima"].method("chm")
    start = time.perf_counter()
    for _ in map_trees(source, method, job):
        pass
    return time.perf_counter() - start
