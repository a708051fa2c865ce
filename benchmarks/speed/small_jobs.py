"""What a small job costs: loading the plugin, a hectare, the first run, and cancelling."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

from osgeo import gdal

from ..harness import CHECKOUT, fastest, run, table, timed, workload

_LOAD_PLUGIN = """
import time
from qgis.core import QgsApplication
application = QgsApplication([], False)
application.initQgis()
start = time.perf_counter()
import crownwise
plugin = crownwise.classFactory(None)
plugin.initProcessing()
print(time.perf_counter() - start, flush=True)
import os; os._exit(0)
"""


def measure(work: Path) -> str:
    chm, cloud, output = work / "hectare.tif", work / "hectare.laz", work / "hectare.gpkg"
    gdal.Translate(str(chm), str(workload("chm_2000.tif", work)), srcWin=[0, 0, 200, 200])
    run("simulatestand", SIZE=100, OUTPUT=cloud)
    start_up = fastest(lambda: run("native:raisewarning", MESSAGE="ready")).seconds
    loading = min(float(timed(sys.executable, "-c", _LOAD_PLUGIN).log.split()[-1]) for _ in range(3))
    rows = [("QGIS's own start", start_up), ("Loading the plugin", f"{loading:.3f}")]

    jobs = {
        "`detecttrees` on a hectare": lambda: run("detecttrees", INPUT=chm, OUTPUT=output),
        "`canopyheightmodel` on a hectare": lambda: run(
            "canopyheightmodel", POINTS=cloud, OUTPUT=work / "h.tif"
        ),
        "`forestinventory` on a hectare of points": lambda: run(
            "forestinventory", POINTS=cloud, OUTPUT=output
        ),
    }
    for name, job in jobs.items():
        with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
            first, later = job(), fastest(job)
        rows += [
            (f"{name}, beyond that start", later.seconds - start_up),
            ("… on the first run, in all", first.seconds),
        ]

    for algorithm, given, ending in [
        ("detecttrees", "INPUT=chm_6000.tif", "gpkg"),
        ("canopyheightmodel", "POINTS=cloud_10M.laz", "tif"),
    ]:
        parameter, name = given.split("=")
        seconds = _cancelling(
            algorithm, f"{parameter}={workload(name, work)}", f"OUTPUT={work}/cancelled.{ending}"
        )
        rows.append((f"Cancelling `{algorithm}`, until the process ends", seconds))
    return table(("", "Seconds"), rows)


def _cancelling(*arguments: str) -> float:
    """Interrupts a run once its progress passes 30%."""
    with subprocess.Popen(
        [CHECKOUT / "scripts/run", *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        printed = b""
        while process.stdout and b"...30" not in printed:
            printed += process.stdout.read(1) or sys.exit(printed.decode())
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
        process.communicate()
        return time.perf_counter() - start
