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
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba

from .job import compiling

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger(__name__)
_configuring = threading.Lock()
_fingerprints: dict[str, str] = {}


def kernel(function: Function | None = None, *, fastmath: bool = False) -> Any:
    """Compiles a function of arrays and numbers; use as `@kernel` or `@kernel(fastmath=True)`.

    Kernels release the GIL, and divide by zero as NumPy does.
    """
    if function is None:
        return functools.partial(kernel, fastmath=fastmath)
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    root = cache_root()
    if root is None:
        return numba.njit(**options)(function)
    folder = root / _fingerprint(function.__module__)
    # The setting is shared with other plugins, and read only while a function is being decorated.
    with _configuring:
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled = numba.njit(cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = theirs
    if hasattr(compiled, "_cache"):
        compiled._cache = _ForgivingCache(compiled._cache, folder)
    return compiled


class _ForgivingCache:
    """Treats a damaged or unwritable cache as an empty one, and announces each miss."""

    def __init__(self, cache: Any, folder: Path) -> None:
        self._cache = cache
        self._attempt(self._key_by_content, folder)

    def _key_by_content(self, folder: Path) -> None:
        # Numba goes by the source's path and date, so every update of the plugin would compile it all anew.
        index = type(self._cache._cache_file)
        self._cache._cache_file = index(str(folder), self._cache._impl.filename_base, folder.name)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = self._cache.load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            found = None
            self._attempt(self._cache.flush)
        if found is None:
            compiling.set()
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        self._attempt(self._cache.save_overload, signature, result)

    @staticmethod
    def _attempt(action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except Exception:
            _log.debug("The kernel cache could not be written", exc_info=True)


def _fingerprint(name: str) -> str:
    if name not in _fingerprints:
        module = sys.modules[name]
        imported = {
            value.__name__ if isinstance(value, ModuleType) else value.py_func.__module__
            for value in vars(module).values()
            if isinstance(value, (ModuleType, numba.core.dispatcher.Dispatcher))
        }
        parts = [
            name,
            numba.__version__,
            *(_fingerprints[n] for n in sorted(imported & _fingerprints.keys())),
        ]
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
