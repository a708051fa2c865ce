"""How trees were found, and on what ground. A calibration holds only for trees found as its own were."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from ..geometry.crs import MetricCRS
from ..runtime.json_fields import JsonField, to_json
from .mapped_area import SurveyedArea

_INPUT_NAMES = {"chm": "a canopy height model", "photo": "a photo", "points": "a point cloud"}
# Cells that differ by less than this factor give much the same trees.
_SAME_CELL = 1.1


@dataclass(frozen=True)
class DetectorRecord:
    """A detector as it was set, before it estimated anything from its input.

    `cell_size` is the one that it worked in, or NaN, and `model` the content of its model file if it was trained.
    `max_height` is None where no tree was too tall.
    """

    method: str
    input_kind: str
    settings: Mapping[str, Any]
    min_height: float
    cell_size: float = math.nan
    model: Mapping[str, Any] | None = None
    max_height: float | None = None

    @property
    def input_name(self) -> str:
        return _INPUT_NAMES[self.input_kind]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: JsonField) -> DetectorRecord:
        return cls(
            saved["method"].text(),
            saved["input_kind"].text(_INPUT_NAMES),
            saved["settings"].mapping(),
            saved["min_height"].number(0, 100),
            saved["cell_size"].number_or_nan(1e-4, 1000),
            None if saved["model"].missing else saved["model"].mapping(),
            None if saved["max_height"].missing else saved["max_height"].number(0, 1000),
        )

    def differences(self, expected: DetectorRecord) -> list[str]:
        """Each way in which this differs from `expected`, as words that follow "found"."""
        found = []
        if self.input_kind != expected.input_kind:
            found.append(f"in {self.input_name}, not {expected.input_name}")
        elif abs(math.log(self.cell_size / expected.cell_size)) > math.log(_SAME_CELL):
            found.append(f"in cells of {self.cell_size:.3g} m, not {expected.cell_size:.3g} m")
        if self.min_height != expected.min_height:
            found.append(f"with MIN_HEIGHT {self.min_height:g}, not {expected.min_height:g}")
        if self.max_height != expected.max_height:
            found.append(f"with MAX_HEIGHT {_shown(self.max_height)}, not {_shown(expected.max_height)}")
        if self.method != expected.method:
            found.append(f"by the method {self.method}, not {expected.method}")
        elif self._learned != expected._learned:
            found.append("by a trained model" if expected.model is None else "without the same trained model")
        elif self.input_kind == expected.input_kind:
            found += [
                f"with {name.upper()} {_shown(self.settings.get(name))}, not {_shown(value)}"
                for name, value in expected.settings.items()
                if name != "min_height" and self.settings.get(name, value) != value
            ]
        return found

    @property
    def _learned(self) -> Any:
        """What a model adds to its settings."""
        parts = [self.model.get(key) or None for key in ("learned", "other_members")] if self.model else []
        return to_json(parts) if any(parts) else None


@dataclass(frozen=True)
class Origin:
    """What is known of a table of trees as a whole."""

    name: str = "The trees"
    frame: MetricCRS = field(default_factory=MetricCRS)
    detector: DetectorRecord | None = None
    mapped_area: SurveyedArea | None = None
    # Whether these are stems measured in the field, rather than detected trees.
    from_field: bool = False
    # Where their biomass and their volume came from: the values of `agb_eq` and of `vol_eq`.
    equations: tuple[str, ...] = ()
    volumes: tuple[str, ...] = ()


def _shown(setting: object) -> str:
    return "left empty" if setting is None else f"{setting:g}" if isinstance(setting, float) else str(setting)
