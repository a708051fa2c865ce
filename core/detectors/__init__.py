"""Tree detectors. Each subpackage declares one as `DETECTOR`, and is found by that alone."""

from __future__ import annotations

import functools
import importlib
import pkgutil

from .declaration import Detector


@functools.cache
def detectors() -> dict[str, Detector]:
    """All declared detectors, by name."""
    packages = (module.name for module in pkgutil.iter_modules(__path__) if module.ispkg)
    declared = (getattr(importlib.import_module(f".{name}", __name__), "DETECTOR", None) for name in packages)
    return {detector.name: detector for detector in declared if detector}
