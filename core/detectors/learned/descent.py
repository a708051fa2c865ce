"""Fits one network by stochastic gradient descent."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...ml.logistic import sigmoid
from .lessons import Lesson, Teacher
from .network import CENTRE, Network, Trace
from .products import product

# Convolutions take orthogonalised steps (Muon), which learn more from each view; the rest follow Adam.
_MUON_RATE, _ADAM_RATE, _DECAY = 0.015, 0.002, 0.1
_MOMENTUM, _MEMORY = 0.9, 0.99
_WARM_UP_STEPS, _COOLING_SHARE = 20, 0.7
# Blocks on a centre are rare, so they count this much more.
_CENTRE_BONUS = 2.0
# Errors in offsets and sizes count by their square up to the first number, and linearly beyond.
_HUBER, _SHAPE_WEIGHT = 0.2, 0.5


def descend(network: Network, teacher: Teacher, steps: int, stepped: Callable[[], None]) -> Network:
    """Trains `network` in place. `stepped` is called after each step, and may raise to stop."""
    means = [np.zeros_like(parameter) for parameter in network.parameters]
    squares = [np.zeros_like(parameter) for parameter in network.parameters]
    for step in range(steps):
        lesson, trace = teacher.lesson(), Trace([], [])
        error = _loss_gradient(network.answer(lesson.images, lesson.valid, trace), lesson)
        pace = min((step + 1) / _WARM_UP_STEPS, 1, (1 - step / steps) / _COOLING_SHARE)
        for parameter, gradient, mean, square in zip(
            network.parameters, network.gradients(trace, error), means, squares
        ):
            mean += (1 - _MOMENTUM) * (gradient - mean)
            if parameter.ndim == 4:
                direction = _orthogonalised(mean + (1 - _MOMENTUM) * (gradient - mean))
                parameter -= pace * _MUON_RATE * (direction + _DECAY * parameter)
            else:
                square += (1 - _MEMORY) * (gradient**2 - square)
                parameter -= pace * _ADAM_RATE * mean / (np.sqrt(square / (1 - _MEMORY ** (step + 1))) + 1e-6)
        stepped()
    return network.rounded()


def _loss_gradient(answers: np.ndarray, lesson: Lesson) -> np.ndarray:
    """Of the cross-entropy of the centres, plus Huber's loss on the offsets and sizes."""
    error = _SHAPE_WEIGHT * np.clip((answers - lesson.answers) / _HUBER, -1, 1)
    bump = lesson.answers[..., CENTRE]
    error[..., CENTRE] = (sigmoid(answers[..., CENTRE]) - bump) * (1 + _CENTRE_BONUS * bump)
    return error * lesson.weights


def _orthogonalised(gradient: np.ndarray) -> np.ndarray:
    """The gradient with all its singular values, but the very smallest, set to 1."""
    matrix = gradient.reshape(-1, gradient.shape[-1])
    values, vectors = np.linalg.eigh(product(matrix.T, matrix).astype(float))
    values = np.maximum(values, 0)
    inverse_root = vectors / np.sqrt(values + 1e-5 * values.sum() + 1e-20) @ vectors.T
    return product(matrix, inverse_root.astype(np.float32)).reshape(gradient.shape)
