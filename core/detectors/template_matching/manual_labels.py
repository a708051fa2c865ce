"""Writes a layer of candidates for the user to label right or wrong, and trains the classifier on it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...data.fields import Field
from ...geometry.grid import Window
from ...geometry.shapes import Shapes
from ...geometry.wkb import to_wkb
from ...io.features import Features, Layer
from ...io.layer_writing import create_layer
from ...io.source import Source
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ...tiling.tiles import Tile, plan_tiles, run_tasks
from .classify.candidate_classifier import CandidateClassifier, LabelledCandidates
from .correlate.candidates import CandidateCrowns
from .correlate.features import feature_names
from .method import TemplateMatching

CANDIDATE_FIELDS = (
    Field("label", "text", "Mark: right or wrong"),
    Field("chosen", "integer", "Taken as a tree"),
    Field("score", alias="Detection score"),
    Field("match", alias="Correlation"),
    Field("crown_d_m", alias="Crown diameter (m)"),
    Field("x", alias="Apex x"),
    Field("y", alias="Apex y"),
)

_PATCHES, _PATCH_CELLS = 9, 128
# For each tree, this many rejected candidates are written too; a patch with no tree still gets some.
_REJECTED_PER_TREE, _MIN_REJECTED = 1.5, 20
_TILE_CELLS = 256
_LABEL_WORDS = {
    **dict.fromkeys(("right", "r", "yes", "y", "true", "tree"), 1.0),
    **dict.fromkeys(("wrong", "w", "no", "n", "false"), 0.0),
}


class _Marks(NamedTuple):
    """The labelled candidates, by their cells on the whole grid and their radii in metres."""

    rows: np.ndarray
    cols: np.ndarray
    radius: np.ndarray
    labels: np.ndarray


def write_candidates(
    source: Source, method: TemplateMatching, path: Path, areas: Layer | None, job: Job
) -> None:
    """Writes the trees and a sample of the rejected candidates, in `areas` or else in a few patches."""
    source = source.at(method.cell_for(source.grid.cell))
    shapes = None if areas is None else areas.read([]).shapes(source.frame)
    if shapes is None:
        windows = source.raster.sample_windows(_PATCHES, _PATCH_CELLS)
    else:
        shapes = shapes.take(shapes.areas() > 0)
        wanted = (source.grid.window(tuple(bounds)) for bounds in shapes.bounds())
        windows = [window & filled for window in wanted for filled in source.raster.filled()]
    margin = source.grid.cells_in(method.margin(source.grid.cell)) + 1
    tile_cells = _PATCH_CELLS if shapes is None else 2 * _TILE_CELLS
    tiles = plan_tiles(source.grid.extent, tile_cells, margin, windows)
    count = 0
    with create_layer(path, CANDIDATE_FIELDS, "polygon", source.frame.crs) as layer:
        for result in run_tasks(partial(_candidates_of_tile, source, method, shapes), tiles, job.local()):
            if result:
                columns, outlines = result
                layer.write(columns, to_wkb(outlines.mapped(source.frame.from_metres)))
                count += len(outlines)
    if areas is not None and not count:
        job.warn(f"There is no candidate in {areas.name}. Check that its polygons lie on the photo.")
    job.info(f"Wrote {count:,} candidates. Type right or wrong as the label of those that you are sure of.")


def _candidates_of_tile(
    source: Source, method: TemplateMatching, areas: Shapes | None, tile: Tile
) -> tuple[Mapping[str, object], Shapes] | None:
    scene = source.scene(tile.padded)
    if scene is None:
        return None
    prepared = method.prepare(scene)
    candidates, probability = prepared.candidates, method.classify(prepared.candidates)
    chosen = np.isin(np.arange(len(candidates)), method.resolve(prepared, probability))
    x, y = scene.grid.centre(candidates.rows, candidates.cols)
    owned = tile.core.holds(candidates.rows + scene.window.row, candidates.cols + scene.window.col)
    if areas is not None:
        owned[owned] = np.any([areas.contains(i, x[owned], y[owned]) for i in range(len(areas))], axis=0)
    rejected = np.flatnonzero(owned & ~chosen)
    # Small candidates are by far the most numerous, so each is drawn by its size, and by how near it came.
    weights = candidates.radius[rejected] * (0.1 + probability[rejected])
    order = np.argsort(np.random.default_rng(method.settings.seed).exponential(size=len(rejected)) / weights)
    wanted = max(round(_REJECTED_PER_TREE * np.count_nonzero(owned & chosen)), _MIN_REJECTED)
    written = np.concatenate([np.flatnonzero(owned & chosen), rejected[order[:wanted]]])
    # The largest first, so that they hide none of the others.
    written = written[np.argsort(-candidates.radius[written], kind="stable")]
    x, y = source.frame.from_metres(x[written], y[written])
    candidates = candidates.take(written)
    columns = {
        "label": [None] * len(candidates),
        "chosen": chosen[written].astype(int),
        "score": probability[written],
        "match": candidates.correlation.astype(float).round(4),
        "crown_d_m": (2 * candidates.radius).round(4),
        "x": x,
        "y": y,
    }
    return columns, candidates.outlines(scene.grid)


def fit_to_marked(source: Source, method: TemplateMatching, layer: Layer, job: Job) -> TemplateMatching:
    """The adapted method, trained. Marked crowns are measured afresh, so the settings may have changed since."""
    source = source.at(method.cell_for(source.grid.cell))
    name = layer.name
    advice = "Give the candidates layer that this algorithm writes, once you have marked it."
    label = layer.require("label", advice)
    if layer.count and layer.geometry != "polygon":
        raise CrownwiseError(f"{name} holds no polygons. {advice}")
    rows = layer.read()
    labels = _read_labels(rows, label)
    radius = np.sqrt(rows.shapes(source.frame).areas() / np.pi)
    if diameter := layer.find("crown_d_m"):
        radius = np.where(rows.numbers(diameter) > 0, rows.numbers(diameter) / 2, radius)
    cells = np.floor(source.grid.locate(*rows.tops(source.frame)))
    marked = ~np.isnan(labels)
    if not marked.any():
        raise CrownwiseError(f"No candidate of {name} is marked. Type right or wrong in its field {label}.")
    placed = marked & np.isfinite(cells).all(axis=0) & np.isfinite(radius)
    marks = _Marks(cells[0, placed], cells[1, placed], radius[placed], labels[placed])
    windows = [Window(int(row), int(col), 1, 1) for row, col in zip(marks.rows, marks.cols)]
    tiles = plan_tiles(source.grid.extent, _TILE_CELLS, 2 * method.padding(source.grid.cell), windows)
    results = run_tasks(partial(_marked_of_tile, source, method, marks), tiles, job.part(0, 0.7).local())
    parts = [part for of_tile in results for part in of_tile]
    if not parts:
        raise CrownwiseError(f"No marked candidate of {name} lies on {source.raster.name}. Check both.")
    labelled = LabelledCandidates.join(parts)
    if skipped := np.count_nonzero(marked) - len(labelled.labels):
        job.warn(f"Skipping {skipped} marked candidates that do not lie on {source.raster.name}.")
    labelled.require_both_classes(f"Mark more of {name} as right.", f"Mark more of {name} as wrong.")
    classifier = CandidateClassifier.fit(labelled, method.settings, job.check)
    right = np.count_nonzero(labelled.labels >= 0.5)
    job.info(f"Learned from {right} right and {len(labelled.labels) - right} wrong candidates.")
    return method.with_params(classifier)


def _read_labels(rows: Features, field: str) -> np.ndarray:
    """1 for right, 0 for wrong, a number between for a doubtful case, and NaN where unmarked."""
    texts = [text.lower() for text in rows.texts(field)]
    values = {text: _label(text) for text in texts}
    if unknown := sorted(text for text, value in values.items() if text and not 0 <= value <= 1):
        raise CrownwiseError(
            f"Some labels in {rows.source} are not understood: {listing(unknown)}. "
            "Use right, wrong or a number from 0 to 1, and leave the others empty."
        )
    return np.array([values[text] for text in texts], float)


def _label(text: str) -> float:
    try:
        return _LABEL_WORDS[text] if text in _LABEL_WORDS else float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _marked_of_tile(
    source: Source, method: TemplateMatching, marks: _Marks, tile: Tile
) -> list[LabelledCandidates]:
    """The features of the best match near each mark's radius."""
    scene = source.scene(tile.padded)
    if scene is None:
        return []
    owned = (tile.core & scene.window).holds(marks.rows, marks.cols)
    marks = _Marks(*(column[owned] for column in marks))
    rows, cols = marks.rows.astype(np.int64), marks.cols.astype(np.int64)
    # A person marks few crowns, so each is a group of its own, even beside another.
    groups = rows * 2**31 + cols
    rows, cols = rows - scene.window.row, cols - scene.window.col
    image, sun, parts = method.padded_image(scene), method.geometry.sun, []
    names = feature_names(scene.bands, scene.heights is not None)
    for view, zone in method.geometry.zones(scene):
        library = method.library(scene.cell, view)
        radii = np.unique([family.radius for family in library])
        nearest = radii[np.abs(marks.radius[:, None] - radii).argmin(axis=1)]
        for radius in np.unique(nearest[zone[rows, cols]]):
            own = zone[rows, cols] & (nearest == radius)
            families = (family for family in library if family.radius == radius)
            matches = [CandidateCrowns.at(image, f, sun, rows[own], cols[own]) for f in families]
            best = np.argmax([match.correlation for match in matches], axis=0)
            table = np.array([match.table(names) for match in matches])[best, np.arange(len(best))]
            parts.append(LabelledCandidates(names, table, marks.labels[own], groups[own]))
    return parts
