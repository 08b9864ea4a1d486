import keras
import numpy as np
import pytest
import scipy.special
from sklearn.datasets import load_iris
from sklearn.tree import DecisionTreeRegressor

import keras_rs

X, Y = load_iris(return_X_y=True)


def stump(classes, shape):
    return DecisionTreeRegressor(max_depth=1, random_state=0)


def test_stumps_together_do_what_none_can_alone():
    ensemble = keras_rs.boost(stump, X, Y, 8, shrinkage=0.5)
    losses = [row["loss"] for row in ensemble.history]
    assert (
        ensemble.history[0]["accuracy"] <= 2 / 3 and np.mean(ensemble.predict(X).argmax(axis=1) == Y) > 0.94
    )
    assert losses == sorted(losses, reverse=True)
    np.testing.assert_allclose(ensemble.predict(X), scipy.special.softmax(ensemble.logits, axis=1))


def test_a_learner_is_fitted_to_the_residuals_and_rounds_can_go_on():
    first, whole = (
        keras_rs.boost(stump, X, Y, rounds, shrinkage=0.3, scale_residuals=False) for rounds in (1, 2)
    )
    expected = stump(3, 4).fit(X, np.eye(3)[Y] - first.predict(X)).predict(X)
    np.testing.assert_allclose(whole.learners[1].predict(X), expected, atol=1e-6)
    rest = keras_rs.boost(stump, X, Y, 1, shrinkage=0.3, scale_residuals=False, logits=first.logits)
    np.testing.assert_allclose(rest.logits, whole.logits)


def test_keras_learners_become_one_model():
    def dense(classes, shape):
        return keras.Sequential([keras.Input(shape), keras.layers.Dense(classes)], name="same")

    ensemble = keras_rs.boost(dense, X - X.mean(axis=0), Y[:, None], 2, epochs=2)
    np.testing.assert_allclose(ensemble.to_keras()(X), ensemble.predict(X), atol=1e-5)


def test_labels_that_do_not_fit_are_refused():
    with pytest.raises(keras_rs.KerasRSError, match="each of the 150 examples"):
        keras_rs.boost(stump, X, Y[:100])
