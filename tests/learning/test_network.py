"""The network's arithmetic, against independent calculations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import as_saved

from crownwise.core.ml.network import layers
from crownwise.core.ml.network.matmul import matmul
from crownwise.core.ml.network.unet import ALIGNMENT, REACH, STRIDE, Activations, Muon, UNet


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.fixture(scope="module")
def network():
    network = UNet.untrained(2, (0.0,) * 5, np.random.default_rng(0))
    network.parameters[-2][...] = 0.2 * noise(*network.parameters[-2].shape)
    return network


@given(st.integers(1, 20), st.integers(1, 450), st.sampled_from([32, 64]), st.booleans())
def test_the_product_is_the_matrix_product(rows, depth, cols, transposed):
    left, right = noise(depth, rows).T if transposed else noise(rows, depth), noise(depth, cols, seed=1)
    np.testing.assert_allclose(matmul(left, right), left.astype(float) @ right, atol=1e-3)


def test_a_product_that_does_not_fit_the_vectors_is_refused():
    with pytest.raises(ValueError, match="Cannot add"):
        matmul(noise(4, 4), noise(4, 20))


def test_a_convolution_agrees_with_scipy():
    maps, weights, bias = noise(2, 6, 9, 3), noise(3, 3, 3, 32, seed=1), noise(32, seed=2)
    result = layers.convolve(layers.pad(maps), weights, bias)[:, 1:-1, 1:-1]
    for out in (0, 31):
        parts = (
            ndimage.correlate(maps[..., i], weights[None, :, :, i, out], mode="constant") for i in range(3)
        )
        np.testing.assert_allclose(result[..., out], sum(parts) + bias[out], atol=1e-4)


def test_gradients_agree_with_finite_differences(network):
    valid = np.ones((2, 16, 24), bool)
    valid[0, :6] = False
    images, record = noise(2, 16, 24, 2) * valid[..., None], Activations()
    error = noise(*network.forward(images, valid, record).shape, seed=1)
    for index, gradient in enumerate(network.backward(record, error)):
        step, losses = 1e-3 * gradient / np.linalg.norm(gradient), []
        for sign in (1, -1):
            moved = [p + sign * step if i == index else p for i, p in enumerate(network.parameters)]
            losses.append((UNet(moved).forward(images, valid) * error).sum(dtype=float))
        assert (losses[0] - losses[1]) / 2e-3 == pytest.approx(np.linalg.norm(gradient), rel=0.03)


def test_nodata_cells_act_exactly_as_the_space_beyond(network):
    images, valid = noise(1, 24, 24, 2), np.ones((1, 24, 24), bool)
    padding = ((0, 0), (ALIGNMENT, 0), (0, ALIGNMENT))
    padded = network.forward(np.pad(images, (*padding, (0, 0))), np.pad(valid, padding))
    np.testing.assert_array_equal(padded[:, ALIGNMENT // STRIDE :, :12], network.forward(images, valid))


@pytest.mark.parametrize("col", range(56, 56 + ALIGNMENT))
def test_no_output_depends_on_cells_beyond_the_stated_reach(network, col):
    images, valid = noise(1, 8, 128, 2), np.ones((1, 8, 128), bool)
    before = network.forward(images, valid)
    images[:, :, col] += 100
    changed = STRIDE * np.flatnonzero((network.forward(images, valid) != before).any(axis=(0, 1, 3)))
    assert REACH / 2 < abs(changed - col).max() <= REACH


def test_a_row_of_a_product_is_the_same_to_the_bit_in_any_matrix():
    left, right = noise(50, 300), noise(300, 32, seed=1)
    np.testing.assert_array_equal(matmul(left[7:12], right), matmul(left, right)[7:12])


def test_a_network_learns_any_target():
    images, valid = noise(2, 16, 16, 1), np.ones((2, 16, 16), bool)
    target = layers.space_to_depth(images).mean(axis=3, keepdims=True)
    network, steps = UNet.untrained(1, [0.0], np.random.default_rng(0)), 150
    optimiser = Muon(network.parameters, steps)
    for _ in range(steps):
        record = Activations()
        optimiser.step(network.backward(record, network.forward(images, valid, record) - target))
    assert np.mean((network.forward(images, valid) - target) ** 2) < 0.05 * target.var()


def test_any_weights_are_read_back_as_they_were_rounded(network):
    huge = UNet([1e5 * parameter for parameter in network.parameters])
    for each in (network, huge):
        loaded = UNet.from_dict(as_saved(each.to_dict()), 2, 5)
        assert all(map(np.array_equal, loaded.parameters, each.rounded().parameters))
