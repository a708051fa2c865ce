"""Young conifers on simulated cutovers, by the published protocol of staged overlap."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from osgeo import gdal

from ...core.accuracy.assessment import assess
from ...core.accuracy.reading import read_for_pairing
from ...core.accuracy.rules import Rule
from ...core.accuracy.size_errors import SizeErrors
from ...core.data.fields import Field
from ...core.geometry.shapes import Shapes
from ...core.geometry.wkb import to_wkb
from ...core.io.layer_writing import create_layer
from ...core.io.layers import open_layer
from ...core.runtime.job import Job
from ...core.simulation import files
from ...core.simulation.growing import simulate_stand
from ...core.simulation.stand import CRS, NORTH, WEST, Stand, field_plots
from ..harness import run, table

# The defaults were chosen on seeds above 100.
SEEDS = (1, 2, 3)
TREE_EXAMPLES, GROUND_EXAMPLES = 50, 150
HEADER = ("Photo and mask", "Index, all", "Index, over 30 cm", "Index, over 60 cm", "Diameter MAE, %")


def measure(work: Path) -> str:
    job = Job()
    results = [_figures(simulate_stand("seedlings", seed=seed), work, job) for seed in SEEDS]
    rows = [(name, *(f"{n:.1f}" for n in np.mean([r[name] for r in results], axis=0))) for name in results[0]]
    rows.append(("Published, on real cutovers", "47–70", "70–87", "81–91", "15–23"))
    return (
        "`regeneration` with its defaults on **simulated** photos of 50 × 50 m at 6 cm, with crowns of 0.2 to "
        "1.2 m, blur, noise and green ground: the accuracy index in percent, as the mean of three seeds. The "
        f"examples for `treemask` are {TREE_EXAMPLES} points on true crowns and {GROUND_EXAMPLES} on the ground. "
        "No labelled photo of real seedlings was available, and real ones are harder; the method's score on "
        f"the mature conifers of teakettle stands with the other detectors'.\n\n{table(HEADER, rows)}"
    )


def _figures(stand: Stand, work: Path, job: Job) -> dict[str, list[float]]:
    names = ("photo.tif", "rgb.tif", "mask.tif", "trees.gpkg", "examples.gpkg", "crowns.gpkg")
    photo, rgb, mask, trees, examples, crowns = (work / f"seedlings_{name}" for name in names)
    files.write_photo(stand, photo, job)
    gdal.Translate(str(rgb), str(photo), bandList=[1, 2, 3])
    files.write_stems(stand, field_plots(stand), trees)
    _write_examples(stand, examples)
    figures = {}
    for name, path in (("Four bands", photo), ("Red, green and blue", rgb)):
        run("regeneration", INPUT=path, OUTPUT=crowns)
        figures[f"{name}, automatic threshold"] = _scores(crowns, trees, job)
        run("treemask", INPUT=path, EXAMPLES=examples, OUTPUT=mask)
        run("regeneration", INPUT=path, MASK=mask, OUTPUT=crowns)
        figures[f"{name}, mask from examples"] = _scores(crowns, trees, job)
    return figures


def _write_examples(stand: Stand, path: Path) -> None:
    rng = np.random.default_rng(stand.seed)
    stems, radius = np.column_stack([stand.x, stand.y]), stand.crown_d_m[:, None] / 2
    on_trees = rng.permutation(stems + radius * rng.uniform(-0.5, 0.5, stems.shape))[:TREE_EXAMPLES]
    anywhere = rng.uniform((WEST, NORTH - stand.size), (WEST + stand.size, NORTH), (2 * GROUND_EXAMPLES, 2))
    clear = (np.linalg.norm(stems[:, None] - anywhere, axis=2) > 1.2 * radius).all(axis=0)
    on_ground = anywhere[clear][:GROUND_EXAMPLES]
    classes = ["tree"] * len(on_trees) + ["ground"] * len(on_ground)
    with create_layer(path, [Field("class", "text")], "point", CRS) as layer:
        layer.write({"class": classes}, to_wkb(Shapes.points(*np.vstack([on_trees, on_ground]).T)))


def _scores(crowns: Path, trees: Path, job: Job) -> list[float]:
    frame = files.stand_frame()
    found, true = (
        read_for_pairing(open_layer(path, job), frame, job, draw_crowns=True) for path in (crowns, trees)
    )
    diameters = assess(found, true, None, Rule("staged_overlap"), job).diameters
    indices = [diameters.counts(least).accuracy_index for least in (0, 0.3, 0.6)]
    return [*indices, SizeErrors.from_pairs(diameters.detected, diameters.reference).mae_percent]
