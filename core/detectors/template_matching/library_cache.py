"""Keeps libraries in memory and on disk, so that each is rendered once."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import os
import threading
from dataclasses import fields
from pathlib import Path

import numpy as np

from ...runtime.jit import cache_root
from .library import Family, Recipe, build_library

_MOST_FILES = 2000
_SOURCES = ("crown_model.py", "library.py", "light.py", "rendering.py")

_log = logging.getLogger(__name__)


@functools.lru_cache(maxsize=128)
def library_for(recipe: Recipe) -> list[Family]:
    root = cache_root()
    return build_library(recipe) if root is None else stored_library(recipe, root.with_name("templates"))


def stored_library(recipe: Recipe, folder: Path) -> list[Family]:
    """Reads the library from the folder, or else renders it and leaves it there. A bad cache only costs time."""
    path = folder / f"{hashlib.sha256(_renderer() + repr(recipe).encode()).hexdigest()[:24]}.npz"
    try:
        return _read(path)
    except Exception:  # A damaged archive can raise anything.
        library = build_library(recipe)
    try:
        _write(library, path)
    except OSError:
        _log.debug("The template cache could not be written", exc_info=True)
    return library


@functools.cache
def _renderer() -> bytes:
    return b"".join(Path(__file__).with_name(name).read_bytes() for name in _SOURCES)


def _read(path: Path) -> list[Family]:
    with path.open("rb") as file, np.load(file) as archive:
        return [
            Family(radius, *(archive[f"{field.name}{i}"] for field in fields(Family)[1:]))
            for i, radius in enumerate(archive["radii"].tolist())
        ]


def _write(library: list[Family], path: Path) -> None:
    arrays = {
        f"{f.name}{i}": getattr(family, f.name)
        for i, family in enumerate(library)
        for f in fields(Family)[1:]
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{os.getpid()}_{threading.get_ident()}_{path.name}")
    np.savez(draft, radii=[family.radius for family in library], **arrays)
    draft.replace(path)
    with contextlib.suppress(FileNotFoundError):
        for old in sorted(path.parent.glob("*.npz"), key=lambda file: file.stat().st_mtime)[:-_MOST_FILES]:
            old.unlink()
