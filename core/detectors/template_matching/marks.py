"""Candidates for the user to mark right or wrong, and learning from those marks."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ...data.fields import Field
from ...data.scene import Scene
from ...geometry.grid import Window
from ...geometry.shapes import Shapes
from ...geometry.wkb import to_wkb
from ...io.features import Features, Layer
from ...io.layer_writing import create_layer
from ...io.source import Source
from ...runtime.errors import CrownwiseError, listing
from ...runtime.job import Job
from ...tiling.tiles import Tile, plan_tiles, run_tasks
from .candidates import Candidates
from .features import feature_names
from .judge import Judge, Labelled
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
# For each tree, this many rejected candidates are offered too; a patch with no tree still offers some.
_REJECTED_PER_TREE, _LEAST_REJECTED = 1.5, 20
_TILE_CELLS = 256
_WORDS = {
    **dict.fromkeys(("right", "r", "yes", "y", "true", "tree"), 1.0),
    **dict.fromkeys(("wrong", "w", "no", "n", "false"), 0.0),
}


def write_candidates(
    source: Source, method: TemplateMatching, path: Path, areas: Layer | None, job: Job
) -> int:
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
    tiles = plan_tiles(
        source.grid.extent, _PATCH_CELLS if shapes is None else 2 * _TILE_CELLS, margin, windows
    )
    count = 0
    with create_layer(path, CANDIDATE_FIELDS, "polygon", source.frame.crs) as layer:
        for offer in run_tasks(partial(_offer, source, method, shapes), tiles, job.local()):
            if offer:
                columns, outlines = offer
                layer.write(columns, to_wkb(outlines.mapped(source.frame.from_metres)))
                count += len(outlines)
    if areas is not None and not count:
        job.warn(f"There is no candidate in {areas.name}. Check that its polygons lie on the photo.")
    job.info(f"Wrote {count:,} candidates. Type right or wrong as the label of those that you are sure of.")
    return count


def _offer(
    source: Source, method: TemplateMatching, areas: Shapes | None, tile: Tile
) -> tuple[Mapping[str, object], Shapes] | None:
    scene = source.scene(tile.padded)
    if scene is None:
        return None
    matches = method.prepare(scene)
    found, probability = matches.found, method.probability(matches.found)
    chosen = np.isin(np.arange(len(found)), method.choose(matches, probability))
    x, y = scene.grid.centre(found.rows, found.cols)
    here = tile.core.holds(found.rows + scene.window.row, found.cols + scene.window.col)
    if areas is not None:
        here[here] = np.any([areas.contains(i, x[here], y[here]) for i in range(len(areas))], axis=0)
    rejected = np.flatnonzero(here & ~chosen)
    # Small candidates are by far the most numerous, so each is drawn by its size, and by how near it came.
    appeal = found.radius[rejected] * (0.1 + probability[rejected])
    order = np.argsort(np.random.default_rng(method.settings.seed).exponential(size=len(rejected)) / appeal)
    wanted = max(round(_REJECTED_PER_TREE * np.count_nonzero(here & chosen)), _LEAST_REJECTED)
    offered = np.concatenate([np.flatnonzero(here & chosen), rejected[order[:wanted]]])
    # The largest first, so that they hide none of the others.
    offered = offered[np.argsort(-found.radius[offered], kind="stable")]
    x, y = source.frame.from_metres(x[offered], y[offered])
    found = found.take(offered)
    columns = {
        "label": [None] * len(found),
        "chosen": chosen[offered].astype(int),
        "score": probability[offered],
        "match": found.correlation.astype(float).round(4),
        "crown_d_m": (2 * found.radius).round(4),
        "x": x,
        "y": y,
    }
    return columns, found.outlines(scene.grid)


def learn_from_marks(source: Source, method: TemplateMatching, layer: Layer, job: Job) -> TemplateMatching:
    """The adapted method, trained. Marked crowns are measured afresh, so the settings may have changed since."""
    source = source.at(method.cell_for(source.grid.cell))
    label = layer.require(
        "label", "Give the candidates layer that this algorithm writes, once you have marked it."
    )
    if layer.count and layer.geometry != "polygon":
        raise CrownwiseError(
            f"{layer.name} holds no polygons. Give the candidates layer that this algorithm writes."
        )
    rows = layer.read()
    labels = _read_labels(rows, label)
    radius = np.sqrt(rows.shapes(source.frame).areas() / np.pi)
    if diameter := layer.find("crown_d_m"):
        radius = np.where(rows.numbers(diameter) > 0, rows.numbers(diameter) / 2, radius)
    cells = np.floor(source.grid.locate(*rows.tops(source.frame)))
    marks = np.column_stack([*cells, radius, labels])[~np.isnan(labels)]
    placed = marks[np.isfinite(marks).all(axis=1)]
    windows = [Window(int(row), int(col), 1, 1) for row, col in placed[:, :2]]
    tiles = plan_tiles(source.grid.extent, _TILE_CELLS, 2 * method.rim(source.grid.cell), windows)
    found = run_tasks(partial(_measure_marks, source, method, placed), tiles, job.part(0, 0.7).local())
    parts = [part for parts in found for part in parts]
    if lost := len(marks) - sum(len(part.labels) for part in parts):
        if not parts:
            raise CrownwiseError(
                f"No marked candidate of {layer.name} lies on {source.raster.name}. Check both."
            )
        job.warn(f"Skipping {lost} marked candidates that do not lie on {source.raster.name}.")
    if not parts:
        raise CrownwiseError(
            f"No candidate of {layer.name} is marked. Type right or wrong in its field {label}."
        )
    known, s = Labelled.join(parts), method.settings
    known.require_both_classes(f"Mark more of {layer.name} as right.", f"Mark more of {layer.name} as wrong.")
    judge = Judge.fitted(known, s.neighbours, s.seed, s.screen_share > 0, job.check)
    right = np.count_nonzero(known.labels >= 0.5)
    job.info(f"Learned from {right} right and {len(known.labels) - right} wrong candidates.")
    return method.with_params(judge)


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
        return _WORDS[text] if text in _WORDS else float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _measure_marks(source: Source, method: TemplateMatching, marks: np.ndarray, tile: Tile) -> list[Labelled]:
    """`marks` has rows of a row and a column on the whole grid, a radius and a label."""
    scene = source.scene(tile.padded)
    if scene is None:
        return []
    marks = marks[(tile.core & scene.window).holds(marks[:, 0], marks[:, 1])]
    rows, cols = (marks[:, :2] - scene.window[:2]).astype(np.int64).T
    canvas, parts = method.canvas(scene), []
    names = feature_names(scene.bands, scene.heights is not None)
    for view, zone in method.seen.view.zones(scene.grid, scene.valid):
        library = method.library(scene.cell, view)
        radii = np.unique([family.radius for family in library])
        nearest = radii[np.abs(marks[:, 2, None] - radii).argmin(axis=1)]
        for radius in np.unique(nearest[zone[rows, cols]]):
            own = zone[rows, cols] & (nearest == radius)
            families = (family for family in library if family.radius == radius)
            fits = [
                Candidates.at(canvas, f, method.seen.sun, scene.cell, rows[own], cols[own]) for f in families
            ]
            best = np.argmax([fit.correlation for fit in fits], axis=0)
            table = np.array([fit.table(names) for fit in fits])[best, np.arange(len(best))]
            parts.append(Labelled(names, table, marks[own, 3], _sites(scene, rows[own], cols[own])))
    return parts


def _sites(scene: Scene, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """A number for each apex. A person marks few crowns, and even neighbours among them are separate cases."""
    return (rows + scene.window.row) * 2**31 + cols + scene.window.col
