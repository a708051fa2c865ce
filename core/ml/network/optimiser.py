"""The optimiser that trains every network."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .matmul import matmul

_MUON_RATE, _ADAM_RATE, _WEIGHT_DECAY = 0.015, 0.002, 0.1
_BETA1, _BETA2 = 0.9, 0.99
# The learning rate rises over the first steps, and falls to zero over the last share of them.
_WARM_UP_STEPS, _COOL_DOWN_SHARE = 20, 0.7


class Muon:
    """Convolutions take orthogonalised steps, which learn more from each batch. The rest follow Adam."""

    def __init__(self, parameters: Sequence[np.ndarray], steps: int, pace: float = 1.0) -> None:
        """`pace` scales the learning rates. A network that already knows much needs a low one."""
        self._parameters, self._steps, self._pace, self._done = parameters, steps, pace, 0
        self._means = [np.zeros_like(parameter) for parameter in parameters]
        self._squares = [np.zeros_like(parameter) for parameter in parameters]

    def step(self, gradients: Sequence[np.ndarray]) -> None:
        """Updates the parameters in place. It is to be called `steps` times."""
        rate = min((self._done + 1) / _WARM_UP_STEPS, 1, (1 - self._done / self._steps) / _COOL_DOWN_SHARE)
        rate *= self._pace
        self._done += 1
        for parameter, gradient, mean, square in zip(self._parameters, gradients, self._means, self._squares):
            mean += (1 - _BETA1) * (gradient - mean)
            if parameter.ndim == 4:
                direction = _orthogonalise(mean + (1 - _BETA1) * (gradient - mean))
                parameter -= rate * _MUON_RATE * (direction + _WEIGHT_DECAY * parameter)
            else:
                square += (1 - _BETA2) * (gradient**2 - square)
                parameter -= rate * _ADAM_RATE * mean / (np.sqrt(square / (1 - _BETA2**self._done)) + 1e-6)


def _orthogonalise(gradient: np.ndarray) -> np.ndarray:
    """The gradient with all its singular values, but the very smallest, set to 1."""
    matrix = gradient.reshape(-1, gradient.shape[-1])
    values, vectors = np.linalg.eigh(matmul(matrix.T, matrix).astype(float))
    values = np.maximum(values, 0)
    inverse_root = vectors / np.sqrt(values + 1e-5 * values.sum() + 1e-20) @ vectors.T
    return matmul(matrix, inverse_root.astype(np.float32)).reshape(gradient.shape)
