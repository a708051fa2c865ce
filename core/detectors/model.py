"""A trained detector: its model file, and its use on new input."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..io.model_files import read_model, write_model
from ..io.source import Source
from ..runtime.errors import CrownwiseError
from ..runtime.job import Job
from ..runtime.json_fields import JsonField
from .declaration import KIND_NAMES, Detector
from .ensemble import Ensemble
from .method import Method
from .registry import DETECTORS
from .value_ranges import Ranges, sampled_ranges, warn_if_unlike

_MOST_MEMBERS = 20
_NOTABLY_COARSER = 1.25
_NAN = float("nan")


class Scores(NamedTuple):
    """Cross-validated, and NaN where the reference cannot tell. Counts are per plot, biomass in t/ha.

    Each `guess` is the error of predicting the mean of the other plots.
    """

    f1: float = _NAN
    precision: float = _NAN
    recall: float = _NAN
    count_rmse: float = _NAN
    count_bias: float = _NAN
    count_guess_rmse: float = _NAN
    biomass_rmse: float = _NAN
    biomass_guess_rmse: float = _NAN


@dataclass(frozen=True)
class DetectorModel:
    """The map shows the first of `members`; any others are averaged into its counts.

    `training` records how it was made. `biomass` is an equation that was fitted along with it.
    """

    members: Sequence[Method]
    cell_size: float
    bands: tuple[str, ...]
    min_height: float = 0.0
    ranges: Ranges = field(default_factory=dict)
    scores: Scores = field(default_factory=Scores)
    training: Mapping[str, Any] = field(default_factory=dict)
    biomass: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, method: Method, source: Source) -> DetectorModel:
        """The model of a method that was fitted to `source` in some other way than on plots."""
        cell = method.cell_for(source.grid.cell)
        return cls(
            [method], max(cell, source.grid.cell), photo_bands(source), ranges=sampled_ranges(source.at(cell))
        )

    @property
    def detector(self) -> Detector:
        return self.members[0].detector

    def save(self, path: str | Path) -> None:
        shown, *others = self.members
        body = {
            "method": self.detector.name,
            "input_kind": shown.kind,
            "bands": self.bands,
            "cell_size": self.cell_size,
            "min_height": self.min_height,
            "scores": self.scores._asdict(),
            "training": self.training,
            "ranges": self.ranges,
            "parameters": shown.settings.to_dict(),
            "other_members": [member.settings.to_dict() for member in others],
            "biomass": self.biomass,
            "learned": shown.to_dict(),
        }
        write_model(path, "detector", body)

    def method_for(
        self, source: Source, job: Job, min_height: float | None = None, **settings: Any
    ) -> Method:
        """The method, checked against the input and adapted to it. `settings` replace the trained ones."""
        self._check(source, job)
        least = self.min_height if min_height is None else min_height
        if least != self.min_height and "min_height" in self.members[0].settings.to_dict():
            settings["min_height"] = least
        members = [member.with_params(**settings) for member in self.members]
        job.info(f"The model's method is {self.detector.title}.")
        return (Ensemble(members, least) if members[1:] else members[0]).adapted(source, job)

    def _check(self, source: Source, job: Job) -> None:
        shown, name = self.members[0], source.raster.name
        if source.kind != shown.kind:
            raise CrownwiseError(
                f"The model was trained on {KIND_NAMES[shown.kind]}, and {name} is {KIND_NAMES[source.kind]}. "
                "Give that kind of input, or train a model on this one."
            )
        if set(photo_bands(source)) != set(self.bands):
            raise CrownwiseError(
                f"The model expects the bands {', '.join(self.bands)}, and {name} has "
                f"{', '.join(source.raster.bands)}. If they are only mislabelled, give their numbers as "
                "RED_BAND, NIR_BAND and so on. Otherwise train a model on this kind of photo."
            )
        if source.kind == "photo" and shown.needs_heights and not source.chm:
            raise CrownwiseError("The model was trained on a photo with heights. Give those as CHM.")
        if source.grid.cell > _NOTABLY_COARSER * self.cell_size:
            job.warn(
                f"The cells of {name} ({source.grid.cell:.3g} m) are coarser than those that the model was "
                f"trained on ({self.cell_size:.3g} m), so it will miss small trees. Train on input like this."
            )
        warn_if_unlike(self.ranges, source.at(shown.cell_for(source.grid.cell)), job)


def photo_bands(source: Source) -> tuple[str, ...]:
    return source.raster.bands if source.kind == "photo" else ()


def load_detector(path: str | Path) -> DetectorModel:
    """Opens a model file that `traindetector` wrote, and checks all that detection uses."""
    entry = read_model(path, "detector")
    detector = DETECTORS[entry["method"].text(DETECTORS)]
    kind = entry["input_kind"].text(detector.kinds)
    learned = detector.load_method().from_dict(entry["learned"])
    settings = [entry["parameters"], *entry["other_members"].items(0, _MOST_MEMBERS)]
    least, most = (1, 1000) if kind == "photo" else (0, 0)
    return DetectorModel(
        [_member(detector, kind, each, learned) for each in settings],
        entry["cell_size"].number(1e-4, 1000),
        tuple(band.text() for band in entry["bands"].items(least, most)),
        entry["min_height"].number(0, 100),
        {name: entry["ranges"][name].array(3).tolist() for name in entry["ranges"].keys()},  # noqa: SIM118
        Scores(*(entry["scores"][name].number_or_nan() for name in Scores._fields)),
        _mapping(entry["training"]),
        None if entry["biomass"].missing else _mapping(entry["biomass"]),
    )


def _mapping(entry: JsonField) -> dict[str, Any]:
    return {name: entry[name].value for name in entry.keys()}  # noqa: SIM118


def _member(detector: Detector, kind: str, entry: JsonField, learned: Any) -> Method:
    settings = _mapping(entry)
    try:
        return detector.method(kind, settings, learned)
    except CrownwiseError as error:
        entry.refuse(f"is not valid ({str(error).rstrip('.')})")
