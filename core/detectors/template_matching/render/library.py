"""The template library: many random crowns for each radius, reduced to a few that stand for them all."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import math
import os
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....runtime.jit import cache_root
from .crown_model import Envelope, FoliageShell, forms_at
from .renderer import Light, VoxelCrown
from .views import Direction

# Radii closer than this, in cells, give masks that hardly differ.
_MIN_RADIUS_STEP_CELLS = 1.5
_MIN_RENDERINGS = 12
_MAX_CACHED_FILES = 2000

_log = logging.getLogger(__name__)


class LibrarySpec(NamedTuple):
    """All that a library depends on. `cell` and `radii` are metres; the last radius is not rendered."""

    cell: float
    light: Light
    view: Direction
    radii: tuple[float, ...]
    crown_shapes: str = "mixed"
    renderer: str = "permeable"
    samples: int = 60
    similarity: float = 0.95
    seed: int = 1

    def reach(self, zenith: float) -> int:
        """The most cells that a mask can reach from its apex in a view of up to `zenith` degrees."""
        tallest = (
            Envelope(radius, radius * form.slenderness[1], 1.0)
            for radius in self.radii[:-1]
            for form in forms_at(radius, self.crown_shapes)
        )
        return max(VoxelCrown.min_reach(envelope, self.cell, Direction(zenith)) for envelope in tallest)


@dataclass(frozen=True)
class TemplateFamily:
    """Templates that share a mask, whose pixels lie `offsets` (row, column) from the apex.

    `values` and `lit` have a row for each template. Each row of `values` has mean 0 and norm 1.
    """

    radius: float
    offsets: np.ndarray
    values: np.ndarray
    lit: np.ndarray
    # Metres east and north of the apex.
    outline: np.ndarray

    @property
    def reach(self) -> int:
        return int(np.abs(self.offsets).max())

    @property
    def centroid(self) -> np.ndarray:
        return np.rint(self.offsets.mean(axis=0)).astype(np.int64)

    def to_image(self, values: np.ndarray | float) -> np.ndarray:
        """Values of the mask's pixels as a square image with the apex in the middle."""
        image = np.zeros((2 * self.reach + 1, 2 * self.reach + 1))
        image[tuple((self.offsets + self.reach).T)] = values
        return image


def count_templates(library: list[TemplateFamily]) -> int:
    return sum(len(family.values) for family in library)


def radius_series(smallest: float, largest: float, precision: float, cell: float) -> tuple[float, ...]:
    """Radii in metres, at most about `precision` apart, ending with the first beyond `largest`."""
    iou = min(round(max(1 - precision / largest, 0.5) ** 2, 2), 0.99)
    radii = [smallest]
    while radii[-1] <= largest:
        radii.append(max(radii[-1] / math.sqrt(iou), radii[-1] + _MIN_RADIUS_STEP_CELLS * cell))
    return tuple(radii)


def greedy_cover(covers: np.ndarray) -> list[int]:
    """Few rows of a square boolean table that between them cover every column."""
    kept, uncovered = [], np.ones(len(covers), bool)
    while uncovered.any():
        kept.append(int((covers & uncovered).sum(axis=1).argmax()))
        uncovered &= ~covers[kept[-1]]
    return kept


def build_library(spec: LibrarySpec) -> list[TemplateFamily]:
    """The families of all radii, from small to large."""
    rng = np.random.default_rng(spec.seed)
    pairs = zip(spec.radii, spec.radii[1:])
    return [family for radius, above in pairs for family in _families(spec, radius, radius / above, rng)]


def _families(
    spec: LibrarySpec, radius: float, min_iou: float, rng: np.random.Generator
) -> list[TemplateFamily]:
    envelopes = [Envelope.random(radius, spec.crown_shapes, rng) for _ in range(spec.samples)]
    reach = max(VoxelCrown.min_reach(envelope, spec.cell, spec.view) for envelope in envelopes)
    crowns = [VoxelCrown(envelope, spec.cell, spec.view, reach) for envelope in envelopes]
    masks = np.array([crown.mask.ravel() for crown in crowns], float)
    common = masks @ masks.T
    iou = common / (common.diagonal() + common.diagonal()[:, None] - common)
    kept = greedy_cover(iou >= min_iou)
    nearest = iou[kept].argmax(axis=0)
    families = []
    for number, representative in enumerate(kept):
        members = [crowns[i] for i in np.flatnonzero(nearest == number)]
        count = max(len(members), min(_MIN_RENDERINGS, spec.samples))
        samples = [(members[i % len(members)], FoliageShell.random(radius, rng)) for i in range(count)]
        families.append(render_family(spec, crowns[representative], samples))
    return families


def render_family(
    spec: LibrarySpec, representative: VoxelCrown, crowns: list[tuple[VoxelCrown, FoliageShell]]
) -> TemplateFamily:
    """Renders crowns within the representative's mask, and keeps those that stand for the rest."""
    render = VoxelCrown.opaque if spec.renderer == "opaque" else VoxelCrown.permeable
    renderings = [render(crown, foliage, spec.light) for crown, foliage in crowns]
    values = np.array([each.values[representative.mask] for each in renderings])
    values -= values.mean(axis=1, keepdims=True)
    values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)
    kept = greedy_cover((values @ values.T >= spec.similarity) | np.eye(len(values), dtype=bool))
    lit = np.array([renderings[i].lit[representative.mask] for i in kept])
    offsets, envelope = np.argwhere(representative.mask) - representative.reach, representative.envelope
    return TemplateFamily(envelope.radius, offsets, values[kept], lit, envelope.outline(spec.view))


@functools.lru_cache(maxsize=128)
def library_for(spec: LibrarySpec) -> list[TemplateFamily]:
    """The library, rendered only if it is neither in memory nor on disk."""
    root = cache_root()
    return build_library(spec) if root is None else cached_library(spec, root.with_name("templates"))


def cached_library(spec: LibrarySpec, folder: Path) -> list[TemplateFamily]:
    """Reads the library from the folder, or else renders it and leaves it there. A bad cache only costs time."""
    path = folder / f"{hashlib.sha256(_source_code() + repr(spec).encode()).hexdigest()[:24]}.npz"
    try:
        return _read(path)
    except Exception:  # A damaged archive can raise anything.
        library = build_library(spec)
    try:
        _write(library, path)
    except OSError:
        _log.debug("The template cache could not be written", exc_info=True)
    return library


@functools.cache
def _source_code() -> bytes:
    """Part of each cached file's key, so that a change to the renderer cannot leave stale templates."""
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def _read(path: Path) -> list[TemplateFamily]:
    names = "offsets", "values", "lit", "outline"
    with path.open("rb") as file, np.load(file) as archive:
        return [
            TemplateFamily(radius, *(archive[f"{name}{i}"] for name in names))
            for i, radius in enumerate(archive["radii"].tolist())
        ]


def _write(library: list[TemplateFamily], path: Path) -> None:
    arrays: dict[str, Any] = {"radii": [family.radius for family in library]}
    for i, family in enumerate(library):
        arrays[f"offsets{i}"], arrays[f"values{i}"] = family.offsets, family.values
        arrays[f"lit{i}"], arrays[f"outline{i}"] = family.lit, family.outline
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{os.getpid()}_{threading.get_ident()}_{path.name}")
    np.savez(draft, **arrays)
    draft.replace(path)
    with contextlib.suppress(FileNotFoundError):
        by_age = sorted(path.parent.glob("*.npz"), key=lambda file: file.stat().st_mtime)
        for old in by_age[:-_MAX_CACHED_FILES]:
            old.unlink()
