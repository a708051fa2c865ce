"""A trained detector: its model file, and the checks that new input is like what it was trained on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.scene import Scene
from ..imagery.index_names import INDICES
from ..imagery.index_rasters import computed_index, held_index
from ..io.model_files import read_model, write_model
from ..io.source import Source
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.json_fields import JsonField
from .declaration import KIND_NAMES, Detector
from .ensemble import Ensemble
from .method import Method
from .registry import DETECTORS
from .trained_bands import Ranges, as_trained

_MAX_MEMBERS, _MAX_BANDS = 20, 1000
_NOTABLY_COARSER = 1.25
_HEIGHT = "height"

_PERCENTILES = (2, 50, 98)
_CANOPY_M = 2.0
_SAMPLES, _SAMPLE_CELLS = 16, 128
_MAX_CELLS_PER_SCENE = 20_000
# Input is unlike the training data beyond this share of their range, or this ratio of the two ranges.
_SHIFT, _STRETCH = 0.35, 2.0


class DetectorScores(NamedTuple):
    """Cross-validated, and NaN where the reference cannot tell. Counts are trees per plot, biomass t/ha.

    A baseline predicts the mean of the other folds.
    """

    f1: float = math.nan
    precision: float = math.nan
    recall: float = math.nan
    count_rmse: float = math.nan
    count_bias: float = math.nan
    count_baseline_rmse: float = math.nan
    biomass_rmse: float = math.nan
    biomass_baseline_rmse: float = math.nan


# Their keys in a model file.
_SCORE_KEYS = tuple(name.replace("baseline", "guess") for name in DetectorScores._fields)


@dataclass(frozen=True)
class DetectorModel:
    """The map shows the first of `members`; any others are averaged into its counts.

    `cell_size` and `min_height` are metres. `training` records how it was made.
    `biomass` is an equation that was fitted along with it. `index` names the vegetation index that it was
    trained on, if its input was one.
    """

    members: Sequence[Method]
    cell_size: float
    bands: tuple[str, ...]
    min_height: float = 0.0
    ranges: Ranges = field(default_factory=dict)
    scores: DetectorScores = field(default_factory=DetectorScores)
    training: Mapping[str, Any] = field(default_factory=dict)
    biomass: Mapping[str, Any] | None = None
    index: str = ""

    @classmethod
    def from_method(cls, method: Method, source: Source) -> DetectorModel:
        """The model of a method that was fitted to `source` in some other way than on plots."""
        cell = method.cell_for(source.grid.cell)
        min_height, ranges = method.settings.to_dict()["min_height"], _sampled_ranges(source.at(cell))
        cell_size, index = max(cell, source.grid.cell), held_index(source.raster)
        return cls([method], cell_size, photo_bands(source), min_height, ranges, index=index)

    @property
    def detector(self) -> Detector:
        return self.members[0].detector

    def to_dict(self) -> dict[str, Any]:
        """The body of a model file. Pass it through `to_json`, since it may hold arrays and NaN."""
        mapped, *others = self.members
        return {
            "method": self.detector.name,
            "input_kind": mapped.kind,
            "bands": self.bands,
            **({"index": self.index} if self.index else {}),
            "cell_size": self.cell_size,
            "min_height": self.min_height,
            "scores": dict(zip(_SCORE_KEYS, self.scores)),
            "training": self.training,
            "ranges": self.ranges,
            "parameters": mapped.settings.to_dict(),
            "other_members": [member.settings.to_dict() for member in others],
            "biomass": self.biomass,
            "learned": mapped.to_dict(),
        }

    @classmethod
    def from_dict(cls, saved: JsonField) -> DetectorModel:
        """Checks all that detection uses."""
        detector = DETECTORS[saved["method"].text(DETECTORS)]
        kind = saved["input_kind"].text(detector.kinds)
        learned = detector.load_method().from_dict(saved["learned"])
        members = [saved["parameters"], *saved["other_members"].items(0, _MAX_MEMBERS)]
        bands = saved["bands"].items(1, _MAX_BANDS) if kind == "photo" else saved["bands"].items(0, 0)
        index = "" if saved["index"].missing else saved["index"].text(INDICES)
        if index and len(bands) != 1:
            saved["index"].refuse("should go with exactly one band")
        return cls(
            [saved_method(detector, kind, settings, learned) for settings in members],
            saved["cell_size"].number(1e-4, 1000),
            tuple(band.text() for band in bands),
            saved["min_height"].number(0, 100),
            {name: saved["ranges"][name].array(3).tolist() for name in saved["ranges"].mapping()},
            DetectorScores(*(saved["scores"][key].number_or_nan() for key in _SCORE_KEYS)),
            saved["training"].mapping(),
            None if saved["biomass"].missing else saved["biomass"].mapping(),
            index,
        )

    def save(self, path: str | Path) -> None:
        write_model(path, "detector", self.to_dict())

    def with_params(self, min_height: float | None = None, **settings: Any) -> DetectorModel:
        """The same model with another minimum height in metres, and with `settings` in place of the trained ones."""
        min_height = self.min_height if min_height is None else min_height
        if min_height != self.min_height and "min_height" in self.members[0].settings.to_dict():
            settings["min_height"] = min_height
        members = [member.with_params(**settings) for member in self.members]
        return replace(self, members=members, min_height=min_height)

    def source_for(self, source: Source, job: Job) -> Source:
        """The input as the model reads it: a model of an index computes that from a photo."""
        source = as_trained(source, self.bands, self.ranges, self._ranges_of, job)
        photo = source.raster
        if not self.index or source.kind != "photo" or held_index(photo):
            return source
        if lacking := [colour for colour in INDICES[self.index].bands if colour not in photo.bands]:
            # One band of fractions may well be the index, from a program that does not name it.
            if len(photo.bands) == 1 and photo.white == 1:
                job.warn(
                    f"{photo.name} does not say what it holds, and is taken to be the index {self.index}."
                )
                return replace(source, raster=replace(photo, bands=self.bands))
            raise CrownwiseError(
                f"The model was trained on the index {self.index}, which needs a {lacking[0]} band, and "
                f"{photo.name} has {', '.join(photo.bands)}. If that band is only mislabelled, give its number "
                f"as {lacking[0].upper()}_BAND. Otherwise train a model on this kind of photo."
            )
        job.info(f"The model was trained on the index {self.index}, which is computed from {photo.name}.")
        return replace(source, raster=computed_index(photo, self.index, self.bands[0], job))

    def method_for(self, source: Source, job: Job) -> Method:
        """The method, checked against an input from `source_for` and adapted to it."""
        self._check(source, job)
        job.info(f"The model's method is {self.detector.title}.")
        method = Ensemble(self.members, self.min_height) if self.members[1:] else self.members[0]
        return method.adapted(source, job)

    def _ranges_of(self, source: Source) -> Ranges:
        return _sampled_ranges(source.at(self.members[0].cell_for(source.grid.cell)))

    def _check(self, source: Source, job: Job) -> None:
        mapped, name = self.members[0], source.name
        held = held_index(source.raster)
        if self.index and (source.kind != "photo" or held not in ("", self.index)):
            raise CrownwiseError(
                f"The model was trained on the index {self.index}, and {name} is "
                f"{f'the index {held}' if held else KIND_NAMES[source.kind]}. Give the photo itself, or its "
                f"{self.index} from vegetationindex."
            )
        if held and len(self.bands) > 1:
            raise CrownwiseError(
                f"The model was trained on a photo, and {name} is the index {held}. Give the photo itself."
            )
        if mapped.kind == "points" and mapped.kind not in source.kinds:
            raise CrownwiseError(
                f"The model was trained on a point cloud, and {name} is {KIND_NAMES[source.kind]}. Give the cloud "
                "alone, as POINTS of layerstacking or forestinventory."
            )
        if mapped.kind not in source.kinds:
            raise CrownwiseError(
                f"The model was trained on {KIND_NAMES[mapped.kind]}, and {name} is {KIND_NAMES[source.kind]}. "
                "Give that kind of input, or train a model on this one."
            )
        if set(photo_bands(source)) != set(self.bands):
            raise CrownwiseError(
                f"The model expects the bands {', '.join(self.bands)}, and {name} has "
                f"{', '.join(source.raster.bands)}. If they are only mislabelled, give their numbers as "
                "RED_BAND, NIR_BAND and so on. Otherwise train a model on this kind of photo."
            )
        if source.kind == "photo" and mapped.needs_heights and not source.chm:
            raise CrownwiseError("The model was trained on a photo with heights. Give those as CHM.")
        if source.grid.cell > _NOTABLY_COARSER * self.cell_size:
            job.warn(
                f"The cells of {name} ({source.grid.cell:.3g} m) are coarser than those that the model was "
                f"trained on ({self.cell_size:.3g} m), so it will miss small trees. Train on input like this."
            )
        _warn_if_unlike(self.ranges, source.at(mapped.cell_for(source.grid.cell)), job)


def photo_bands(source: Source) -> tuple[str, ...]:
    return source.raster.bands if source.kind == "photo" else ()


def load_detector(path: str | Path) -> DetectorModel:
    """Opens a model file that `traindetector` or `templatematching` wrote."""
    return DetectorModel.from_dict(read_model(path, "detector"))


def saved_method(detector: Detector, kind: str, saved: JsonField, learned: Any = None) -> Method:
    settings = saved.mapping()
    try:
        return detector.method(kind, settings, learned)
    except CrownwiseError as error:
        saved.refuse(f"is not valid ({str(error).rstrip('.')})")


def value_ranges(scenes: Sequence[Scene]) -> Ranges:
    samples: dict[str, list[np.ndarray]] = {}
    for scene in scenes:
        layers = {name: band[scene.valid] for name, band in scene.bands.items()}
        if scene.heights is not None:
            layers[_HEIGHT] = scene.heights[scene.valid & (scene.heights >= _CANOPY_M)]
        for name, values in layers.items():
            samples.setdefault(name, []).append(values[:: len(values) // _MAX_CELLS_PER_SCENE + 1])
    joined = {name: np.concatenate(parts).astype(float) for name, parts in samples.items()}
    return {name: np.percentile(v, _PERCENTILES).round(4).tolist() for name, v in joined.items() if len(v)}


def _sampled_ranges(source: Source) -> Ranges:
    return value_ranges(source.sample_scenes(_SAMPLES, _SAMPLE_CELLS * source.grid.cell))


def _warn_if_unlike(trained: Ranges, source: Source, job: Job) -> None:
    """Compares a sample of the input with the training data."""
    found, index = _sampled_ranges(source), held_index(source.raster)
    unlike = [name for name in trained if name in found and _differ(trained[name], found[name])]
    if unlike:
        details = "; ".join(
            f"{(name != _HEIGHT and index) or name} is {_span(name, found[name], index)}, "
            f"against {_span(name, trained[name], index)}"
            for name in unlike
        )
        job.warn(
            f"The values of {source.name} lie outside the range that the model was trained on: {details}. "
            "Its trees may be far less accurate than the model's scores say. Train on plots in this data."
        )


def _differ(trained: Sequence[float], found: Sequence[float]) -> bool:
    (low, middle, high), (new_low, new_middle, new_high) = trained, found
    width = high - low
    shifted = abs(new_middle - middle) > _SHIFT * width or not low <= new_middle <= high
    return shifted or new_high - new_low > _STRETCH * width


def _span(name: str, values: Sequence[float], index: str) -> str:
    low, middle, high = values
    if name == _HEIGHT:
        return f"{low:.0f}–{high:.0f} m (median {middle:.0f})"
    if index:
        return f"{low:.4g} to {high:.4g} (median {middle:.4g})"
    return f"{low:.0%}–{high:.0%} of white (median {middle:.0%})"
