"""The network's arithmetic, against independent calculations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from crownwise.core.detectors.learned import layers
from crownwise.core.detectors.learned.network import BLOCK, REACH, STRIDE, Network, Trace
from crownwise.core.detectors.learned.products import product


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.fixture(scope="module")
def network():
    network = Network.untrained(2, np.random.default_rng(0))
    network.parameters[-2][...] = 0.2 * noise(*network.parameters[-2].shape)
    return network


@given(st.integers(1, 20), st.integers(1, 450), st.sampled_from([32, 64]), st.booleans())
def test_the_product_is_the_matrix_product(rows, depth, cols, transposed):
    left, right = noise(depth, rows).T if transposed else noise(rows, depth), noise(depth, cols, seed=1)
    np.testing.assert_allclose(product(left, right), left.astype(float) @ right, atol=1e-3)


def test_a_product_that_does_not_fit_the_vectors_is_refused():
    with pytest.raises(ValueError, match="Cannot add"):
        product(noise(4, 4), noise(4, 20))


def test_a_convolution_agrees_with_scipy():
    maps, weights, bias = noise(2, 6, 9, 3), noise(3, 3, 3, 32, seed=1), noise(32, seed=2)
    result = layers.convolve(layers.rimmed(maps), weights, bias)[:, 1:-1, 1:-1]
    for out in (0, 31):
        parts = (
            ndimage.correlate(maps[..., i], weights[None, :, :, i, out], mode="constant") for i in range(3)
        )
        np.testing.assert_allclose(result[..., out], sum(parts) + bias[out], atol=1e-4)


def test_gradients_agree_with_finite_differences(network):
    valid = np.ones((2, 16, 24), bool)
    valid[0, :6] = False
    images, trace = noise(2, 16, 24, 2) * valid[..., None], Trace([], [])
    error = noise(*network.answer(images, valid, trace).shape, seed=1)
    for index, gradient in enumerate(network.gradients(trace, error)):
        step, losses = 1e-3 * gradient / np.linalg.norm(gradient), []
        for sign in (1, -1):
            moved = [p + sign * step if i == index else p for i, p in enumerate(network.parameters)]
            losses.append((Network(moved).answer(images, valid) * error).sum(dtype=float))
        assert (losses[0] - losses[1]) / 2e-3 == pytest.approx(np.linalg.norm(gradient), rel=0.03)


def test_void_cells_act_exactly_as_the_space_beyond(network):
    images, valid = noise(1, 24, 24, 2), np.ones((1, 24, 24), bool)
    padding = ((0, 0), (BLOCK, 0), (0, BLOCK))
    padded = network.answer(np.pad(images, (*padding, (0, 0))), np.pad(valid, padding))
    np.testing.assert_array_equal(padded[:, BLOCK // STRIDE :, :12], network.answer(images, valid))


@pytest.mark.parametrize("col", range(56, 56 + BLOCK))
def test_no_answer_depends_on_cells_beyond_the_stated_reach(network, col):
    images, valid = noise(1, 8, 128, 2), np.ones((1, 8, 128), bool)
    before = network.answer(images, valid)
    images[:, :, col] += 100
    changed = STRIDE * np.flatnonzero((network.answer(images, valid) != before).any(axis=(0, 1, 3)))
    assert REACH / 2 < abs(changed - col).max() <= REACH
