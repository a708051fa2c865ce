"""The report of a run: the sun, the templates and what was learned."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal

from ...io.source import Source
from ...reports.colours import BLUE, GREY, VERMILION
from ...reports.page import Page
from ...runtime.errors import writing
from ...runtime.job import Job
from .classify.candidate_classifier import CandidateClassifier
from .correlate.features import FEATURE_DESCRIPTIONS
from .method import TemplateMatching
from .render.library import TemplateFamily, count_templates
from .sun import AZIMUTHS, AzimuthCurve, estimate_azimuth
from .sun_view import sample_scenes

# A given sun this many degrees from the photo's own is worth a second look.
_DISAGREEMENT = 60
_BACKGROUND, _GAP, _WIDTH = 255, 2, 1000
# The brightest foliage stays grey, so that it stands out from the background.
_BRIGHTEST = 225


def write_report(path: Path, source: Source, method: TemplateMatching, trees: int, job: Job) -> None:
    source = source.at(method.cell_for(source.grid.cell))
    settings, geometry, cell = method.settings, method.geometry, source.grid.cell
    spec = method.library_spec(cell, geometry.central_view)
    curve = geometry.curve or estimate_azimuth(sample_scenes(source), spec, job)
    if not curve.unclear and abs((curve.azimuth - geometry.sun.azimuth + 180) % 360 - 180) > _DISAGREEMENT:
        job.warn(
            f"The photo looks lit from {(curve.azimuth - geometry.north) % 360:.0f}°, "
            f"not from {geometry.true_azimuth:.0f}°. Check the sun's azimuth, or the time and its zone."
        )
    library = method.library(cell, geometry.central_view)
    page = Page("Template matching", source.raster.name)
    elevation_origin = "assumed" if geometry.elevation_assumed else geometry.origin
    page.headlines(
        [
            ("Trees", trees, "trained" if method.learned else "untrained"),
            ("Sun azimuth", f"{geometry.true_azimuth:.0f}°", geometry.origin),
            ("Sun elevation", f"{90 - geometry.sun.zenith:.0f}°", elevation_origin),
            ("Templates", count_templates(library), f"in cells of {cell:.3g} m"),
        ]
    )
    page.warnings(job.warnings)

    page.heading("The sun")
    page.text(
        "Check the azimuth against the photo: shadows should point the opposite way, "
        f"towards {(geometry.true_azimuth + 180) % 360:.0f}°. If they do not, run again with the sun's azimuth given."
    )
    caption = "How well synthetic crowns fit samples of the photo when they are lit from each side."
    page.figure(partial(_draw_curve, curve, geometry.north, geometry.true_azimuth), caption, (7.5, 2.8))

    page.heading("The templates")
    zones = f" These are of the most upright of {len(geometry.views)} zones." if geometry.views[1:] else ""
    page.text(f"They show {settings.renderer} crowns, and are matched against {settings.band}.{zones}")
    caption = "A row for each radius, with north up."
    page.figure(partial(_draw_picture, _library_picture(library)), caption, (7.5, 4.0))
    by_radius = [list(group) for _, group in itertools.groupby(library, key=lambda family: family.radius)]
    page.table(
        ["Crown diameter (m)", "Masks", "Templates"],
        [(f"{2 * each[0].radius:.1f}", len(each), count_templates(each)) for each in by_radius],
    )

    page.heading("The score")
    threshold = settings.min_probability
    if method.learned:
        _describe_classifier(page, method.learned, threshold)
    else:
        page.text(
            f"Nothing was learned, so a tree is a green match with a correlation, less two standard errors, "
            f"of at least {threshold:g}. "
            "Training on marked candidates or reference trees removes many false ones."
        )
    page.save(path)


def _describe_classifier(page: Page, classifier: CandidateClassifier, threshold: float) -> None:
    knn = classifier.knn
    right = int(np.count_nonzero(knn.labels >= 0.5))
    page.text(
        f"A tree is a match with a probability of at least {threshold:g}, judged by {right} right and "
        f"{len(knn.labels) - right} wrong examples. The classifier keeps {len(knn.features)} of "
        f"{len(classifier.prefilter.features)} features. To measure the accuracy, compare the crowns with trees that "
        "took no part in training, using Assess accuracy."
    )
    weighted = sorted(zip(knn.importance.tolist(), knn.features), reverse=True)
    rows = [(name, FEATURE_DESCRIPTIONS[name], weight) for weight, name in weighted]
    page.table(["Feature", "Meaning", "Weight"], rows)


def _draw_curve(curve: AzimuthCurve, north: float, used: float, figure: Any) -> None:
    axes, azimuths = figure.subplots(), np.arange(361)
    axes.plot(azimuths, np.interp(azimuths + north, AZIMUTHS, curve.correlations, period=360), color=BLUE)
    axes.axvline(used, color=VERMILION, label="used")
    axes.axvline((used + 180) % 360, color=GREY, linestyle=":", label="opposite")
    axes.set(xlim=(0, 360), xticks=azimuths[::45])
    axes.set(xlabel="Sun azimuth (° from true north)", ylabel="Correlation")
    axes.legend(frameon=False)


def _draw_picture(picture: np.ndarray, figure: Any) -> None:
    axes = figure.subplots()
    axes.imshow(picture, cmap="gray", vmin=0, vmax=255)
    axes.set_axis_off()


def _library_picture(library: Sequence[TemplateFamily]) -> np.ndarray:
    """Grey bytes with the templates to scale and north up, a row for each radius."""
    rows = []
    for _, families in itertools.groupby(library, key=lambda family: family.radius):
        thumbnails = [_thumbnail(family, values) for family in families for values in family.values]
        height = max(map(len, thumbnails))
        rows.append(np.hstack([_padded(each, height + _GAP, each.shape[1] + _GAP) for each in thumbnails]))
    width = max(row.shape[1] for row in rows)
    sheet = np.vstack([_padded(row, len(row), width) for row in rows])
    sheet = np.pad(sheet, (_GAP, 0), constant_values=_BACKGROUND)
    zoom = max(_WIDTH // sheet.shape[1], 1)
    return sheet.repeat(zoom, axis=0).repeat(zoom, axis=1)


def save_library_picture(library: Sequence[TemplateFamily], path: Path) -> None:
    picture = _library_picture(library)
    with writing(path.name):
        sheet = gdal.GetDriverByName("MEM").Create("", *picture.shape[::-1], 1, gdal.GDT_Byte)
        sheet.WriteRaster(0, 0, *picture.shape[::-1], picture.tobytes())
        gdal.GetDriverByName("PNG").CreateCopy(str(path), sheet)


def _thumbnail(family: TemplateFamily, values: np.ndarray) -> np.ndarray:
    rows, cols = (family.offsets - family.offsets.min(axis=0)).T
    thumbnail = np.full((rows.max() + 1, cols.max() + 1), _BACKGROUND, np.uint8)
    thumbnail[rows, cols] = np.rint(_BRIGHTEST * (values - values.min()) / max(np.ptp(values), 1e-12))
    return thumbnail


def _padded(picture: np.ndarray, rows: int, cols: int) -> np.ndarray:
    widths = [(0, rows - picture.shape[0]), (0, cols - picture.shape[1])]
    return np.pad(picture, widths, constant_values=_BACKGROUND)
