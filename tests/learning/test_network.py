"""The network's arithmetic, against independent calculations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import as_saved

from crownwise.core.detectors.height_network.method import shipped_network as height_network
from crownwise.core.detectors.photo_network.weights import shipped_network
from crownwise.core.ml.network import layers
from crownwise.core.ml.network.matmul import matmul
from crownwise.core.ml.network.network import Layer
from crownwise.core.ml.network.optimiser import Muon
from crownwise.core.ml.network.resnet import DECODER
from crownwise.core.ml.network.unet import UNet


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def small_network():
    network = UNet.untrained(6, (0.0,) * 5, np.random.default_rng(0))
    network.layers["outputs"].weights[...] = 0.2 * noise(*network.layers["outputs"].weights.shape)
    return network


# Each with the channels of its input.
NETWORKS = {"U-Net": (small_network, 6), "ResNet": (shipped_network, 6), "slim U-Net": (height_network, 2)}


@pytest.fixture(params=NETWORKS)
def kind(request):
    return request.param


@pytest.fixture
def network(kind):
    return NETWORKS[kind][0]()


@given(st.integers(1, 20), st.integers(1, 450), st.sampled_from([32, 64]), st.booleans())
def test_the_product_is_the_matrix_product(rows, depth, cols, transposed):
    left, right = noise(depth, rows).T if transposed else noise(rows, depth), noise(depth, cols, seed=1)
    np.testing.assert_allclose(matmul(left, right), left.astype(float) @ right, atol=1e-3)


def test_a_product_that_does_not_fit_the_vectors_is_refused():
    with pytest.raises(ValueError, match="Cannot add"):
        matmul(noise(4, 4), noise(4, 20))


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize(("side", "channels"), [(1, 32), (3, 32), (3, 64), (7, 32)])
def test_a_convolution_agrees_with_scipy(side, channels, stride):
    maps, weights, bias = noise(2, 6, 10, 3), noise(side, side, 3, channels, seed=1), noise(channels, seed=2)
    mask = noise(2, 6 // stride, 10 // stride, 1, seed=3) > -0.5
    result = layers.convolve(layers.pad(maps), weights, bias, layers.pad(mask))
    for out in (0, 31):
        parts = (
            ndimage.correlate(maps[..., i], weights[None, :, :, i, out], mode="constant") for i in range(3)
        )
        expected = (sum(parts) + bias[out])[:, ::stride, ::stride, None] * mask
        np.testing.assert_allclose(result[..., [out]], layers.pad(expected), atol=1e-4)


def test_max_pooling_agrees_with_scipy():
    maps, mask = abs(noise(2, 8, 12, 5)), noise(2, 4, 6, 1, seed=1) > -0.5
    expected = ndimage.maximum_filter(maps, (1, 3, 3, 1), mode="constant")[:, ::2, ::2] * mask
    np.testing.assert_array_equal(layers.max_pool(layers.pad(maps), layers.pad(mask)), layers.pad(expected))


@pytest.mark.parametrize("kind", ["U-Net", "ResNet"])
def test_gradients_agree_with_finite_differences(network):
    names = list(network.layers) if isinstance(network, UNet) else DECODER
    valid = np.ones((2, 32, 48), bool)
    valid[0, :6] = False
    images = noise(2, 32, 48, 6) * valid[..., None]
    error = noise(*network.forward(images, valid).shape, seed=1)
    gradients = iter(network.gradients(images, valid, lambda _: error, names))
    for name in names:
        for part in Layer._fields:
            gradient, layer, losses = next(gradients), network.layers[name], []
            for step in (1e-3, -1e-3):
                moved = layer._replace(
                    **{part: getattr(layer, part) + step * gradient / np.linalg.norm(gradient)}
                )
                outputs = type(network)({**network.layers, name: moved}).forward(images, valid)
                losses.append((outputs * error).sum(dtype=float))
            assert (losses[0] - losses[1]) / 2e-3 == pytest.approx(np.linalg.norm(gradient), rel=0.03)


def test_nodata_cells_act_exactly_as_the_space_beyond(network, kind):
    images, valid = noise(1, 32, 32, NETWORKS[kind][1]), np.ones((1, 32, 32), bool)
    padding = ((0, 0), (network.alignment, 0), (0, network.alignment))
    padded = network.forward(np.pad(images, (*padding, (0, 0))), np.pad(valid, padding))
    own = padded[:, network.alignment // network.stride :, : 32 // network.stride]
    np.testing.assert_array_equal(own, network.forward(images, valid))


def test_no_output_depends_on_cells_beyond_the_stated_reach(network, kind):
    images, valid, furthest = noise(1, 16, 352, NETWORKS[kind][1]), np.ones((1, 16, 352), bool), 0
    before = network.forward(images, valid)
    for col in range(160, 160 + network.alignment):
        after = network.forward(images + 1e4 * (np.arange(352) == col)[:, None].astype(np.float32), valid)
        changed = network.stride * np.flatnonzero((after != before).any(axis=(0, 1, 3)))
        furthest = max(furthest, abs(changed - col).max())
    assert 0.7 * network.reach < furthest <= network.reach


def test_a_row_of_a_product_is_the_same_to_the_bit_in_any_matrix():
    left, right = noise(50, 300), noise(300, 32, seed=1)
    np.testing.assert_array_equal(matmul(left[7:12], right), matmul(left, right)[7:12])


def test_a_network_learns_any_target():
    images, valid = noise(2, 16, 16, 1), np.ones((2, 16, 16), bool)
    target = layers.space_to_depth(images, 2).mean(axis=3, keepdims=True)
    network, steps = UNet.untrained(1, [0.0], np.random.default_rng(0)), 150
    names = list(network.layers)
    optimiser = Muon(network.parameters(names), steps)
    for _ in range(steps):
        optimiser.step(network.gradients(images, valid, lambda outputs: outputs - target, names))
    assert np.mean((network.forward(images, valid) - target) ** 2) < 0.05 * target.var()


@pytest.mark.parametrize("gain", [1, 1e5])
def test_any_weights_are_read_back_as_they_were_rounded(gain):
    network = UNet({name: Layer(gain * w, gain * b) for name, (w, b) in small_network().layers.items()})
    loaded, names = UNet.from_dict(as_saved(network.to_dict()), 6, 5), list(network.layers)
    assert all(map(np.array_equal, loaded.parameters(names), network.rounded(names).parameters(names)))
