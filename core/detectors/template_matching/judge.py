"""What training learns: a quick screen of all candidates, and the nearest-neighbour vote on those that pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...ml.logistic import fit_logistic, sigmoid
from ...runtime.errors import CrownwiseError
from ...runtime.json_fields import JsonField
from .candidates import Candidates
from .classifier import Classifier, fit_classifier
from .features import HEIGHT_FEATURES, MEANINGS

LEAST_EXAMPLES = 5

# Standardised features are held within this, so that the squares cannot run away on unfamiliar ground.
_CLIP = 4.0
_SCREEN_SAMPLE, _VOTERS = 12_000, 4000
# Products of different features are fitted from this many right examples on, and held back more strongly.
_RIGHT_FOR_PRODUCTS = 1500
_RIDGE, _PRODUCT_RIDGE = 2.0, 150.0
# The screen may turn away this share of the right examples, but none that it gives more than the second.
_SCREENED_OUT, _HIGHEST_FLOOR = 0.15, 0.15
_ROWS_AT_ONCE = 50_000


class Labelled(NamedTuple):
    """Candidates as a `table` of `features`, with `labels` from 0 (wrong) to 1 (right), and their `sites`."""

    features: tuple[str, ...]
    table: np.ndarray
    labels: np.ndarray
    sites: np.ndarray

    @classmethod
    def join(cls, parts: Sequence[Labelled]) -> Labelled:
        return cls(
            parts[0].features, *(np.concatenate(arrays) for arrays in zip(*(part[1:] for part in parts)))
        )

    def require_both_classes(self, cure_right: str, cure_wrong: str) -> None:
        right, wrong = np.count_nonzero(self.labels >= 0.5), np.count_nonzero(self.labels < 0.5)
        if min(right, wrong) < LEAST_EXAMPLES:
            problem = "of only one class" if bool(right) != bool(wrong) else "too few"
            raise CrownwiseError(
                f"The examples are {problem}: {right} candidates are right and {wrong} wrong, and the classifier "
                f"needs at least {LEAST_EXAMPLES} of each. {cure_right if right <= wrong else cure_wrong}"
            )


@dataclass(frozen=True)
class Screen:
    """A logistic model, quadratic in the standardised features."""

    features: tuple[str, ...]
    centre: np.ndarray
    spread: np.ndarray
    intercept: float
    linear: np.ndarray
    quadratic: np.ndarray

    @classmethod
    def fitted(cls, known: Labelled, rng: np.random.Generator, products: bool = True) -> Screen:
        """Fits to a sample, and then again to one drawn from where that fit finds trees likely."""
        rough = cls._fitted_to_sample(known, known.labels, False, rng)
        if not products or known.labels.sum() < _RIGHT_FOR_PRODUCTS:
            return rough
        return cls._fitted_to_sample(
            known, np.maximum(known.labels, rough.probability(known.table)), True, rng
        )

    @classmethod
    def _fitted_to_sample(
        cls, known: Labelled, interest: np.ndarray, products: bool, rng: np.random.Generator
    ) -> Screen:
        # Right candidates are rare, so they are drawn more often and weighted back.
        interest = interest + 0.5 * interest.mean()
        chance = np.minimum(_SCREEN_SAMPLE * interest / interest.sum(), 1)
        drawn = rng.random(len(chance)) < chance
        table, count = known.table[drawn].astype(float), len(known.features)
        centre, spread = table.mean(axis=0), np.maximum(table.std(axis=0), 1e-4)
        z = np.clip((table - centre) / spread, -_CLIP, _CLIP)
        i, j = np.triu_indices(count) if products else np.diag_indices(count)
        ridge = _PRODUCT_RIDGE if products else _RIDGE
        fit = fit_logistic(np.hstack([z, z[:, i] * z[:, j]]), known.labels[drawn], 1 / chance[drawn], ridge)
        quadratic = np.zeros((count, count))
        quadratic[i, j] = fit.slopes[count:]
        return cls(known.features, centre, spread, fit.intercept, fit.slopes[:count], quadratic)

    def probability(self, table: np.ndarray) -> np.ndarray:
        logits = [np.empty(0)]
        for start in range(0, len(table), _ROWS_AT_ONCE):
            z = np.clip((table[start : start + _ROWS_AT_ONCE] - self.centre) / self.spread, -_CLIP, _CLIP)
            logits.append(self.intercept + np.einsum("ij,ij->i", z @ self.quadratic + self.linear, z))
        return sigmoid(np.concatenate(logits))

    @classmethod
    def from_dict(cls, entry: JsonField) -> Screen:
        features = tuple(name.text(MEANINGS) for name in entry["features"].items(1, len(MEANINGS)))
        count = len(features)
        return cls(
            features,
            entry["centre"].array(count, low=-1e6, high=1e6),
            entry["spread"].array(count, low=1e-6, high=1e6),
            entry["intercept"].number(),
            entry["linear"].array(count),
            entry["quadratic"].array(count, count),
        )


@dataclass(frozen=True)
class Judge:
    """Candidates to which the `screen` gives at least `floor` go on to the `classifier`."""

    screen: Screen
    floor: float
    classifier: Classifier

    @classmethod
    def fitted(
        cls,
        known: Labelled,
        neighbours: int,
        seed: int,
        screened: bool = True,
        check: Callable[[], None] = lambda: None,
    ) -> Judge:
        rng = np.random.default_rng(seed)
        screen = Screen.fitted(known, rng)
        chance = screen.probability(known.table)
        order = np.argsort(chance)
        lost = np.searchsorted(np.cumsum(known.labels[order]), _SCREENED_OUT * known.labels.sum())
        floor = min(float(chance[order[lost]]), _HIGHEST_FLOOR) if screened else 0.0
        # Where examples abound, the voters are those like the candidates that they will be asked about.
        passed = np.flatnonzero((chance >= floor) | (len(chance) <= _VOTERS))
        voters = np.sort(rng.permutation(passed)[:_VOTERS])
        table, labels, sites = known.table[voters], known.labels[voters], known.sites[voters]
        return cls(
            screen, floor, fit_classifier(known.features, table, labels, sites, neighbours, seed, check)
        )

    @property
    def features(self) -> set[str]:
        return {*self.screen.features, *self.classifier.features}

    @property
    def needs_heights(self) -> bool:
        return not self.features.isdisjoint(HEIGHT_FEATURES)

    def opinions(self, found: Candidates) -> np.ndarray:
        """The screen's probabilities and the classifier's, as two rows. Both are 0 below the floor."""
        opinions = np.zeros((2, len(found)))
        chance = self.screen.probability(found.table(self.screen.features)).round(6)
        passed = chance >= self.floor
        opinions[0, passed] = chance[passed]
        opinions[1, passed] = self.classifier.probability(found.take(passed).table(self.classifier.features))
        return opinions

    def to_dict(self) -> dict[str, Any]:
        return {
            "screen": dict(vars(self.screen)),
            "floor": self.floor,
            "classifier": self.classifier.to_dict(),
        }

    @classmethod
    def from_dict(cls, entry: JsonField) -> Judge:
        return cls(
            Screen.from_dict(entry["screen"]),
            entry["floor"].number(0, 1),
            Classifier.from_dict(entry["classifier"]),
        )


def blend(opinions: np.ndarray, screen_share: float) -> np.ndarray:
    """One probability from both opinions, rounded so that the last bits of a sum decide nothing."""
    return (screen_share * opinions[0] + (1 - screen_share) * opinions[1]).round(4)
