"""Template matching over a square kilometre, untrained and with a model."""

from __future__ import annotations

from pathlib import Path

from ..harness import run, table


def measure(work: Path) -> str:
    photo, small, plots, trees = (
        work / f"templates_{name}" for name in ("km.tif", "4ha.tif", "plots.gpkg", "trees.gpkg")
    )
    model, crowns = work / "templates.json", work / "templates.gpkg"
    if not photo.exists():
        run("simulatestand", SIZE=1000, PHOTO_CELL=0.5, PHOTO=photo)
    run("simulatestand", SIZE=200, SEED=2, PHOTO_CELL=0.5, PHOTO=small, PLOTS=plots, TREES=trees)
    # Training also compiles the kernels.
    run(
        "traindetector",
        INPUT=small,
        PLOTS=plots,
        TREES=trees,
        METHOD="template_matching",
        FOLDS=2,
        OUTPUT=model,
    )
    runs = {
        "`templatematching`": run("templatematching", INPUT=photo, OUTPUT=crowns),
        "`detecttrees` with a template model": run("detecttrees", INPUT=photo, MODEL=model, OUTPUT=crowns),
    }
    rows = [
        (name, f"{each.seconds:.1f}", f"{each.cpu_seconds:.1f}", each.gigabytes)
        for name, each in runs.items()
    ]
    return (
        "A simulated four-band photo of dense mixed forest. The times include finding the sun.\n\n"
        + table(("1 km² at 0.5 m", "Seconds", "Processor seconds", "Peak GB"), rows)
    )
