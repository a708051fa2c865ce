"""Measures crowns that were edited or imported, and grows crowns from such tops."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data.fields import BIOMASS_FIELDS, DBH_SOURCE, FROM_CROWN, TREE_FIELDS, with_computed
from ..data.provenance import DetectorRecord
from ..data.trees import Trees, circle_diameter
from ..data.units import METRIC, Units, twin_of, with_twins
from ..geometry.crs import MetricCRS
from ..geometry.overlay import as_multipolygons, mended
from ..geometry.shapes import Shapes
from ..io.edited_crowns import edited_areas
from ..io.features import Features, Layer
from ..io.layer_records import read_origin, write_origin
from ..io.layer_writing import create_layer
from ..io.rasters import Raster
from ..io.tree_reading import TreeReader, are_boxes
from ..metrics.plots.inputs import CanopyData, in_frame, working_frame
from ..metrics.trees.fields import ALL_FIELDS
from ..metrics.trees.from_heights import grown_crowns, summits
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job

# What a layer records as its detector once its crowns were grown from given tops.
_GROWN = "measurecrowns"
# A height that changes by more than this many metres makes what was worked out from it stale.
_SAME_HEIGHT_M = 1.0


def remeasure_crowns(
    layer: Layer,
    chm: Raster | None,
    path: str | Path,
    job: Job,
    max_radius: float = 10.0,
    units: Units = METRIC,
) -> None:
    """Copies polygons, or points as the crowns that grow from them, with the fields of detected crowns."""
    are_tops = layer.geometry == "point"
    if layer.count and layer.geometry not in ("point", "polygon"):
        raise CrownwiseError(f"{layer.name} holds neither polygons nor points. Give crowns or treetops.")
    if are_tops and not chm:
        raise CrownwiseError(
            f"{layer.name} holds treetops, and crowns grow from them only in heights. Give a CHM."
        )
    frame = working_frame(layer, None, CanopyData(chm), job)
    if chm and not layer.crs:
        frame = chm.frame
    chm = chm and in_frame(chm, frame)
    computed = units.fields(
        (field for field in TREE_FIELDS if field.name != "score" or not layer.find("score")), layer.fields
    )
    fields, crs = with_computed(layer.fields, computed, job), layer.crs or frame.crs
    batches = (
        _from_tops(layer, frame, chm, max_radius, job)
        if are_tops and chm
        else _from_outlines(layer, frame, chm, job)
    )
    ids, emptied, heightless = _unique_ids(layer, job), 0, 0
    tops: list[Trees] = []
    with create_layer(path, fields, "polygon" if are_tops else "multipolygon", crs) as writer:
        for batch, trees in batches:
            start = sum(map(len, tops))
            columns = _columns(trees, frame, ids[start : start + len(batch)])
            own, stale = _without_stale(batch, trees)
            writer.write(
                {"score": [None] * len(batch), **own, **with_twins(columns, computed)}, batch.geometries
            )
            tops.append(Trees({"x": trees.x, "y": trees.y}))
            emptied, heightless = emptied + stale, heightless + int(np.isnan(trees.height).sum())
            job.check()
        _log(layer, chm, emptied, heightless, job)
    origin = read_origin(layer, Trees.join(tops), frame, job)
    if are_tops and chm:
        origin = replace(
            origin, detector=DetectorRecord(_GROWN, "chm", {"max_radius": max_radius}, 2.0, chm.grid.cell)
        )
    if origin.detector or origin.mapped_area:
        write_origin(origin, layer.count, path)


def _from_tops(
    layer: Layer, frame: MetricCRS, chm: Raster, max_radius: float, job: Job
) -> Iterator[tuple[Features, Trees]]:
    """All at once, since each crown ends where its neighbours begin."""
    if not layer.count:
        return
    rows = layer.read()
    trees = grown_crowns(*rows.shapes(frame).centroids(), chm, max_radius, job)
    areas = trees.crowns.areas()
    drawn = replace(rows, geometries=trees.crowns.mapped(frame.from_metres))
    yield (
        drawn,
        trees.with_columns(
            crown_m2=np.where(areas > 0, areas, np.nan), is_edited=np.isfinite(edited_areas(drawn, frame))
        ),
    )


def _from_outlines(
    layer: Layer, frame: MetricCRS, chm: Raster | None, job: Job
) -> Iterator[tuple[Features, Trees]]:
    done, reader = 0, TreeReader(layer, frame, job.silent())
    for batch in layer.batches():
        repairs = [wkb and mended(wkb) for wkb in batch.wkb]
        if any(repair is not None for repair in repairs):
            job.warn(f"Some outlines in {layer.name} were invalid, and are repaired.")
        whole = (wkb if repair is None else repair or None for wkb, repair in zip(batch.wkb, repairs))
        batch = replace(batch, geometries=as_multipolygons(whole))
        shapes, is_edited = batch.shapes(frame), np.isfinite(edited_areas(batch, frame))
        areas = np.where(shapes.areas() > 0, shapes.areas(), np.nan)
        if not layer.find("edge") and are_boxes(layer, shapes):
            job.read_as(f"The crowns of {layer.name} are boxes, so each is taken as the ellipse within.")
            areas = areas * np.pi / 4
        x, y = _tops_within(shapes, *batch.tops(frame))
        edge = {"edge": batch.numbers(name)} if (name := layer.find("edge")) else {}
        trees = Trees({"x": x, "y": y, "height_m": reader.read(batch).height, **edge})
        if chm:
            part = job.part(done / layer.count, (done + len(batch)) / layer.count)
            trees = _with_tops(shapes, trees, is_edited | (not layer.find("x")), chm, part)
        done += len(batch)
        yield batch, trees.with_columns(crown_m2=areas, is_edited=is_edited)


def _with_tops(shapes: Shapes, old: Trees, needs_top: np.ndarray, chm: Raster, job: Job) -> Trees:
    """Unless it `needs_top`, a crown keeps its `old` one where that still agrees with the heights."""
    trees, at_top = (
        summits(shapes, chm, job.part(0, 0.7)),
        summits(Shapes.points(old.x, old.y), chm, job.part(0.7, 1)),
    )
    holds = ~needs_top & (np.abs(at_top.height - old.height) <= _SAME_HEIGHT_M)
    stays = holds | np.isnan(trees.x)
    x, y = np.where(stays, [old.x, old.y], [trees.x, trees.y])
    return trees.with_columns(x=x, y=y, height_m=np.where(holds, at_top.height, trees.height))


def _tops_within(shapes: Shapes, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A top that splitting or moving has left outside its crown goes to the middle."""
    inside = np.array([shapes.contains(i, x[i], y[i]) for i in range(len(shapes))], bool)
    middle_x, middle_y = shapes.centroids()
    return np.where(inside, x, middle_x), np.where(inside, y, middle_y)


def _columns(trees: Trees, frame: MetricCRS, ids: np.ndarray) -> dict[str, Any]:
    x, y = frame.from_metres(trees.x, trees.y)
    sizes = {"height_m": trees.height.round(3), "crown_m2": trees["crown_m2"].round(6)}
    sizes["crown_d_m"] = circle_diameter(trees["crown_m2"]).round(4)
    edge = np.nan_to_num(trees["edge"]).astype(int)
    return {"tree_id": ids, "x": x, "y": y, **sizes, "edge": edge}


def _unique_ids(layer: Layer, job: Job) -> np.ndarray:
    """Each tree keeps its id, but for the further parts of one that was split. Those and new trees get new ones."""
    if not (name := layer.find("tree_id")):
        return np.arange(layer.count) + 1
    labels = [label for batch in layer.batches([name]) for label in batch.texts(name)]
    ids = np.array([int(label) if label.isdecimal() and len(label) < 18 else 0 for label in labels], np.int64)
    is_new = ~np.isin(np.arange(len(ids)), np.unique(ids, return_index=True)[1]) | (ids == 0)
    if unusable := sum(label != "" and not label.isdecimal() for label in labels):
        job.warn(
            f"{unusable:,} values of {name} are no whole numbers, and are replaced. Rename the field to "
            "keep them."
        )
    ids[is_new] = ids.max(initial=0) + 1 + np.arange(is_new.sum())
    if is_new.any():
        job.info(f"{is_new.sum():,} trees had no tree_id of their own, and get a new one.")
    return ids


def _without_stale(batch: Features, trees: Trees) -> tuple[dict[str, Any], int]:
    """The rows' own fields, emptied where we had worked them out from a crown that has changed; and in how many."""
    changed, columns = trees["is_edited"], dict(batch.columns)
    if "height_m" in columns:
        changed = changed | (np.abs(batch.numbers("height_m") - trees.height) > _SAME_HEIGHT_M)
    stale = {field.name: changed for field in ALL_FIELDS}
    if DBH_SOURCE.name in columns:
        # What rests on a measured diameter still holds.
        by_crown = changed & np.isin(batch.texts(DBH_SOURCE.name), (FROM_CROWN, ""))
        stale.update(
            {name: by_crown for field in BIOMASS_FIELDS for name in (field.name, twin_of(field.name))}
        )
    stale = {name: rows for name, rows in stale.items() if name in columns}
    for name, rows in stale.items():
        columns[name] = [None if is_stale else value for value, is_stale in zip(columns[name], rows)]
    return columns, int(np.any([*stale.values(), changed & False], axis=0).sum())


def _log(layer: Layer, chm: Raster | None, emptied: int, heightless: int, job: Job) -> None:
    if chm and layer.count and heightless == layer.count:
        raise CrownwiseError(
            f"No tree of {layer.name} lies on {chm.name}. Check that they overlap, and their CRSs."
        )
    if chm and heightless:
        lack = (
            "share a cell with another top, so they have no crown"
            if layer.geometry == "point"
            else "are empty, so they have no height"
        )
        job.warn(f"{heightless:,} trees lie off {chm.name} or {lack}.")
    if not chm and heightless < layer.count:
        job.info("With no CHM, each crown keeps the height that it had.")
    if emptied:
        job.warn(
            f"{emptied:,} crowns have changed, so their biomass and metrics are emptied. Run "
            "estimatebiomass or treemetrics again."
        )
    job.info(f"Measured {layer.count:,} trees.")
