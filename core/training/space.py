"""The settings that training explores, read from a detector's declaration."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ..detectors.declaration import Detector
from ..detectors.method import Method
from ..runtime.parameters import Parameter

# Ranges only say where to start. A search may go this many widths beyond them, within the hard limits.
_ROAM = 2.0


class Space:
    """`choices` lists the options of each discrete setting. The others are the axes of a point."""

    def __init__(self, detector: Detector, kind: str, skipped: Collection[str] = ()) -> None:
        searched = [p for p in detector.parameters if p.search_for(kind) and p.name not in skipped]
        self.choices = {p.name: tuple(p.search_for(kind)) for p in searched if _is_discrete(p)}
        self.axes = [p for p in searched if not _is_discrete(p)]
        self.low, high = np.array([p.search_for(kind) for p in self.axes], float).reshape(-1, 2).T
        self.widths = high - self.low
        least, most = np.array([p.limits for p in self.axes], float).reshape(-1, 2).T
        self._least = np.maximum(least, self.low - _ROAM * self.widths)
        self._most = np.minimum(most, high + _ROAM * self.widths)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.low + self.widths * rng.random((count, len(self.axes)))

    def point_of(self, method: Method) -> np.ndarray:
        """A method's own settings, with the middle of the range for any that it leaves open."""
        settings = method.settings.to_dict()
        point = np.array([settings[p.name] for p in self.axes], float)
        return np.where(np.isnan(point), self.low + self.widths / 2, point)

    def method_at(self, point: np.ndarray, base: Method) -> Method:
        """Values are kept to four digits, so that a model file can be read and typed into a dialog."""
        rounded = [round(v) if p.type is int else float(f"{v:.4g}") for p, v in zip(self.axes, point)]
        values = np.clip(rounded, self._least, self._most).tolist()
        return base.with_params(**{p.name: value for p, value in zip(self.axes, values)})


def _is_discrete(parameter: Parameter) -> bool:
    return parameter.type in (str, bool) or parameter.name == "working_cell"
