"""Young conifers over ten hectares at 6 cm."""

from __future__ import annotations

from pathlib import Path

from ..harness import run, table

SIDE_M = 316.3


def measure(work: Path) -> str:
    photo, small, crowns = work / "seedlings_10ha.tif", work / "seedlings_small.tif", work / "seedlings.gpkg"
    for path, size in ((photo, SIDE_M), (small, 20)):
        if not path.exists():
            run("simulatestand", SCENARIO="seedlings", SIZE=size, PHOTO=path)
    # Once beforehand, so that compiling is not timed.
    run("regeneration", INPUT=small, OUTPUT=crowns)
    runs = {
        "`regeneration`, with its report": run(
            "regeneration", INPUT=photo, OUTPUT=crowns, REPORT=work / "scale.html"
        ),
        "`treemask`, from an index": run("treemask", INPUT=photo, OUTPUT=work / "seedlings_10ha_mask.tif"),
    }
    rows = [(name, f"{r.seconds:.1f}", f"{r.cpu_seconds:.1f}", r.gigabytes) for name, r in runs.items()]
    return "A simulated four-band photo of 10 ha at 6 cm (28 million pixels), file to file.\n\n" + table(
        ("Algorithm", "Seconds", "Processor seconds", "Peak GB"), rows
    )
