"""The user's choices for training. Light enough for dialogs to import."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..detectors.registry import DETECTORS
from ..runtime.errors import CrownwiseError, require_choice
from ..runtime.job import DEFAULT_SEED

OPTIMIZERS = ("nelder_mead", "genetic")
# The ways of combining the members, each with the words that follow "Of the models,".
COMBINATIONS = {
    "average": "the counts are averaged, and the map shows the one nearest that mean",
    "error_all": "the one with the least error on all plots is kept",
    "error_withheld": "the one with the least error on plots withheld from the search is kept",
    "error_optimised": "the one with the least error on the plots that it was fitted to is kept",
    "correlation_all": "the one whose counts correlate best on all plots is kept",
    "correlation_withheld": "the one whose counts correlate best on plots withheld from the search is kept",
}


@dataclass(frozen=True)
class TrainingOptions:
    """`members` is the number of searches, and `evaluations` that in each; 0 plans them by the size of the data.

    `min_height` is in metres, and 2 by default where heights are measured. `fixed` settings are kept as given.
    """

    method: str = "auto"
    optimizer: str = "nelder_mead"
    combination: str = "auto"
    members: int = 5
    folds: int = 5
    evaluations: int = 0
    min_height: float | None = None
    biomass_weight: float = 0.5
    fixed: Mapping[str, Any] = field(default_factory=dict)
    seed: int = DEFAULT_SEED

    def __post_init__(self) -> None:
        require_choice("METHOD", self.method, ("auto", *DETECTORS))
        require_choice("OPTIMIZER", self.optimizer, OPTIMIZERS)
        require_choice("COMBINE", self.combination, ("auto", *COMBINATIONS))


def parse_settings(text: str) -> dict[str, Any]:
    """Settings from text such as `working_cell=0.25; index=ndvi`."""
    settings = {}
    for item in filter(str.strip, text.split(";")):
        name, _, value = (part.strip() for part in item.partition("="))
        if not value:
            raise CrownwiseError(
                f"SETTINGS cannot read '{name}'. Write them as working_cell=0.25; index=ndvi."
            )
        try:
            settings[name.lower()] = json.loads(value.lower().replace(",", "."))
        except ValueError:
            settings[name.lower()] = value
    return settings
