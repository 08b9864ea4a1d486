import numpy as np
import pytest

from keras_rs.benchmarking import baselines as methods
from keras_rs.benchmarking import descriptors
from keras_rs.benchmarking.baseline_names import BASELINES
from keras_rs.benchmarking.baselines import Baseline, baseline_settings
from keras_rs.benchmarking.descriptors import Codebook, FisherKernel
from tests.support import scene_set


@pytest.mark.parametrize("name", BASELINES)
def test_each_baseline_learns(name):
    test = scene_set(6, seed=1, shape=(48, 40))
    # A Fisher vector says nothing once each class has Gaussians of its own.
    settings = baseline_settings(name).updated({"words": 1 if name == "ifk" else 12, "topics": 6})
    baseline = Baseline(name, settings, scene_set(shape=(48, 40)), seed=0)
    assert np.mean(baseline.predict(test)["predicted"] == np.array(test.class_names)[test.labels]) >= 0.8


def test_window_histograms_match_counting(rng):
    image = rng.integers(256, size=(35, 41, 2), dtype=np.uint8)
    expected = [np.histogram(image[8:24, 16:32, band], 32, (0, 256))[0] for band in (0, 1)]
    np.testing.assert_array_equal(descriptors.color_histogram(image)[1, 2], np.concatenate(expected))
    # On a ramp, the five neighbours that are not to the left are at least as bright.
    ramp = np.tile(np.arange(32, dtype=np.uint8), (32, 1))[..., None]
    assert descriptors.lbp(ramp)[1, 1, 0b00111110] == 256


def test_the_spectral_descriptor_is_each_windows_mean_and_deviation(rng):
    image = rng.integers(256, size=(35, 41, 2), dtype=np.uint8)
    found, window = descriptors.spectral(image), image[4:12, 8:16]
    assert found.shape == (7, 9, 4)
    np.testing.assert_allclose(found[1, 2], [*window.mean(axis=(0, 1)), *window.std(axis=(0, 1))], rtol=1e-4)


def test_the_intersection_kernel_sums_the_smaller_entries(rng):
    first, second = rng.random((4, 9)), rng.random((3, 9))
    np.testing.assert_allclose(
        methods.intersection_kernel(first, second), np.minimum(first[:, None], second).sum(-1)
    )
    np.testing.assert_allclose(methods.intersection_kernel(first), np.minimum(first[:, None], first).sum(-1))


@pytest.mark.parametrize("kernel", ["linear", "intersection"])
def test_cross_validation_finds_the_cost_that_a_faint_difference_needs(rng, kernel):
    labels = np.arange(90) % 5 == 0
    features = np.column_stack([1 + 0.12 * labels, np.ones(90)]) + rng.normal(0, 0.003, (90, 2))
    fixed, chosen = (methods.SupportVectorMachine(features, labels, kernel, cost, 0) for cost in (1, None))
    assert np.mean(fixed.predict(features) == labels) < 0.9
    assert np.mean(chosen.predict(features) == labels) == 1


def test_codings_match_their_definitions(rng):
    sample, grid = rng.random((300, 4), np.float32), rng.random((4, 6, 4), np.float32)
    book, flat = Codebook(sample, 7, 0), grid.reshape(-1, 4)
    nearest = np.linalg.norm(flat[:, None] - book.words, axis=-1).argmin(axis=1)
    np.testing.assert_array_equal(
        book.pyramid(grid).reshape(5, 7)[1:].sum(axis=0), np.bincount(nearest, minlength=7)
    )
    offsets = [(flat[nearest == word] - book.words[word]).sum(axis=0) for word in range(7)]
    np.testing.assert_allclose(book.vlad(grid), np.ravel(offsets), atol=1e-5)
    # At the mixture's own optimum, the gradient over its sample vanishes.
    fisher = FisherKernel(sample, 2, 0)
    assert np.abs(fisher.encode(sample[None])).max() < 0.05 < np.abs(fisher.encode(sample[None] / 2)).max()


def test_llc_finds_the_weights_that_mixed_the_words(rng):
    # In more dimensions than there are neighbours, a mixture of words has one set of weights.
    book = Codebook(rng.random((300, 32), np.float32), 7, 0)
    mixtures = np.array([[0.7, 0.3, 0, 0, 0, 0, 0], [0, 0.4, 0, 0, 0.6, 0, 0]])
    np.testing.assert_allclose(book.llc((mixtures @ book.words)[None]), mixtures.max(axis=0), atol=0.01)
    np.testing.assert_allclose(book.llc(book.words[None, 2:3]), np.eye(7)[2], atol=0.05)
