"""How well predicted classes or numbers agree with the field's."""

from __future__ import annotations

import numpy as np


def confusion(true: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """Counts with a row for each true class and a column for each predicted one."""
    return np.bincount(true * classes + predicted, minlength=classes**2).reshape(classes, classes)


def class_scores(true: np.ndarray, chances: np.ndarray) -> dict[str, float]:
    counts = confusion(true, chances.argmax(axis=1), chances.shape[1])
    recalls = np.diag(counts) / counts.sum(axis=1)
    return {"balanced_accuracy": float(recalls.mean()), "accuracy": float(np.trace(counts) / len(true))}


def number_scores(true: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    """Direct errors, not residuals about a fitted line.

    `equivalence` is the least margin within which two one-sided paired t-tests at 5% put the bias.
    """
    from scipy.special import stdtrit

    errors = predicted - true
    standard_error = errors.std(ddof=1) / np.sqrt(len(errors))
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "bias": float(errors.mean()),
        "r2": float(1 - np.mean(errors**2) / true.var()),
        "equivalence": float(abs(errors.mean()) + stdtrit(len(errors) - 1, 0.95) * standard_error),
    }


def loss(true: np.ndarray, predicted: np.ndarray) -> float:
    """The RMSE of numbers or, for chances, a root Brier score in which every class counts alike."""
    if predicted.ndim == 1:
        return float(np.sqrt(np.mean((predicted - true) ** 2)))
    squares = ((predicted - np.eye(predicted.shape[1])[true]) ** 2).sum(axis=1)
    return float(np.sqrt(np.average(squares, weights=1 / np.bincount(true)[true])))
