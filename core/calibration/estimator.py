"""What estimates one quantity: one or more fitted methods, kept within what the plots can vouch for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.quantities import Quantity
from ..metrics.plots.plot_metrics import PlotMetrics
from ..runtime.json_fields import JsonField
from .regressor import Regressor
from .ridge_and_forest import ALL_METRICS, Combined, RandomForest, Ridge
from .stepwise import Stepwise
from .tree_equation import TreeEquation

_FORMS: dict[str, type[Regressor]] = {
    "ratio": TreeEquation,
    "power_law": TreeEquation,
    "height_density": TreeEquation,
    "stepwise": Stepwise,
    "area_based": Ridge,
    "combined": Combined,
    "random_forest": RandomForest,
}
_SUMS_OF_TREES = (TreeEquation, Combined)
_SIZE_ANCHORS, _COUNT_ANCHORS = ("crown_volume", "height_squares"), ("crown_cover", "trees")


@dataclass(frozen=True)
class Estimator:
    """The mean of one or more fitted methods. It is never negative, and is 0 where no tree was detected.

    A regression on metrics alone knows nothing of ground much barer than its plots, so its estimate falls in proportion
    once the metric `anchor` is below `floor`, and it never exceeds `ceiling`.
    """

    members: Mapping[str, Regressor]
    anchor: str
    floor: float
    ceiling: float

    @classmethod
    def from_members(
        cls, members: Mapping[str, Regressor], plots: PlotMetrics, observed: np.ndarray, quantity: Quantity
    ) -> Estimator:
        anchors = (*_SIZE_ANCHORS, *_COUNT_ANCHORS) if quantity.grows_with_size else _COUNT_ANCHORS
        anchor = next(name for name in anchors if name in plots.metrics)
        return cls(members, anchor, 0.7 * float(plots.metrics[anchor].min()), 3 * float(observed.max()))

    @property
    def uses(self) -> set[str]:
        uses = {name for member in self.members.values() for name in member.uses}
        return (
            uses
            if all(isinstance(m, _SUMS_OF_TREES) for m in self.members.values())
            else uses | {self.anchor}
        )

    @property
    def tree_equation(self) -> TreeEquation | None:
        """The equation for single trees, where that is all there is to it."""
        first, *others = self.members.values()
        return first if isinstance(first, TreeEquation) and not others else None

    def predict(self, plots: PlotMetrics) -> np.ndarray:
        return np.mean([self._predict(member, plots) for member in self.members.values()], axis=0)

    def to_dict(self) -> dict[str, Any]:
        members = {name: member.to_dict() for name, member in self.members.items()}
        return {"members": members, "anchor": self.anchor, "floor": self.floor, "ceiling": self.ceiling}

    @classmethod
    def from_dict(cls, saved: JsonField) -> Estimator:
        methods = saved["members"].keys()
        if not methods or not _FORMS.keys() >= set(methods):
            saved["members"].refuse(f"should name one or more of {', '.join(_FORMS)}")
        members = {method: _FORMS[method].from_dict(saved["members"][method]) for method in methods}
        return cls(
            members,
            saved["anchor"].text(ALL_METRICS),
            saved["floor"].number(0),
            saved["ceiling"].number(0, 1e12),
        )

    def _predict(self, member: Regressor, plots: PlotMetrics) -> np.ndarray:
        values = member.predict(plots)
        if isinstance(member, _SUMS_OF_TREES):
            return values
        thinning = np.minimum(plots.metrics[self.anchor] / max(self.floor, 1e-9), 1)
        return np.clip(np.nan_to_num(values), 0, self.ceiling) * thinning * plots.wooded
