"""L-BFGS on ordinary Keras models, against SciPy and scikit-learn."""

import keras
import numpy as np
import pytest
import scipy.optimize
from keras import layers
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from keras_rs import LBFGS, KerasRSError
from keras_rs.layers import SparseAutoEncoder


@pytest.fixture
def data(rng):
    x = rng.normal(size=(60, 4)).astype(np.float32)
    return x, (x @ [[2], [-1], [0.5], [-3]] + rng.normal(size=(60, 1))).astype(np.float32)


def linear(**options):
    return keras.Sequential([keras.Input((4,)), layers.Dense(1, **options)])


@pytest.mark.parametrize("chunk_size", [7, 60])
def test_a_summed_loss_is_ridge_regression_in_any_chunks(data, chunk_size):
    model = linear(kernel_regularizer=keras.regularizers.L2(20.0))
    LBFGS(model, keras.losses.MeanSquaredError("sum"), chunk_size).fit(*data)
    np.testing.assert_allclose(
        model.get_weights()[0].ravel(), Ridge(20.0).fit(*data).coef_.ravel(), atol=2e-3
    )


@pytest.mark.parametrize("reduction", ["sum", "mean", "mean_with_sample_weight", "sum_over_batch_size"])
def test_the_cost_is_that_of_keras_for_every_reduction(data, rng, reduction):
    model, loss, weights = linear(), keras.losses.Huber(reduction=reduction), rng.random(60, np.float32)
    cost = LBFGS(model, loss, 7).loss_and_gradient(*data, weights)[0]
    assert cost == pytest.approx(float(loss(data[1], model(data[0]), weights)), rel=1e-5)


def test_batch_normalisation_answers_afterwards_as_it_did_while_fitting(data):
    x, y = 5 * data[0] + 40, (data[1] > 0).astype(np.float32)
    model = keras.Sequential([keras.Input((4,)), layers.BatchNormalization(), layers.Dense(1, "sigmoid")])
    with pytest.raises(KerasRSError, match=r"batch normalisation.*chunk_size=60"):
        LBFGS(model, "binary_crossentropy", 16).fit(x, y)
    LBFGS(model, "binary_crossentropy").fit(x, y)
    expected = LogisticRegression(C=np.inf, tol=1e-9, max_iter=1000).fit(data[0], y.ravel())
    np.testing.assert_allclose(model(x)[:, 0], expected.predict_proba(data[0])[:, 1], atol=0.02)
    assert model.layers[0].momentum == 0.99


def test_non_negative_weights_are_scipys_and_other_constraints_are_refused(data):
    model = linear(use_bias=False, kernel_constraint="non_neg")
    LBFGS(model, "mse").fit(*data)
    np.testing.assert_allclose(
        model.get_weights()[0][:, 0], scipy.optimize.nnls(data[0], data[1][:, 0])[0], atol=2e-3
    )
    with pytest.raises(KerasRSError, match="MaxNorm"):
        LBFGS(linear(kernel_constraint="max_norm"), "mse").fit(*data)


class Late(keras.Layer):
    def __init__(self, make):
        super().__init__()
        self.make = make

    def build(self, shape):
        self.inner = self.make()

    def call(self, x, training=False):
        return self.inner(x)


@pytest.mark.parametrize(
    "make",
    [
        lambda: SparseAutoEncoder(3, 0.05, 3.0, 0.01, 0.0, 0.0),
        lambda: layers.Dense(4, activity_regularizer="l2"),
    ],
)
def test_penalties_of_layers_made_in_build_do_not_depend_on_the_chunks(data, make):
    layer = Late(make)
    chunked, whole = (LBFGS(layer, "mse", size).loss_and_gradient(data[0], data[0]) for size in (7, 60))
    assert chunked[0] == pytest.approx(whole[0], rel=1e-5)
    np.testing.assert_allclose(chunked[1], whole[1], atol=1e-5)


def test_an_added_sum_over_the_batch_is_refused(data):
    class Summing(layers.Dense):
        def call(self, x):
            self.add_loss(keras.ops.sum(super().call(x) ** 2))
            return super().call(x)

    with pytest.raises(KerasRSError, match="not a mean over its examples"):
        LBFGS(Summing(1), "mse", 7).fit(*data)


@pytest.mark.parametrize("pack", [list, lambda parts: dict(zip("ab", parts, strict=True))])
def test_several_inputs_and_a_silent_callback(data, pack):
    inputs = [keras.Input((2,), name=name) for name in "ab"]
    model = keras.Model(pack(inputs), layers.Dense(1)(layers.concatenate(inputs)))
    history = LBFGS(model, "mse", 16).fit(pack(np.hsplit(data[0], 2)), data[1], callback=lambda: None)
    assert set(history[0]) == {"step", "loss"}
    np.testing.assert_allclose(model.get_weights()[0].T, LinearRegression().fit(*data).coef_, atol=2e-3)
