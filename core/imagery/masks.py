"""Masks of where a photo shows trees, from a vegetation index or from labelled clusters."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..filters.thresholds import index_threshold
from ..geometry.shapes import Shapes
from ..io.features import Layer
from ..io.raster_writing import create_rasters
from ..io.rasters import Block, Raster
from ..io.source import TREE_MASK
from ..runtime.errors import CrownwiseError, listing
from ..runtime.job import Job
from .clusters import Clusters, fit_clusters
from .index_names import INDICES
from .indices import choose_index, compute_index

_CLASS_FIELDS = ("class", "label", "tree", "is_tree", "conifer", "type", "cover")
_TREE_WORDS = ("1", "true", "yes", "tree", "trees", "conifer", "conifers", "broadleaf", "crown", "seedling")
# A polygon is read in cells coarse enough to keep it within this many along a side.
_MAX_CELLS_ALONG = 512
_MAX_PIXELS_EACH = 1000

# A cluster is a tree when more than this share of its examples are.
MAJORITY = 0.5

_SAMPLE_WINDOWS, _SAMPLE_SIZE = 16, 256
_POOR_AGREEMENT = 0.8
_MIN_IN_3X3 = 4


class MaskRule(NamedTuple):
    """A pixel is a tree where an index, or its cluster's share of trees, exceeds `threshold`."""

    measure: str | Clusters
    threshold: float

    def values(self, bands: Mapping[str, np.ndarray]) -> np.ndarray:
        if isinstance(self.measure, Clusters):
            return self.measure.tree_shares(bands)
        return compute_index(self.measure, bands)


def dilate(mask: np.ndarray, cells: int = 1) -> np.ndarray:
    """Grows a mask by a 3 × 3 square, `cells` times. That closes pinholes and recovers the rims of crowns."""
    for _ in range(cells):
        mask = _count_3x3(mask) > 0
    return mask


def without_specks(mask: np.ndarray) -> np.ndarray:
    """Drops the pixels that have fewer than three neighbours in the mask. Noise makes many of them in shade."""
    return mask & (_count_3x3(mask) >= _MIN_IN_3X3)


def _count_3x3(mask: np.ndarray) -> np.ndarray:
    padded = np.pad(mask, 1).view(np.uint8)
    across = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return across[:-2] + across[1:-1] + across[2:]


def index_rule(photo: Raster, job: Job, index: str, threshold: float | None, green_ground: bool) -> MaskRule:
    """`threshold` is in the numbers that `vegetationindex` writes. Without one, it is found from the photo."""
    index = choose_index(index, photo.bands)
    unit = photo.white if INDICES[index].in_band_units else 1.0
    if threshold is None:
        values = compute_index(index, dict(zip(photo.bands, _sample_pixels(photo).T)))
        threshold = unit * index_threshold(index, values, green_ground)
    job.info(f"Trees are where {index} exceeds {threshold:.3g}.")
    return MaskRule(index, threshold / unit)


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


def cluster_rule(photo: Raster, examples: MaskExamples, job: Job, count: int, seed: int) -> MaskRule:
    clusters = fit_clusters(photo.bands, _sample_pixels(photo), *examples, count, seed)
    rule = MaskRule(clusters, MAJORITY)
    recall, false_positive_rate = (
        np.mean(rule.values(dict(zip(photo.bands, p.T[:, None]))) > MAJORITY) for p in examples
    )
    job.info(
        f"{np.count_nonzero(clusters.tree_share > MAJORITY)} of {len(clusters.centres)} clusters are trees. They "
        f"hold {recall:.0%} of the pixels marked as trees, and {false_positive_rate:.0%} of those marked as "
        "other things."
    )
    if min(recall, 1 - false_positive_rate) < _POOR_AGREEMENT:
        job.warn("Colour alone does not set the examples apart well. Look at the mask before relying on it.")
    return rule


def write_mask(photo: Raster, rule: MaskRule, output: Path, job: Job, dilation: int) -> float:
    """Writes 1 on trees and 0 elsewhere. Returns the share of the photo that is trees."""
    trees = cells = 0
    with create_rasters(photo.grid, photo.frame, (output, "mask", TREE_MASK)) as write:
        for window, (mask,) in photo.map(partial(_mask_of_block, photo, rule, dilation), dilation + 1, job):
            write(window, mask)
            trees, cells = trees + np.count_nonzero(mask == 1), cells + np.count_nonzero(mask >= 0)
    if not trees:
        job.warn("The mask is empty: no pixel passes for a tree. Lower THRESHOLD, or give EXAMPLES.")
    job.info(f"Trees cover {trees / max(cells, 1):.1%} of the photo.")
    return trees / max(cells, 1)


def _mask_of_block(photo: Raster, rule: MaskRule, dilation: int, block: Block) -> list[np.ndarray]:
    is_tree = block.valid & (rule.values(dict(zip(photo.bands, block.values))) > rule.threshold)
    return [block.masked(dilate(without_specks(is_tree), dilation))]


def _sample_pixels(photo: Raster) -> np.ndarray:
    blocks = map(photo.read, photo.sample_windows(_SAMPLE_WINDOWS, _SAMPLE_SIZE))
    pixels = [block.values[:, block.valid].T for block in blocks]
    return np.concatenate(pixels) if pixels else np.empty((0, len(photo.bands)), np.float32)
