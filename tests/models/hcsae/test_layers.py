import keras
import numpy as np
import pytest
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from keras_rs import LBFGS, KerasRSError
from keras_rs.layers import ConvolutionalEncoder, SparseAutoEncoder, ZCAWhitening
from keras_rs.layers.statistics import CovariancePooling
from keras_rs.models.hcsae.levels import normalise_patches
from keras_rs.models.hcsae.network import hcsae
from keras_rs.training.gradient_descent import squared_error

PATCHES = np.random.default_rng(1).normal(size=(50, 6))


def autoencoder(**options):
    layer = SparseAutoEncoder(
        4, 0.1, sparsity_weight=3, weight_decay=0.02, seed=0, dtype="float64", **options
    )
    layer.build(PATCHES.shape)
    layer.set_weights([np.random.default_rng(1).normal(size=weight.shape) for weight in layer.weights])
    return layer


@pytest.mark.parametrize("chunk", [50, 16])
def test_the_cost_equals_its_definition(chunk):
    layer = autoencoder()
    kernel, bias, decoder_bias = layer.get_weights()
    hidden = expit(PATCHES @ kernel + bias)
    error, mean = hidden @ kernel.T + decoder_bias - PATCHES, hidden.mean(axis=0)
    divergence = 0.1 * np.log(0.1 / mean) + 0.9 * np.log(0.9 / (1 - mean))
    expected = (error**2).sum() / 2 / 50 + 0.02 / 2 * (kernel**2).sum() + 3 * divergence.sum()
    assert LBFGS(layer, squared_error, chunk).loss_and_gradient(PATCHES, PATCHES)[0] == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize("chunk", [50, 16])
@pytest.mark.parametrize("dropout", [{}, {"input_dropout": 0.2, "hidden_dropout": 0.5}])
def test_the_gradient_matches_finite_differences(chunk, dropout):
    layer = autoencoder(**dropout)
    optimizer, weights, differences = LBFGS(layer, squared_error, chunk), layer.get_weights(), []
    cost, gradient = optimizer.loss_and_gradient(PATCHES, PATCHES)
    for array in weights:
        for index in np.ndindex(array.shape):
            costs = []
            for step in (1e-3, -2e-3, 1e-3):
                array[index] += step
                layer.set_weights(weights)
                costs.append(optimizer.loss_and_gradient(PATCHES, PATCHES)[0])
            differences.append((costs[0] - costs[1]) / 2e-3)
    np.testing.assert_allclose(gradient, differences, atol=2e-3)
    plain = LBFGS(autoencoder(), squared_error, chunk).loss_and_gradient(PATCHES, PATCHES)[0]
    assert (cost != plain) == bool(dropout)


@pytest.mark.parametrize("shape", [(500, 8), (6, 20)])
def test_whitening_shrinks_each_eigenvalue_as_defined(shape, rng):
    vectors = (rng.normal(size=shape) @ rng.normal(size=(shape[1],) * 2) / 3 + 5).astype(np.float32)
    layer = ZCAWhitening(0.1)
    layer.adapt(vectors)
    values, basis = np.linalg.eigh(np.cov(vectors.T, bias=True))
    np.testing.assert_allclose(
        np.linalg.eigvalsh(np.cov(layer(vectors).numpy().T, bias=True)), values / (values + 0.1), atol=1e-4
    )
    np.testing.assert_allclose(layer.matrix, basis / np.sqrt(values + 0.1) @ basis.T, atol=1e-4)


@pytest.mark.parametrize("contrast", [False, True])
def test_the_folded_convolution_equals_encoding_each_patch(contrast, rng):
    images = rng.random((2, 9, 11, 3), np.float32)
    patches = sliding_window_view(images, (3, 3, 3), axis=(1, 2, 3))[:, ::2, ::2].reshape(-1, 27)
    patches = patches - patches.mean(axis=1, keepdims=True)
    if contrast:
        patches /= np.sqrt(patches.var(axis=1, keepdims=True) + 0.01)
    whitening, coder, encoder = (
        ZCAWhitening(),
        SparseAutoEncoder(5, 0.3, seed=0),
        ConvolutionalEncoder(5, 3, 2, contrast),
    )
    whitening.adapt(patches)
    coder.build(patches.shape)
    encoder.build(images.shape)
    encoder.fold(whitening, coder, 0.01)
    np.testing.assert_allclose(
        encoder(images).numpy().reshape(-1, 5), coder.encode(whitening(patches)), atol=1e-5
    )


def test_mean_activation_approaches_the_sparsity():
    layer = autoencoder()
    layer.sparsity_weight = 30
    assert np.abs(layer.encode(PATCHES).numpy().mean(axis=0) - 0.1).max() > 0.2
    LBFGS(layer, squared_error, 16).fit(PATCHES, PATCHES, 60)
    np.testing.assert_allclose(layer.encode(PATCHES).numpy().mean(axis=0), 0.1, atol=0.02)


def test_impossible_settings_are_refused():
    with pytest.raises(KerasRSError, match="above 0 and below 1"):
        SparseAutoEncoder(4, sparsity=1)
    with pytest.raises(KerasRSError, match="larger than its input"):
        ConvolutionalEncoder(4, 10).build((None, 8, 8, 3))


@pytest.mark.parametrize("contrast", [False, True])
def test_patches_are_normalised_and_clipped_at_three_deviations(contrast, rng):
    patches = rng.standard_t(3, (200, 27)) * rng.uniform(0.1, 2, (200, 1)) + rng.normal(size=(200, 1))
    expected, variances = patches - patches.mean(axis=1, keepdims=True), patches.var(axis=1, keepdims=True)
    floor = normalise_patches(patches, contrast)
    expected /= np.sqrt(variances + floor) if contrast else 1
    assert floor == pytest.approx(0.02 * variances.mean())
    np.testing.assert_allclose(patches, expected.clip(-3 * expected.std(), 3 * expected.std()))


@pytest.mark.parametrize("pooling", ["max", "mean"])
def test_a_level_pools_its_sigmoid_codes(pooling, rng):
    model = hcsae(
        2,
        (6, 6, 3),
        levels=1,
        units=[5],
        patch_sizes=[3],
        grids=[2],
        pooling=pooling,
        include_preprocessing=False,
        seed=0,
    )
    images = rng.random((2, 6, 6, 3), np.float32)
    kernel, bias, _ = model.get_layer("encoder_1").get_weights()
    patches = sliding_window_view(images, (3, 3, 3), axis=(1, 2, 3)).reshape(-1, 27)
    codes = expit(patches @ kernel.reshape(27, 5) + bias).reshape(2, 2, 2, 2, 2, 5)
    expected = codes.max(axis=(2, 4)) if pooling == "max" else np.sqrt(codes.mean(axis=(2, 4)))
    level = keras.Model(model.input, model.get_layer("level_1").output)
    np.testing.assert_allclose(level(images), expected, atol=1e-5)


def test_covariance_pooling_gives_each_groups_matrix_root(rng):
    maps = (rng.normal(size=(2, 6, 7, 7)) @ (np.eye(7) + rng.normal(0, 0.1, (7, 7))) + 3).astype(np.float32)
    found = CovariancePooling(3)(maps).numpy()
    for scene, row in zip(maps.reshape(2, 42, 7), found, strict=True):
        roots = [scipy.linalg.sqrtm(np.cov(scene[:, at : at + 3].T, bias=True)) for at in (0, 3)]
        expected = np.concatenate([root[np.triu_indices(3)] for root in roots])
        np.testing.assert_allclose(row * np.abs(row), expected, atol=2e-3)
    assert not CovariancePooling(3)(np.ones_like(maps)).numpy().any()
