"""Reads the pixels that a user has marked as tree, or as something else."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..geometry.shapes import Shapes
from ..io.features import Layer
from ..io.rasters import Raster
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job

_CLASS_FIELDS = ("class", "label", "tree", "is_tree", "conifer", "type", "cover")
_TREE_WORDS = ("1", "true", "yes", "tree", "trees", "conifer", "conifers", "broadleaf", "crown", "seedling")
# A polygon is read in cells coarse enough to keep it within this many along a side.
_MAX_CELLS_ALONG = 512
_MAX_PIXELS_EACH = 1000


class MaskExamples(NamedTuple):
    """One row of band values for each pixel."""

    trees: np.ndarray
    others: np.ndarray


def read_mask_examples(
    layer: Layer, photo: Raster, job: Job, field: str | None, tree_classes: str | None
) -> MaskExamples:
    """Points or polygons, whose `field` holds one of the comma-separated `tree_classes` on trees."""
    if layer.geometry not in ("point", "polygon") or not layer.count:
        raise CrownwiseError(
            f"{layer.name} holds no points or polygons. Mark some trees and some ground in it."
        )
    field = layer.require(field) if field else layer.find(*_CLASS_FIELDS)
    if field is None:
        raise CrownwiseError(
            f"The examples in {layer.name} are all of one class, since no field tells trees from the rest. "
            "Name such a field as CLASS_FIELD, or add one called class that holds tree or other."
        )
    features = layer.read([field])
    shapes, classes = features.shapes(photo.frame), features.texts(field)
    wanted = [word.strip().lower() for word in tree_classes.split(",")] if tree_classes else _TREE_WORDS
    trees: list[np.ndarray] = []
    others: list[np.ndarray] = []
    for index, name in enumerate(classes):
        job.advance(index / len(classes))
        pixels = _pixels_under(shapes.take([index]), photo)
        if name and len(pixels):
            (trees if name.lower() in wanted else others).append(pixels)
    if not trees and not others:
        raise CrownwiseError(
            f"No example of {layer.name} both lies on {photo.name} and has a value in {field}. "
            "Check that field, and both CRSs."
        )
    if not trees or not others:
        found = listing(sorted(set(filter(None, classes))))
        raise CrownwiseError(
            f"The examples on the photo are all of one class: {'all' if trees else 'none'} are trees (field "
            f"{field} holds {found}). Mark both trees and ground, and give the value that means tree as TREE_CLASS."
        )
    if skipped := len(classes) - len(trees) - len(others):
        job.warn(f"Skipping examples that have no class or lie off the photo: {skipped} of {len(classes)}.")
    job.info(f"Field {field} marks {len(trees)} examples as trees and {len(others)} as other things.")
    return MaskExamples(np.concatenate(trees), np.concatenate(others))


def _pixels_under(shape: Shapes, photo: Raster) -> np.ndarray:
    """The pixels whose centres a polygon holds; for a point or a sliver, the one pixel that it lies on."""
    bounds, nothing = tuple(shape.bounds()[0]), np.empty((0, len(photo.bands)), np.float32)
    if np.isnan(bounds).any():
        return nothing
    longest = max((photo.grid.window(bounds) & photo.grid.extent).shape)
    photo = photo.at(photo.grid.cell * (1 + longest // _MAX_CELLS_ALONG))
    window = photo.grid.window(bounds) & photo.grid.extent
    if not window.cells:
        return nothing
    values, valid, _ = photo.read(window)
    inside = shape.contains(0, *photo.grid.cropped(window).centre(*np.indices(window.shape)))
    if not inside.any():
        inside[window.rows // 2, window.cols // 2] = True
    pixels = values[:, inside & valid].T
    return pixels[:: 1 + len(pixels) // _MAX_PIXELS_EACH]
