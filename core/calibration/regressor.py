"""What every fitted method can do."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, Protocol

import numpy as np

from ..metrics.plots.plot_metrics import PlotMetrics
from ..runtime.json_fields import JsonField


class Regressor(Protocol):
    @property
    def uses(self) -> Collection[str]:
        """The metrics and the tree columns that it reads."""

    def predict(self, plots: PlotMetrics) -> np.ndarray:
        """The value per hectare of each plot."""

    def describe(self) -> str:
        """The fit in a line of text."""

    def to_dict(self) -> dict[str, Any]: ...

    @classmethod
    def from_dict(cls, saved: JsonField) -> Regressor: ...


def best_few(errors: Mapping[str, float], within: float) -> list[str]:
    """The best candidate, and then those whose error is `within` a factor of its own."""
    ranked = sorted(errors, key=errors.__getitem__)
    return [name for name in ranked if errors[name] <= within * errors[ranked[0]]]


def names_in(saved: JsonField, choices: Collection[str]) -> tuple[str, ...]:
    return tuple(item.text(choices) for item in saved.items(0, len(choices)))
