"""A biomass model: what it predicts, what it needs, and its file."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..io.model_files import read_model, write_model
from ..metrics.plots.area_metrics import CHM_METRICS, POINT_METRICS
from ..metrics.plots.samples import TREE_COLUMNS, TREE_METRICS, PlotMetrics
from ..metrics.plots.tree_table import TreeTable
from ..runtime.errors import CrownwiseError
from ..runtime.json_fields import JsonField
from .methods import BIOMASS, METHODS, UNITS
from .per_tree import TreeEquation
from .predictor import Predictor
from .regressions import ALL_METRICS, Combined, RandomForest, Ridge
from .stepwise import Stepwise
from .uncertainty import Uncertainty

_FORMS: dict[str, type[Predictor]] = {
    "ratio": TreeEquation,
    "power_law": TreeEquation,
    "height_density": TreeEquation,
    "stepwise": Stepwise,
    "area_based": Ridge,
    "combined": Combined,
    "random_forest": RandomForest,
}
_SUMS_OF_TREES = (TreeEquation, Combined)
# The metrics by which a cell is judged to be like the plots, or not.
RANGE_METRICS = {
    "trees": "Detected trees per hectare",
    "height_mean": "Mean tree height (m)",
    "height_top": "Top height (m)",
    "crown_cover": "Crown cover (share)",
    "chm_mean": "Mean canopy height (m)",
    "points_mean": "Mean height of first returns (m)",
}
_RANGE_SLACK = 0.1
_CURES = {
    "height": "tree heights. Detect the trees on a canopy height model, or give one as CHM",
    "crown_d": "crown sizes. Give crowns rather than points",
    "broadleaf": "each tree's group, conifer or broadleaf. Add the field group with predictattribute",
    "chm": "a canopy height model. Give it as CHM",
    "points": "the point cloud. Give it as POINTS",
    "returns": "intensities and return numbers, and these points lack some. Give points that have both",
}


class Scores(NamedTuple):
    """Of plots that were held out, in the quantity's unit. `guess_rmse` is that of the other plots' mean."""

    rmse: float
    bias: float
    guess_rmse: float


@dataclass(frozen=True)
class Estimator:
    """The mean of one or more fitted methods. It is never negative, and is 0 where no tree was detected.

    A regression on metrics alone knows nothing of ground much barer than its plots, so its estimate falls in proportion
    once the metric `anchor` is below `floor`, and it never exceeds `ceiling`.
    """

    members: Mapping[str, Predictor]
    anchor: str
    floor: float
    ceiling: float

    @classmethod
    def of(
        cls, members: Mapping[str, Predictor], sample: PlotMetrics, observed: np.ndarray, quantity: str
    ) -> Estimator:
        anchors = ["crown_volume", "height_squares"] * (quantity == BIOMASS) + ["crown_cover", "trees"]
        anchor = next(name for name in anchors if name in sample.metrics)
        return cls(members, anchor, 0.7 * float(sample.metrics[anchor].min()), 3 * float(observed.max()))

    @property
    def uses(self) -> set[str]:
        anchored = [self.anchor] * any(not isinstance(m, _SUMS_OF_TREES) for m in self.members.values())
        return set(anchored).union(*(member.uses for member in self.members.values()))

    @property
    def tree_equation(self) -> TreeEquation | None:
        """The equation for single trees, where that is all there is to it."""
        first, *others = self.members.values()
        return first if isinstance(first, TreeEquation) and not others else None

    def predict(self, sample: PlotMetrics) -> np.ndarray:
        return np.mean([self._predict(member, sample) for member in self.members.values()], axis=0)

    def _predict(self, member: Predictor, sample: PlotMetrics) -> np.ndarray:
        values = member.predict(sample)
        if isinstance(member, _SUMS_OF_TREES):
            return values
        thinning = np.minimum(sample.metrics[self.anchor] / max(self.floor, 1e-9), 1)
        return np.clip(np.nan_to_num(values), 0, self.ceiling) * thinning * sample.wooded


class Calibration(NamedTuple):
    estimator: Estimator
    uncertainty: Uncertainty
    scores: Scores


@dataclass(frozen=True)
class BiomassModel:
    """`quantities` has `biomass`, `density` or both. `ranges` are those of the plots with trees."""

    method: str
    plots: int
    plot_ha: float
    ranges: Mapping[str, tuple[float, float]]
    quantities: Mapping[str, Calibration]
    name: str = "The model"

    @property
    def uses(self) -> set[str]:
        return set().union(*(calibration.estimator.uses for calibration in self.quantities.values()))

    @property
    def needs(self) -> set[str]:
        """The tree columns that it cannot do without, and the inputs `chm` and `points`."""
        inputs = {
            name
            for name, metrics in (("chm", CHM_METRICS), ("points", POINT_METRICS))
            if self.uses & {*metrics}
        }
        columns = {column for name in self.uses for column in TREE_METRICS.get(name, ())}
        return inputs | columns | (self.uses & {*TREE_COLUMNS})

    def require_inputs(self, inputs: Collection[str]) -> None:
        self._require(self.needs & {"chm", "points"} - {*inputs})

    def require_columns(self, trees: TreeTable) -> None:
        if len(trees):
            self._require({name for name in self.needs & {*TREE_COLUMNS} if not trees.knows(name)})

    def require_metrics(self, sample: PlotMetrics) -> None:
        lacking = {name for name in self.uses & {*POINT_METRICS} if np.isnan(sample.metrics[name]).all()}
        if lacking and np.isfinite(sample.metrics["points_mean"]).any():
            self._require({"returns"})

    def outside_range(self, sample: PlotMetrics) -> np.ndarray:
        """The units with trees that are unlike any of the plots."""
        outside = np.zeros(len(sample), bool)
        for name in self.ranges.keys() & sample.metrics.keys():
            low, high = self.ranges[name]
            slack = _RANGE_SLACK * max(high - low, high / 2)
            outside |= (sample.metrics[name] < low - slack) | (sample.metrics[name] > high + slack)
        return outside & sample.wooded

    def to_dict(self) -> dict[str, Any]:
        body = {"method": self.method, "plots": self.plots, "plot_ha": self.plot_ha, "ranges": self.ranges}
        for quantity, (estimator, uncertainty, scores) in self.quantities.items():
            members = {name: member.to_dict() for name, member in estimator.members.items()}
            entries = {"scores": scores._asdict(), "uncertainty": asdict(uncertainty)}
            body[quantity] = {**entries, **vars(estimator), "members": members}
        return body

    def save(self, path: str | Path) -> None:
        write_model(path, "biomass", self.to_dict())

    def _require(self, lacking: set[str]) -> None:
        if lacking:
            raise CrownwiseError(
                " ".join(f"{self.name} was trained with {_CURES[name]}." for name in sorted(lacking))
                + " Or train it again without."
            )


def load_biomass_model(path: str | Path) -> BiomassModel:
    """Opens a file from trainbiomass, or one from traindetector that was given a BIOMASS_FIELD."""
    try:
        entry = read_model(path, "biomass")
    except CrownwiseError as error:
        try:
            model = detectors_biomass_model(path)
        except CrownwiseError:
            model = None
        if model is None:
            raise error from None
        return model
    return restored_model(entry, Path(path).name)


def detectors_biomass_model(path: str | Path) -> BiomassModel | None:
    """The equation that was fitted along with a detector, if any was."""
    entry = read_model(path, "detector")["biomass"]
    return None if entry.missing else restored_model(entry, Path(path).name)


def restored_model(entry: JsonField, name: str) -> BiomassModel:
    quantities = {
        quantity: _calibration(entry[quantity]) for quantity in UNITS if not entry[quantity].missing
    }
    if not quantities:
        entry[BIOMASS].refuse("is missing")
    ranges = {}
    for metric in RANGE_METRICS.keys() & entry["ranges"].keys():
        low, high = sorted(entry["ranges"][metric].array(2, low=0).tolist())
        ranges[metric] = low, high
    method, plots = entry["method"].text(("auto", *METHODS)), entry["plots"].integer(2)
    return BiomassModel(method, plots, entry["plot_ha"].number(1e-4, 1e4), ranges, quantities, name)


def _calibration(entry: JsonField) -> Calibration:
    methods = entry["members"].keys()
    if not methods or not _FORMS.keys() >= set(methods):
        entry["members"].refuse(f"should name one or more of {', '.join(_FORMS)}")
    members = {method: _FORMS[method].from_dict(entry["members"][method]) for method in methods}
    estimator = Estimator(
        members, entry["anchor"].text(ALL_METRICS), entry["floor"].number(0), entry["ceiling"].number(0, 1e12)
    )
    scores = Scores(*(entry["scores"][name].number() for name in Scores._fields))
    return Calibration(estimator, Uncertainty.from_dict(entry["uncertainty"]), scores)
