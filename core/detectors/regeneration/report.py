"""The report of a run: the curve behind the smoothing scale, and a sample of the outlines."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...io.source import Source
from ...reports.colours import BLUE, GREY, ORANGE, VERMILION
from ...reports.page import Page
from ...runtime.job import Job
from .method import IndexImages, Regeneration
from .segmentation import SIGMAS, ScaleCurve

_SHOWN_CELLS = 200


def write_report(path: Path, source: Source, method: Regeneration, trees: int, job: Job) -> None:
    """`method` must be `adapted` to the source."""
    cell, smoothing = method.cell_for(source.grid.cell), method.settings.smoothing or 0.0
    samples = method.samples(source.at(cell))
    curve = method.curve or method.scale_curve(samples, job)
    masks = [method.mask(sample) for sample in samples]
    sampled = sum(np.count_nonzero(sample.scene.valid) for sample in samples)
    page = Page("Young conifers", source.raster.name)
    page.headlines(
        [
            ("Trees found", trees, "in the whole photo"),
            ("Smoothing", f"{smoothing:.2f} m", f"{smoothing / cell:.1f} cells of {cell:.3g} m"),
            ("Conifer mask", f"{sum(map(np.count_nonzero, masks)) / max(sampled, 1):.0%}", "of the samples"),
        ]
    )
    page.warnings(job.warnings)
    page.heading("The smoothing scale")
    page.text(
        "Smoothing first erases the false tops of branches and noise, so their number drops steeply. Then it "
        "merges real trees, and the curve runs almost straight. The best scale is where the straight part "
        "begins. If you would put that elsewhere, run again with that value as SMOOTHING."
    )
    caption = f"Maxima of {method.settings.band} in {sampled * cell**2:,.0f} m² of samples."
    page.figure(partial(_draw_curve, curve, cell, smoothing), caption)
    if samples:
        fullest = samples[int(np.argmax([np.count_nonzero(mask) for mask in masks]))]
        page.heading("A sample")
        page.text(
            "If the mask takes in grass or moss, raise THRESHOLD or make a mask from examples with Tree mask."
        )
        page.figure(partial(_draw_sample, method, fullest), "The sample with most in its mask.", (7.5, 4.2))
    page.heading("The curve in numbers")
    points = zip(SIGMAS[::5], curve.counts[::5].tolist())
    rows = ((f"{sigma * cell:.3f}", f"{sigma:.1f}", count) for sigma, count in points)
    page.table(["Smoothing (m)", "Smoothing (cells)", "Maxima"], rows)
    page.save(path)


def _draw_curve(curve: ScaleCurve, cell: float, smoothing: float, figure: Any) -> None:
    axes = figure.subplots()
    axes.plot(SIGMAS * cell, curve.counts, ".-", color=BLUE, label="Maxima")
    if (knee := curve.knee) is not None:
        axes.plot(SIGMAS * cell, curve.line_from(knee), "--", color=GREY, label="The straight part")
    axes.axvline(smoothing, color=VERMILION, label="Smoothing used")
    axes.set(xlabel="Smoothing (m)", ylabel="Maxima in the mask", ylim=(0, None))
    axes.legend(frameon=False)


def _draw_sample(method: Regeneration, sample: IndexImages, figure: Any) -> None:
    scene, (left, right) = sample.scene, figure.subplots(1, 2)
    colours = [scene.bands[colour] for colour in ("red", "green", "blue") if colour in scene.bands]
    photo = np.dstack(colours if len(colours) == 3 else [next(iter(scene.bands.values()))] * 3)
    left.imshow((photo / max(np.percentile(photo, 99.5), 1e-6)).clip(0, 1))
    right.imshow(method.mask(sample), cmap="gray", vmin=0, vmax=1)
    outlines = method.with_params(partition=False).detect(sample).outlines
    for ring in (ring for i in range(len(outlines)) for ring in outlines.rings(i)) if outlines else ():
        rows, cols = scene.grid.locate(*ring.T)
        left.plot(cols - 0.5, rows - 0.5, color=ORANGE, linewidth=0.8)
    rows, cols = (min(side, _SHOWN_CELLS) - 0.5 for side in scene.valid.shape)
    for axes, title in ((left, "Outlines"), (right, "Conifer mask")):
        axes.set(title=title, xlim=(-0.5, cols), ylim=(rows, -0.5))
        axes.set_axis_off()
