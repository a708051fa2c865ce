"""A biomass model: what it predicts, what it needs, and its file."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.provenance import DetectorRecord
from ..data.quantities import BIOMASS, CALIBRATED, Quantity
from ..data.trees import Trees
from ..detectors.choosing import first_release_record, record_of_model
from ..detectors.model import load_detector
from ..io.model_files import read_model, write_model
from ..metrics.plots.canopy_metrics import CANOPY_METRICS, POINT_METRICS
from ..metrics.plots.plot_metrics import TREE_COLUMNS, TREE_METRICS, PlotMetrics
from ..ml.metrics import baseline_rmse, bias, rmse
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.json_fields import JsonField
from .classes import ClassModel
from .estimator import Estimator
from .field_record import FieldRecord
from .methods import METHOD_CHOICES
from .uncertainty import Uncertainty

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
_SCORE_KEYS = ("rmse", "bias", "guess_rmse")
_COLUMN_WORDS = {"height_m": "height", "crown_d_m": "crown size", "broadleaf": "group"}
_CURES = {
    "height_m": "tree heights. Detect the trees on a canopy height model, or give one as CHM",
    "crown_d_m": "crown sizes. Give crowns rather than points",
    "broadleaf": "each tree's group, conifer or broadleaf. Add the field group with predictattribute",
    "chm": "a canopy height model. Give it as CHM",
    "points": "the point cloud. Give it as POINTS",
    "returns": "intensities and return numbers, and these points lack some. Give points that have both",
}


class HeldOutScores(NamedTuple):
    """Of plots that were held out, in the quantity's unit. `baseline_rmse` is that of the other plots' mean."""

    rmse: float
    bias: float
    baseline_rmse: float


class Calibration(NamedTuple):
    estimator: Estimator
    uncertainty: Uncertainty
    scores: HeldOutScores

    @classmethod
    def from_held_out(
        cls, estimator: Estimator, observed: np.ndarray, held_out: np.ndarray, neighbours: np.ndarray
    ) -> Calibration:
        scores = HeldOutScores(rmse(observed, held_out), bias(observed, held_out), baseline_rmse(observed))
        return cls(estimator, Uncertainty.from_errors(observed, held_out, neighbours), scores)

    def to_dict(self) -> dict[str, Any]:
        scores = dict(zip(_SCORE_KEYS, self.scores))
        return {"scores": scores, "uncertainty": asdict(self.uncertainty), **asdict(self.estimator)}

    @classmethod
    def from_dict(cls, saved: JsonField) -> Calibration:
        scores = HeldOutScores(*(saved["scores"][key].number() for key in _SCORE_KEYS))
        return cls(Estimator.from_dict(saved), Uncertainty.from_dict(saved["uncertainty"]), scores)


@dataclass(frozen=True)
class BiomassModel:
    """`ranges` are those of the plots with trees. `detector` found those trees, where that is on record.

    Only a model that was trained on a stem list has `classes`. One from release 1.0.0 has no `field`.
    """

    method: str
    plots: int
    plot_ha: float
    ranges: Mapping[str, tuple[float, float]]
    quantities: Mapping[Quantity, Calibration]
    detector: DetectorRecord | None = None
    name: str = "The model"
    classes: ClassModel | None = None
    field: FieldRecord | None = None

    @property
    def uses(self) -> set[str]:
        return set().union(*(calibration.estimator.uses for calibration in self.quantities.values()))

    @property
    def needs(self) -> set[str]:
        """The tree columns that it cannot do without, and the inputs `chm` and `points`."""
        inputs = {name for name, metrics in CANOPY_METRICS.items() if not self.uses.isdisjoint(metrics)}
        columns = {column for name in self.uses for column in TREE_METRICS.get(name, ())}
        return inputs | columns | (self.uses & {*TREE_COLUMNS})

    def require_inputs(self, inputs: Collection[str]) -> None:
        self._require(self.needs & {*CANOPY_METRICS} - {*inputs})

    def expected_detector(self, input_kind: str) -> DetectorRecord:
        return self.detector or first_release_record(input_kind)

    def check_trees(self, trees: Trees, job: Job) -> None:
        """Refuses trees that lack what the model needs, and warns of any that were found unlike its own."""
        needed = [name for name in TREE_COLUMNS if name in self.needs and len(trees)]
        self._require({name for name in needed if not trees.knows(name)})
        for name in needed:
            if unknown := int(np.isnan(trees[name]).sum()):
                job.warn(
                    f"{unknown:,} trees have no {_COLUMN_WORDS[name]}, and the model gives them that of the others."
                )
        found = trees.origin.detector
        if found is None:
            job.info(
                f"{trees.origin.name} does not record how its trees were found. The model holds only for trees "
                "found as its own were."
            )
        elif differences := found.differences(self.expected_detector(found.input_kind)):
            assumed = "" if self.detector else ", which are not on record and are taken to be the defaults"
            job.warn(
                f"These trees were not found with the settings that {self.name} was trained with{assumed}, so its "
                f"figures and intervals may be far off. They were found {'; '.join(differences)}. "
                "Detect them in the same way, or train a model on these."
            )

    def check_metrics(self, trees: Trees, plots: PlotMetrics, job: Job) -> None:
        """Makes certain that the trees, and the metrics of their cells, hold all that the model needs."""
        self.check_trees(trees, job)
        lacks_some = any(np.isnan(plots.metrics[name]).all() for name in self.uses & {*POINT_METRICS})
        if lacks_some and np.isfinite(plots.metrics["points_mean"]).any():
            self._require({"returns"})

    def outside_range(self, plots: PlotMetrics) -> np.ndarray:
        """Which cells hold trees, and have a metric outside the range of the training plots."""
        outside = np.zeros(len(plots), bool)
        for name in self.ranges.keys() & plots.metrics.keys():
            low, high = self.ranges[name]
            slack = _RANGE_SLACK * max(high - low, high / 2)
            outside |= (plots.metrics[name] < low - slack) | (plots.metrics[name] > high + slack)
        return outside & plots.wooded

    def to_dict(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "plots": self.plots,
            "plot_ha": self.plot_ha,
            "ranges": self.ranges,
            **{quantity.name: calibration.to_dict() for quantity, calibration in self.quantities.items()},
            **({"detector": self.detector.to_dict()} if self.detector else {}),
            **({"classes": asdict(self.classes)} if self.classes else {}),
            **({"field": self.field.to_dict()} if self.field else {}),
        }

    @classmethod
    def from_dict(cls, saved: JsonField, name: str) -> BiomassModel:
        quantities = {
            q: Calibration.from_dict(saved[q.name]) for q in CALIBRATED if not saved[q.name].missing
        }
        if not quantities:
            saved[BIOMASS.name].refuse("is missing")
        ranges = {}
        for metric in RANGE_METRICS.keys() & saved["ranges"].keys():
            ends = saved["ranges"][metric].array(2, low=0)
            ranges[metric] = float(ends.min()), float(ends.max())
        detector = None if saved["detector"].missing else DetectorRecord.from_dict(saved["detector"])
        method, plots = saved["method"].text(METHOD_CHOICES), saved["plots"].integer(2)
        classes = None if saved["classes"].missing else ClassModel.from_dict(saved["classes"])
        field = None if saved["field"].missing else FieldRecord.from_dict(saved["field"], quantities)
        plot_ha = saved["plot_ha"].number(1e-4, 1e4)
        return cls(method, plots, plot_ha, ranges, quantities, detector, name, classes, field)

    def save(self, path: str | Path) -> None:
        write_model(path, "biomass", self.to_dict())

    def _require(self, lacking: set[str]) -> None:
        if lacking:
            cures = " ".join(f"{self.name} was trained with {_CURES[name]}." for name in sorted(lacking))
            raise CrownwiseError(f"{cures} Or train it again without.")


def load_biomass_model(path: str | Path) -> BiomassModel:
    """Opens a file from trainbiomass, or one from traindetector that was given a BIOMASS_FIELD."""
    try:
        saved = read_model(path, "biomass")
    except CrownwiseError:
        with suppress(CrownwiseError):
            if model := detectors_biomass_model(path):
                return model
        raise
    return BiomassModel.from_dict(saved, Path(path).name)


def detectors_biomass_model(path: str | Path) -> BiomassModel | None:
    """The equation that was fitted along with a detector, if any was."""
    saved = read_model(path, "detector")["biomass"]
    if saved.missing:
        return None
    model = BiomassModel.from_dict(saved, Path(path).name)
    return replace(model, detector=record_of_model(load_detector(path)))
