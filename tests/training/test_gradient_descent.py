import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_rs
from keras_rs import KerasRSError
from keras_rs.models.registry import MODELS
from keras_rs.training import gradient_descent
from keras_rs.training.optimizers import Optimizer
from tests.support import arrays, same_weights, scene_set, train_tiny


@pytest.mark.parametrize("kind", ["adam", "sgd"])
def test_optimisers_match_those_of_keras(kind):
    random = np.random.default_rng(0)
    start = random.normal(size=(3, 4)).astype(np.float32)
    ours, theirs = keras.Variable(start), keras.Variable(start)
    optimizer = Optimizer(kind, [ours], [0.5], weight_decay=0.1)
    reference = (
        keras.optimizers.AdamW(0.01, weight_decay=0.1) if kind == "adam" else keras.optimizers.SGD(0.01, 0.9)
    )
    for count in range(1, 6):
        gradient = tf.constant(random.normal(size=(3, 4)), tf.float32)
        optimizer.apply([gradient], tf.constant(0.02), tf.constant(count, tf.float32))
        reference.apply([gradient if kind == "adam" else gradient + 0.1 * theirs], [theirs])
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize("shape", [(3, 3, 8, 4), (3, 3, 1, 40)])
def test_muon_steps_about_equally_far_in_each_direction_of_its_momentum(shape, rng):
    kernel = keras.Variable(np.zeros(shape, np.float32))
    optimizer = Optimizer("muon", [kernel], [0.5], weight_decay=0.1)
    first, second = (rng.normal(size=shape) * np.geomspace(1, 0.1, shape[-1]) for _ in range(2))
    for count, gradient in enumerate((first, second), 1):
        before = kernel.numpy()
        optimizer.apply([tf.constant(gradient, tf.float32)], tf.constant(0.2), tf.constant(float(count)))
    step = ((before - kernel.numpy()) / 0.1 - 0.1 * before).reshape(-1, shape[-1])
    left, _, right = np.linalg.svd((0.81 * first + 1.9 * second).reshape(step.shape), full_matrices=False)
    lengths = left.T @ step @ right.T / (0.2 * np.sqrt(max(step.shape)))
    np.testing.assert_allclose(lengths, np.diag(lengths.diagonal()), atol=1e-4)
    assert 0.65 < lengths.diagonal().min() < lengths.diagonal().max() < 1.25


def test_muon_leaves_other_weights_to_adam_and_a_kernel_without_a_gradient_in_place(rng):
    shapes = [(4,), (3, 4), (1, 1, 3, 4), (3, 3, 3, 4)]
    starts = [rng.normal(size=shape).astype(np.float32) for shape in shapes]
    gradients = [*map(tf.constant, starts[:-1]), tf.zeros(shapes[-1])]
    adam, muon = ([keras.Variable(start) for start in starts] for _ in range(2))
    for kind, variables in (("adam", adam), ("muon", muon)):
        Optimizer(kind, variables, [1.0] * 4, 0.0).apply(gradients, tf.constant(0.1), tf.constant(1.0))
    for ours, expected in zip(muon, [*adam[:-1], starts[-1]], strict=True):
        np.testing.assert_array_equal(ours, expected)


def test_the_rate_is_halved_when_the_loss_stalls():
    assert [gradient_descent.plateau_factor([3, 2, 2.5, 2.1, 1, 1, 1][:count]) for count in range(3, 8)] == [
        1,
        0.5,
        0.5,
        0.5,
        0.25,
    ]


def test_the_cosine_schedule_warms_up_and_falls_to_zero():
    recipe = MODELS["lpcnn"].recipe("fast", {"learning_rate": 0.2})
    expected = [0.04, 0.08, 0.12, 0.16, 0.2, *(0.1 * (1 + np.cos(np.pi * np.arange(95) / 95)))]
    schedule = gradient_descent.rate_schedule
    np.testing.assert_allclose(list(map(schedule(recipe, 100), range(100))), expected, atol=1e-7)
    assert schedule(recipe, 1)(0) == pytest.approx(0.2)
    assert schedule(recipe.updated({"schedule": "constant"}), 3)(2) == 0.2


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_mixed_precision_learns_and_leaves_a_float32_model(precision, model):
    mixed = train_tiny("lpcnn", scene_set(), precision=precision)
    assert keras_rs.evaluate(mixed, scene_set(seed=1)).overall_accuracy >= 0.9
    assert not same_weights(mixed, model)
    assert {layer.compute_dtype for layer in mixed.network.layers} == {"float32"}
    assert keras.config.dtype_policy().name == "float32"


@pytest.mark.parametrize("name", ["lpcnn", "gbrcn", "dinov2"])
@pytest.mark.slow
def test_balanced_weights_remove_the_prior(name):
    # Scenes that show nothing of their class leave only the classes' shares to learn.
    images = arrays(40)[0][:40] * 0 + 100
    scenes = keras_rs.load_scenes(images, ["common"] * 35 + ["rare"] * 5)
    settings = (
        {"batch_size": 40, "batch_norm": False, "epochs": 40, "learning_rate": 0.05}
        if name != "dinov2"
        else {}
    )
    plain, balanced = (
        train_tiny(name, scenes, class_weights=kind, **settings)(images[:1]).numpy()[0, 1]
        for kind in ("none", "balanced")
    )
    assert plain < 0.4
    assert balanced == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"epoch": 3}, "no setting 'epoch'.*epochs"),
        ({"epochs": "2.5"}, "epochs must be a whole number"),
        ({"epochs": 0}, "at least 1"),
        ({"learning_rate": "nan"}, "must be a number"),
        ({"flips": "maybe"}, "true or false"),
        ({"patch_ratio": "0.9,0.3"}, "at least 0.5"),
        ({"optimizer": "rms"}, "one of adam, sgd"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(KerasRSError, match=cause):
        MODELS["lpcnn"].recipe("fast", settings)


def test_settings_may_be_text():
    recipe = MODELS["lpcnn"].recipe(
        "paper", {"epochs": "3", "patch_ratio": "[0.6, 0.8]", "flips": "Yes", "depth": "none"}
    )
    assert (recipe.epochs, recipe.patch_ratio, recipe.flips, recipe.depth) == (3, (0.6, 0.8), True, None)
