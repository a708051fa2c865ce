"""A model that predicts one field of a tree, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from ..data.fields import TREE_FIELDS
from ..io.model_files import read_model, write_model
from ..ml.forest import Forest
from ..runtime.json_fields import JsonField
from .estimators import Estimator, LinearEstimator
from .inputs import ModelInputs

MAX_CLASSES = 200
# Predicting into these would cut the trees off from their places.
RESERVED_FIELDS = tuple(field.name for field in TREE_FIELDS[:3])

_MAX_NAME_LENGTH = 200


@dataclass(frozen=True)
class AttributeModel:
    """With `classes` it tells them apart, each probability being multiplied by its class's weight.

    Without, it predicts a number, which it holds within `limits`. `scores` are cross-validated.
    """

    target: str
    inputs: ModelInputs
    estimator: Estimator
    classes: list[str]
    class_weights: np.ndarray
    limits: tuple[float, float]
    scores: Mapping[str, float] = field(default_factory=dict)

    @property
    def method(self) -> str:
        return "forest" if isinstance(self.estimator, Forest) else "linear"

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        """For rows of `inputs.columns`: a number each, or the probability of each class."""
        values = self.estimator.predict(self.inputs.transform(matrix))
        if not self.classes:
            return np.clip(values, *self.limits)
        weighted = np.maximum(values, 1e-12) * self.class_weights
        return weighted / weighted.sum(axis=1, keepdims=True)

    def save(self, path: str | Path) -> None:
        of_classes = {"classes": self.classes, "class_weights": self.class_weights}
        body = {
            "field": self.target,
            "method": self.method,
            **(of_classes if self.classes else {"limits": self.limits}),
            "scores": self.scores,
            "inputs": self.inputs.to_dict(),
            "predictor": asdict(self.estimator),
        }
        write_model(path, "attribute", body)

    @classmethod
    def open(cls, path: str | Path) -> AttributeModel:
        model = read_model(path, "attribute")
        target, inputs = _name(model["field"]), ModelInputs.from_dict(model["inputs"])
        if target.lower() in RESERVED_FIELDS:
            model["field"].refuse(f"should not be {target}")
        if model["classes"].missing:
            classes, weights, (low, high) = [], np.empty(0), model["limits"].array(2)
            if low > high:
                model["limits"].refuse("should rise")
        else:
            classes, low, high = [_name(item) for item in model["classes"].items(2, MAX_CLASSES)], 0, 0
            weights = model["class_weights"].array(len(classes), low=1e-9, high=1e9)
        kind = Forest if model["method"].text(["linear", "forest"]) == "forest" else LinearEstimator
        estimator = kind.from_dict(model["predictor"], len(inputs.columns), len(classes) or 1)
        scores = {name: model["scores"][name].number_or_nan() for name in model["scores"].keys()}  # noqa: SIM118
        return cls(target, inputs, estimator, classes, weights, (low, high), scores)


def _name(saved: JsonField) -> str:
    if not saved.text().strip() or len(saved.text()) > _MAX_NAME_LENGTH or not saved.text().isprintable():
        saved.refuse("should be a short, printable name")
    return saved.text()
