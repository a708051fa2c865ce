"""The trained classifier: a quick logistic prefilter, then a nearest-neighbour vote on the candidates that pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ....ml.logistic import fit_logistic, sigmoid
from ....runtime.errors import CrownwiseError
from ....runtime.json_fields import JsonField
from ..correlate.candidates import CandidateCrowns
from ..correlate.features import HEIGHT_FEATURES, read_feature_names
from ..declaration import TemplateMatchingSettings
from .knn import VariableKernelKNN, fit_knn

MIN_SAMPLES_PER_CLASS = 5

# Standardised features are held within this, so that the squares cannot run away on unfamiliar ground.
_CLIP = 4.0
_PREFILTER_SAMPLES, _KNN_SAMPLES = 12_000, 4000
# Interactions of features are fitted from this many positives on, under a stronger penalty.
_MIN_POSITIVES_FOR_INTERACTIONS = 1500
_RIDGE, _INTERACTION_RIDGE = 2.0, 150.0
# The prefilter's threshold may lose this share of the positives.
_MAX_POSITIVES_LOST = 0.15
_MAX_THRESHOLD = 0.15
_BATCH_ROWS = 50_000


class LabelledCandidates(NamedTuple):
    """A `table` of `features`, with `labels` from 0 (wrong) to 1 (right). The rows of one tree share a group."""

    features: tuple[str, ...]
    table: np.ndarray
    labels: np.ndarray
    groups: np.ndarray

    @classmethod
    def join(cls, parts: Sequence[LabelledCandidates]) -> LabelledCandidates:
        features, *columns = zip(*parts)
        return cls(features[0], *map(np.concatenate, columns))

    def require_both_classes(self, if_few_right: str, if_few_wrong: str) -> None:
        """The arguments are the advice that the error gives."""
        right, wrong = np.count_nonzero(self.labels >= 0.5), np.count_nonzero(self.labels < 0.5)
        if min(right, wrong) < MIN_SAMPLES_PER_CLASS:
            problem = "of only one class" if bool(right) != bool(wrong) else "too few"
            raise CrownwiseError(
                f"The examples are {problem}: {right} candidates are right and {wrong} wrong, and the classifier "
                f"needs at least {MIN_SAMPLES_PER_CLASS} of each. {if_few_right if right <= wrong else if_few_wrong}"
            )


@dataclass(frozen=True)
class Prefilter:
    """A logistic regression, quadratic in the standardised features. Model files hold these fields' names."""

    features: tuple[str, ...]
    centre: np.ndarray
    spread: np.ndarray
    intercept: float
    linear: np.ndarray
    quadratic: np.ndarray

    @classmethod
    def fit(cls, data: LabelledCandidates, rng: np.random.Generator, interactions: bool = True) -> Prefilter:
        """Fits to a sample and, for the interactions, again to one drawn from where that fit finds trees likely."""
        first = cls._fit_to_sample(data, data.labels, False, rng)
        if not interactions or data.labels.sum() < _MIN_POSITIVES_FOR_INTERACTIONS:
            return first
        return cls._fit_to_sample(data, np.maximum(data.labels, first.predict_proba(data.table)), True, rng)

    @classmethod
    def _fit_to_sample(
        cls, data: LabelledCandidates, importance: np.ndarray, interactions: bool, rng: np.random.Generator
    ) -> Prefilter:
        # Positives are rare, so they are drawn more often and weighted back.
        importance = importance + 0.5 * importance.mean()
        inclusion = np.minimum(_PREFILTER_SAMPLES * importance / importance.sum(), 1)
        drawn = rng.random(len(inclusion)) < inclusion
        table, count = data.table[drawn].astype(float), len(data.features)
        centre, spread = table.mean(axis=0), np.maximum(table.std(axis=0), 1e-4)
        z = np.clip((table - centre) / spread, -_CLIP, _CLIP)
        i, j = np.triu_indices(count) if interactions else np.diag_indices(count)
        ridge = _INTERACTION_RIDGE if interactions else _RIDGE
        fit = fit_logistic(np.hstack([z, z[:, i] * z[:, j]]), data.labels[drawn], 1 / inclusion[drawn], ridge)
        quadratic = np.zeros((count, count))
        quadratic[i, j] = fit.slopes[count:]
        return cls(data.features, centre, spread, fit.intercept, fit.slopes[:count], quadratic)

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        logits = [np.empty(0)]
        for start in range(0, len(table), _BATCH_ROWS):
            z = np.clip((table[start : start + _BATCH_ROWS] - self.centre) / self.spread, -_CLIP, _CLIP)
            logits.append(self.intercept + np.einsum("ij,ij->i", z @ self.quadratic + self.linear, z))
        return sigmoid(np.concatenate(logits))

    @classmethod
    def from_dict(cls, saved: JsonField) -> Prefilter:
        features = read_feature_names(saved["features"])
        count = len(features)
        return cls(
            features,
            saved["centre"].array(count, low=-1e6, high=1e6),
            saved["spread"].array(count, low=1e-6, high=1e6),
            saved["intercept"].number(),
            saved["linear"].array(count),
            saved["quadratic"].array(count, count),
        )


class Probabilities(NamedTuple):
    """That each candidate is a tree, by both stages. Both are 0 where the prefilter rejects it."""

    prefilter: np.ndarray
    knn: np.ndarray

    def blend(self, prefilter_share: float) -> np.ndarray:
        """The weighted mean, rounded so that the last bits of a sum decide nothing."""
        return (prefilter_share * self.prefilter + (1 - prefilter_share) * self.knn).round(4)


@dataclass(frozen=True)
class CandidateClassifier:
    """Candidates to which the `prefilter` gives at least `threshold` go on to the `knn`."""

    prefilter: Prefilter
    threshold: float
    knn: VariableKernelKNN

    @classmethod
    def fit(
        cls,
        data: LabelledCandidates,
        settings: TemplateMatchingSettings,
        check: Callable[[], None],
        metric: VariableKernelKNN | None = None,
    ) -> CandidateClassifier:
        """`check` raises to cancel. A `metric` lends its features and weights, which are slow to learn."""
        rng = np.random.default_rng(settings.seed)
        prefilter = Prefilter.fit(data, rng)
        probability = prefilter.predict_proba(data.table)
        order = np.argsort(probability)
        lost = np.searchsorted(np.cumsum(data.labels[order]), _MAX_POSITIVES_LOST * data.labels.sum())
        threshold = min(float(probability[order[lost]]), _MAX_THRESHOLD) if settings.screen_share else 0.0
        # Where samples abound, the neighbours are drawn from those like the candidates that will reach them.
        passed = np.flatnonzero((probability >= threshold) | (len(probability) <= _KNN_SAMPLES))
        rows = np.sort(rng.permutation(passed)[:_KNN_SAMPLES])
        table, labels, groups = data.table[rows], data.labels[rows], data.groups[rows]
        if metric:
            samples = table[:, [data.features.index(name) for name in metric.features]]
            neighbours = min(metric.neighbours, len(rows))
            knn = replace(metric, neighbours=neighbours, samples=samples, labels=labels)
        else:
            knn = fit_knn(data.features, table, labels, groups, settings.neighbours, settings.seed, check)
        return cls(prefilter, threshold, knn)

    @property
    def features(self) -> set[str]:
        return {*self.prefilter.features, *self.knn.features}

    @property
    def needs_heights(self) -> bool:
        return not self.features.isdisjoint(HEIGHT_FEATURES)

    def predict_proba(self, candidates: CandidateCrowns) -> Probabilities:
        prefilter = self.prefilter.predict_proba(candidates.table(self.prefilter.features)).round(6)
        passed = prefilter >= self.threshold
        knn = np.zeros(len(candidates))
        knn[passed] = self.knn.predict_proba(candidates.take(passed).table(self.knn.features))
        return Probabilities(np.where(passed, prefilter, 0.0), knn)

    def to_dict(self) -> dict[str, Any]:
        return {"screen": asdict(self.prefilter), "floor": self.threshold, "classifier": self.knn.to_dict()}

    @classmethod
    def from_dict(cls, saved: JsonField) -> CandidateClassifier:
        return cls(
            Prefilter.from_dict(saved["screen"]),
            saved["floor"].number(0, 1),
            VariableKernelKNN.from_dict(saved["classifier"]),
        )
