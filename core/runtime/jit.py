"""The one decorator behind every compiled kernel, with a disk cache that cannot go stale.

Numba's own cache notices neither edits to kernels in other files nor a change of module name.
Each module therefore gets a cache folder named after its name, its source and the sources of the
kernels that it imports. Constants are compiled in as well, so pass those of other modules as arguments.
"""

from __future__ import annotations

import functools
import hashlib
import logging
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, cast

import numba
from numba.extending import is_jitted

from .job import compiling

_log = logging.getLogger(__name__)
_configuring = threading.Lock()
_fingerprints: dict[str, str] = {}


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function of arrays and numbers. Kernels release the GIL, and divide by zero as NumPy does."""
    njit = functools.partial(numba.njit, nogil=True, error_model="numpy")
    root = cache_root()
    if root is None:
        return njit(function)
    folder = root / _fingerprint(function.__module__)
    # The setting is shared with other plugins, and read only while a function is being decorated.
    with _configuring:
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled = njit(function, cache=True)
        except RuntimeError:  # Numba finds no place for a cache.
            return njit(function)
        finally:
            numba.config.CACHE_DIR = theirs
    # These two steps reach into Numba's private attributes. Where those differ, its own cache serves.
    with _optional("The kernel cache stays tied to the source's date"):
        _key_by_content(compiled._cache, folder)
    with _optional("The kernel cache cannot be guarded against damage"):
        compiled._cache = _ForgivingCache(compiled._cache)
    return compiled


def _key_by_content(cache: Any, folder: Path) -> None:
    """Numba goes by the source's path and date, so every update of the plugin would compile it all anew."""
    checked = _checked_cache_file()
    if isinstance(cache._cache_file, checked.__bases__):
        cache._cache_file = checked(str(folder), cache._impl.filename_base, folder.name)


@functools.cache
def _checked_cache_file() -> Any:
    from numba.core.caching import IndexDataCacheFile

    class CheckedCacheFile(IndexDataCacheFile):
        """Ends each file with its hash. Numba would run damaged machine code, and crash."""

        def _save_data(self, name: str, data: Any) -> None:
            super()._save_data(name, data)
            with Path(self._data_path(name)).open("r+b") as file:
                file.write(hashlib.sha256(file.read()).digest())

        def _load_data(self, name: str) -> Any:
            content, size = Path(self._data_path(name)).read_bytes(), hashlib.sha256().digest_size
            is_sound = hashlib.sha256(content[:-size]).digest() == content[-size:]
            return super()._load_data(name) if is_sound else None

    return CheckedCacheFile


class _ForgivingCache:
    """Treats a damaged or unwritable cache as an empty one, and announces each miss."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        try:
            found = self._cache.load_overload(*args, **kwargs)
        except Exception:  # Unpickling a damaged file can raise anything.
            found = None
            with _optional("The damaged kernel cache could not be cleared"):
                self._cache.flush()
        if found is None:
            compiling.set()
        return found

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        with _optional("The kernel cache could not be written"):
            self._cache.save_overload(*args, **kwargs)


@contextmanager
def _optional(consequence: str) -> Iterator[None]:
    """A cache only saves time, so no failure of it may stop a run."""
    try:
        yield
    except Exception:
        _log.debug(consequence, exc_info=True)


def _fingerprint(name: str) -> str:
    """A hash of a module's name and source, and of the modules whose kernels it imports."""
    if name not in _fingerprints:
        module = sys.modules[name]
        imported = {
            value.__name__ if isinstance(value, ModuleType) else value.py_func.__module__
            for value in vars(module).values()
            if isinstance(value, ModuleType) or is_jitted(value)
        }
        inherited = [_fingerprints[other] for other in sorted(imported & _fingerprints.keys())]
        parts = [name, numba.__version__, *inherited]
        source = Path(cast(str, module.__file__)).read_bytes()
        _fingerprints[name] = hashlib.sha256(source + " ".join(parts).encode()).hexdigest()[:16]
    return _fingerprints[name]


@functools.cache
def cache_root() -> Path | None:
    """The first folder that can be written, or None where there is none."""
    user = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    for parent in filter(None, (numba.config.CACHE_DIR, user)):
        try:
            folder = Path(parent).expanduser() / "crownwise" / "kernels"
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):
            continue
        return folder
    return None
