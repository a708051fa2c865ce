"""The report of a run: the sun, the templates and what was learned."""

from __future__ import annotations

import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...io.source import Source
from ...reports.colours import BLUE, GREY, VERMILION
from ...reports.page import Page
from ...runtime.job import Job
from .conditions import sample_scenes
from .features import MEANINGS
from .judge import Judge
from .method import TemplateMatching
from .pictures import library_picture
from .sun_search import AZIMUTHS, SunCurve, sweep_sun

# A given sun this many degrees from the photo's own is worth a second look.
_DISAGREEMENT = 60


def write_report(path: Path, source: Source, method: TemplateMatching, trees: int, job: Job) -> None:
    source = source.at(method.cell_for(source.grid.cell))
    seen, cell = method.seen, source.grid.cell
    curve = seen.curve or sweep_sun(sample_scenes(source), method.recipe(cell, seen.central_view), job)
    if not curve.doubtful and abs((curve.azimuth - seen.sun.azimuth + 180) % 360 - 180) > _DISAGREEMENT:
        job.warn(
            f"The photo looks lit from {(curve.azimuth - seen.north) % 360:.0f}°, not from {seen.true_azimuth:.0f}°. "
            "Check the sun's azimuth, or the time and its zone."
        )
    library = method.library(cell, seen.central_view)
    page = Page("Template matching", source.raster.name)
    page.headlines(
        [
            ("Trees", trees, "trained" if method.learned else "untrained"),
            ("Sun azimuth", f"{seen.true_azimuth:.0f}°", seen.origin),
            (
                "Sun elevation",
                f"{90 - seen.sun.zenith:.0f}°",
                "assumed" if seen.elevation_assumed else seen.origin,
            ),
            ("Templates", sum(len(family.values) for family in library), f"in cells of {cell:.3g} m"),
        ]
    )
    page.warnings(job.warnings)

    page.heading("The sun")
    page.text(
        "Check the azimuth against the photo: shadows should point the opposite way, "
        f"towards {(seen.true_azimuth + 180) % 360:.0f}°. If they do not, run again with the sun's azimuth given."
    )
    caption = "How well synthetic crowns fit samples of the photo when they are lit from each side."
    page.figure(partial(_draw_curve, curve, seen.north, seen.true_azimuth), caption, (7.5, 2.8))

    page.heading("The templates")
    zones = f" These are of the most upright of {len(seen.views)} zones." if seen.views[1:] else ""
    page.text(
        f"They show {method.settings.renderer} crowns, and are matched against {method.settings.band}.{zones}"
    )
    page.figure(
        partial(_draw_picture, library_picture(library)), "A row for each radius, with north up.", (7.5, 4.0)
    )
    by_radius = [list(group) for _, group in itertools.groupby(library, key=lambda family: family.radius)]
    page.table(
        ["Crown diameter (m)", "Masks", "Templates"],
        [(f"{2 * each[0].radius:.1f}", len(each), sum(len(f.values) for f in each)) for each in by_radius],
    )

    page.heading("The score")
    threshold = method.settings.min_probability
    if method.learned:
        _describe_judge(page, method.learned, threshold)
    else:
        page.text(
            f"Nothing was learned, so a tree is a green match with a correlation, less two standard errors, "
            f"of at least {threshold:g}. "
            "Training on marked candidates or reference trees removes many false ones."
        )
    page.save(path)


def _describe_judge(page: Page, judge: Judge, threshold: float) -> None:
    classifier = judge.classifier
    right = int(np.count_nonzero(classifier.labels >= 0.5))
    page.text(
        f"A tree is a match with a probability of at least {threshold:g}, judged by {right} right and "
        f"{len(classifier.labels) - right} wrong examples. The classifier keeps {len(classifier.features)} of "
        f"{len(judge.screen.features)} features. To measure the accuracy, compare the crowns with trees that "
        "took no part in training, using Assess accuracy."
    )
    weighted = sorted(zip(classifier.importance.tolist(), classifier.features), reverse=True)
    page.table(
        ["Feature", "Meaning", "Weight"], [(name, MEANINGS[name], weight) for weight, name in weighted]
    )


def _draw_curve(curve: SunCurve, north: float, used: float, figure: Any) -> None:
    axes, turn = figure.subplots(), np.arange(361)
    axes.plot(turn, np.interp(turn + north, AZIMUTHS, curve.fits, period=360), color=BLUE)
    axes.axvline(used, color=VERMILION, label="used")
    axes.axvline((used + 180) % 360, color=GREY, linestyle=":", label="opposite")
    axes.set(xlim=(0, 360), xticks=turn[::45], xlabel="Sun azimuth (° from true north)", ylabel="Correlation")
    axes.legend(frameon=False)


def _draw_picture(picture: np.ndarray, figure: Any) -> None:
    axes = figure.subplots()
    axes.imshow(picture, cmap="gray", vmin=0, vmax=255)
    axes.set_axis_off()
