"""A point cloud to a canopy height model, against the time to decode it, and at ten times the size."""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path

from ...core.io.points.files import RUN_POINTS
from ...core.runtime.dependencies import require
from ..harness import SHARED, Run, fastest, run, table, timed, workload

COPIES = 10


def measure(work: Path) -> str:
    cloud = workload("cloud_10M.laz", work)
    decode = fastest(partial(timed, sys.executable, SHARED / "tools/yardstick.py", "decode", cloud))
    model = partial(run, "canopyheightmodel", OUTPUT=work / "cloud_chm.tif")
    base = fastest(partial(model, POINTS=cloud))
    one, many = _enlarged(cloud, work)

    def row(name: str, result: Run, unit: Run) -> list[object]:
        return [
            name,
            f"{result.seconds:.1f}",
            f"{result.cpu_seconds:.1f}",
            result.gigabytes,
            f"{result.seconds / unit.seconds:.1f}",
        ]

    header = ["Seconds", "Processor seconds", "Peak GB"]
    small = [
        row("Decoding alone, with laspy", decode, decode),
        row("`canopyheightmodel`", base, decode),
        row("The same, classifying the ground", model(POINTS=cloud, GROUND="classify"), decode),
    ]
    large = [
        row(name, model(POINTS=points), base)
        for name, points in (("One file", one), (f"{COPIES} files", many / "*.laz"))
    ]
    return "\n\n".join(
        [
            "From elevations in LAZ to a GeoTIFF of 0.5 m cells, as a whole process, noise removal included.",
            table(["10 million points", *header, "Times the decoding"], small),
            table([f"{10 * COPIES} million points", *header, "Times 10 million"], large),
        ]
    )


def _enlarged(cloud: Path, work: Path) -> tuple[Path, Path]:
    """The cloud mirrored eastward into a strip, as one file and as a folder of files."""
    laspy = require("laspy")
    one, many = work / f"cloud_{10 * COPIES}M.laz", work / f"cloud_{10 * COPIES}M"
    if one.exists():
        return one, many
    many.mkdir(exist_ok=True)
    with laspy.open(cloud) as reader:
        header = reader.header
    west, east = (round((x - header.offsets[0]) / header.scales[0]) for x in (header.mins[0], header.maxs[0]))
    unfinished = one.with_name("unfinished.laz")
    with laspy.open(unfinished, "w", header=header) as whole:
        for copy in range(COPIES):
            with laspy.open(cloud) as reader, laspy.open(many / f"{copy}.laz", "w", header=header) as part:
                for points in reader.chunk_iterator(RUN_POINTS):
                    points.X = (west + east - points.X if copy % 2 else points.X) + copy * (east - west + 1)
                    whole.write_points(points)
                    part.write_points(points)
    return unfinished.rename(one), many
