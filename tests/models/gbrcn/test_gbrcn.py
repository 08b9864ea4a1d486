import itertools
from dataclasses import replace

import keras
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import tensorflow as tf
from scipy.special import log_softmax, softmax

import keras_rs
from keras_rs import KerasRSError, SceneClassifier
from keras_rs.layers import FilterBank
from keras_rs.models.gbrcn.layers import AveragedSoftmax, LocalResponseNormalization
from keras_rs.models.gbrcn.network import cnet, gbrcn, learners_of
from keras_rs.models.gbrcn.recipes import RECIPES
from keras_rs.models.gbrcn.trainer import JobRounds
from keras_rs.models.registry import MODELS
from keras_rs.models.variants import build_for_training
from keras_rs.runs.plan import plan_job
from keras_rs.runs.request import Request
from keras_rs.training.boosting import fit_multipliers, residuals
from keras_rs.training.inputs import z_score_normalisation
from tests.support import arrays, cli, scene_set, train_tiny

TARGETS, LOGITS = np.eye(4)[np.arange(60) % 4], np.random.default_rng(1).normal(size=(60, 4))


def tiny_job(scenes, validation=None, **settings):
    settings = {**MODELS["gbrcn"].tiny, "precision": "float32"} | settings
    return plan_job(Request.of("gbrcn", "fast", settings), scenes, validation)


def loss(logits):
    return -(TARGETS * log_softmax(logits, axis=1)).sum()


def test_the_residual_is_the_negative_gradient():
    gradient = scipy.optimize.approx_fprime(LOGITS.ravel(), lambda flat: loss(flat.reshape(60, 4)), 1e-6)
    np.testing.assert_allclose(residuals(TARGETS, LOGITS), -gradient.reshape(60, 4), atol=1e-5)


def test_multipliers_match_another_optimiser_and_stay_bounded(rng):
    outputs = TARGETS * [1, 2, 1, -1] + rng.normal(size=(60, 4))
    expected = scipy.optimize.minimize(
        lambda rho: loss(LOGITS + rho * outputs) / 60 + 0.01 * np.mean(rho**2) / 2,
        np.ones(4),
        method="Powell",
        bounds=[(0, 50)] * 4,
        tol=1e-10,
    ).x
    np.testing.assert_allclose(
        fit_multipliers(TARGETS, LOGITS, outputs, np.ones(60), 0.01), expected, atol=1e-3
    )
    separable = fit_multipliers(TARGETS, 0 * LOGITS, TARGETS, np.ones(60), RECIPES["fast"].multiplier_penalty)
    assert ((separable > 1) & (separable < 10)).all()


def test_rounds_share_filters_lower_the_loss_and_leave_the_past_alone(rng):
    job = tiny_job(scene_set(), learners=4, epochs=3)
    ensemble, probe = build_for_training(job, gbrcn, (None, None, 3)), rng.normal(size=(2, 32, 32, 3))
    rounds = JobRounds(job, ensemble, z_score_normalisation(job.imagery, (32, 32)))
    bank, learners, lent, outputs = rounds.bank, learners_of(rounds.ensemble), [], []
    lend, banks = bank.lend, [[weights.copy() for weights in bank.weights]]
    bank.lend = lambda learner, drawn: lend(learner, drawn) or lent.append((drawn, learner.get_weights()[0]))

    def after_round(done, arrays):
        banks.append([weights.copy() for weights in bank.weights])
        outputs.append(learners[done - 1](probe).numpy())

    job.save = after_round
    rounds.run()
    for ((first, second), _), before, after in zip(lent, banks[:-1], banks[1:], strict=True):
        kernels = [
            (old != new).any(axis=(0, 1)) for old, new in zip(before, after, strict=True) if old.ndim == 4
        ]
        assert np.flatnonzero(kernels[0].any(axis=0)).tolist() == first.tolist()
        assert kernels[1].sum() == kernels[1][np.ix_(first, second)].sum() > 0
    for learner, output in zip(learners, outputs, strict=True):
        np.testing.assert_array_equal(learner(probe), output)
    shared, in_first, in_second = np.intersect1d(lent[0][0][0], lent[1][0][0], return_indices=True)
    assert len(shared) > 0
    np.testing.assert_array_equal(learners[0].get_weights()[0][..., in_first], lent[1][1][..., in_second])
    assert (np.diff([np.log(3), *(row["loss"] for row in job.checkpoint.history)]) <= 0).all()
    assert rounds.loop.step.experimental_get_tracing_count() == 1


def small_ensemble(loss="sparse_categorical_crossentropy", **arguments):
    network = gbrcn(3, learners=2, learner="a", width=0.1, seed=0, **arguments)
    network.compile(keras.optimizers.Adam(3e-3), loss, metrics=["accuracy"])
    return network


def test_fit_boosts_one_learner_after_another_and_the_model_is_saved_whole(tmp_path):
    network, (images, _), test = small_ensemble(), arrays(3, seed=1), scene_set(3, seed=1)
    seen = []
    watch = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda _, logs: seen.append([x.get_weights()[-2] for x in learners_of(network)])
    )
    batches = scene_set().to_dataset(6, patch_ratio=0.8)
    history = network.fit(batches, epochs=3, callbacks=[watch], shuffle=False, verbose=0).history
    assert history["round"] == [1, 1, 1, 2, 2, 2] and len(history["accuracy"]) == 6
    moved = [
        [not np.array_equal(a, b) for a, b in zip(*pair, strict=True)] for pair in itertools.pairwise(seen)
    ]
    assert moved == [[True, False]] * 2 + [[False, True]] * 3
    assert (network(images).numpy().argmax(axis=1) == test.labels).mean() > 0.85
    network.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_array_equal(loaded(images), network(images))
    assert (type(loaded), loaded.bank_sizes) == (type(network), network.bank_sizes)


@pytest.mark.slow
def test_a_learner_fits_the_negative_gradient_of_the_compiled_loss():
    """Under the squared error of logits, the first residuals are proportional to the targets themselves."""
    images, wanted = arrays(4)[0], np.tile(np.float32([3, -1.5, 0]), (12, 1))
    network = small_ensemble(keras.losses.MeanSquaredError(), classifier_activation=None)
    network.fit(images, wanted, batch_size=2, epochs=12, validation_split=0.1, verbose=0)
    np.testing.assert_allclose(np.mean(learners_of(network)[0](images), axis=0), 2 / 3 * wanted[0], atol=0.3)


@pytest.mark.slow
def test_fit_trains_the_learners_of_an_average_on_the_labels():
    network = small_ensemble(combine="average")
    network.fit(scene_set().to_dataset(6), epochs=10, shuffle=False, verbose=0)
    for learner in learners_of(network):
        assert (learner(arrays(3, seed=1)[0]).numpy().argmax(axis=1) == scene_set(3).labels).mean() > 0.85


@pytest.mark.slow
def test_the_saved_logits_are_the_shrunk_weighted_sum_and_can_be_cut(tmp_path):
    scenes = scene_set()
    keras_rs.train_run(
        "gbrcn",
        scenes,
        tmp_path,
        train_ratio=1,
        **{**MODELS["gbrcn"].tiny, "views": 1, "precision": "float32"},
    )
    model, images = keras_rs.load_model(tmp_path), arrays(2, seed=1)[0]
    multipliers = model.network.get_layer("logits").get_weights()[0]
    terms = [
        rho * learner(model.preparation(images)).numpy() / 3
        for rho, learner in zip(multipliers, learners_of(model.network), strict=True)
    ]
    np.testing.assert_allclose(
        model(images), softmax(sum(terms) / model.metadata.temperature, axis=1), atol=1e-5
    )
    assert cli("cut", tmp_path, tmp_path / "first.keras", "--learners", 1).exit_code == 0
    np.testing.assert_allclose(
        keras_rs.load_model(tmp_path / "first.keras")(images), softmax(terms[0], axis=1), atol=1e-5
    )
    uncalibrated = SceneClassifier(model.preparation, model.network, replace(model.metadata, temperature=1.0))
    losses = [
        keras_rs.evaluate(keras_rs.cut_ensemble(uncalibrated, count), scenes, include_seen=True).loss
        for count in (1, 2)
    ]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "history.csv")["loss"], losses, atol=2e-3)
    with pytest.raises(KerasRSError, match="has 2 learners"):
        keras_rs.cut_ensemble(model, 3)


@pytest.mark.parametrize(("combine", "learners"), [("gbcn", 2), ("average", 2), ("average", 1)])
@pytest.mark.slow
def test_the_other_combinations_learn(combine, learners):
    model = train_tiny("gbrcn", scene_set(), combine=combine, learners=learners)
    assert keras_rs.evaluate(model, scene_set(seed=1)).overall_accuracy >= 0.9


@pytest.mark.parametrize(
    ("name", "filters"),
    {"a": [96, 128], "b": [96, 128, 128], "c": [128, 192, 192], "d": [128, 192, 192, 192]}.items(),
)
def test_learners_are_the_papers(name, filters):
    learner = cnet(21, learner=name)
    assert [layer.filters for layer in learner.layers if hasattr(layer, "filters")] == filters
    assert learner.get_layer("hidden").units == 420


@pytest.mark.slow
def test_the_paper_recipe_runs_with_the_published_settings():
    paper = RECIPES["paper"]
    assert (paper.epochs, paper.batch_size, paper.learning_rate, paper.weight_decay) == (500, 64, 0.01, 5e-4)
    model = keras_rs.train("gbrcn", scene_set(1), "paper", epochs=1, batch_size=2, width=0.05)
    assert (len(learners_of(model.network)), model.preparation.output_size) == (12, (128, 128, 3))
    assert model.network.get_layer("logits").shrinkage == 1 / 13


def test_faults_stop_with_the_cause():
    with pytest.raises(KerasRSError, match="smaller than a learner's layers"):
        FilterBank(cnet(3, learner="a"), (128, 100))
    with pytest.raises(KerasRSError, match=r"Learner 1/2 diverged.*learning_rate"):
        train_tiny("gbrcn", scene_set(4), optimizer="sgd", learning_rate=1e6)


def test_local_response_normalisation_equals_tensorflows(rng):
    maps = rng.normal(0, 100, (2, 3, 3, 9)).astype(np.float32)
    expected = tf.nn.local_response_normalization(maps, 2, 2, 1e-4, 0.75)
    np.testing.assert_allclose(LocalResponseNormalization()(maps), expected, rtol=1e-4)


def test_averaging_takes_the_mean_of_probabilities_not_of_logits():
    outputs = [3 * LOGITS, TARGETS]
    expected = np.mean([softmax(output, axis=1) for output in outputs], axis=0)
    np.testing.assert_allclose(softmax(AveragedSoftmax()(outputs), axis=1), expected, atol=1e-6)


def test_validation_scenes_are_scored_by_the_whole_ensemble():
    validation = scene_set(2, seed=1)
    job = tiny_job(scene_set(4), validation, epochs=2, views=1)
    fitted = job.trainer(job)
    logits = fitted.network(fitted.preparation(arrays(2, seed=1)[0]))
    expected = -(validation.targets * log_softmax(logits, axis=1)).sum(axis=1).mean()
    assert job.checkpoint.history[-1]["val_loss"] == pytest.approx(expected, abs=2e-3)


def test_the_best_recipe_has_room_for_its_four_pools_on_the_smallest_scenes():
    model = keras_rs.train("gbrcn", scene_set(1, shape=(32, 32)), "best", learners=1, epochs=1, width=0.1)
    assert sum(layer.name.startswith("pool_") for layer in learners_of(model.network)[0].layers) == 4
    np.testing.assert_allclose(np.sum(model(arrays(1)[0]), axis=1), 1, atol=1e-5)


@pytest.mark.parametrize(
    ("side", "padding", "pools"), [(32, "valid", 1), (64, "valid", 2), (128, "valid", 3), (32, "same", 4)]
)
@pytest.mark.slow
def test_automatic_pools_are_as_many_as_fit(side, padding, pools):
    scenes = scene_set(1, shape=(side, side))
    model = keras_rs.train("gbrcn", scenes, padding=padding, learners=1, epochs=1, width=0.1)
    assert sum(layer.name.startswith("pool_") for layer in learners_of(model.network)[0].layers) == pools


def test_several_labels_are_refused_by_name():
    images, labels = arrays(2)
    with pytest.raises(KerasRSError, match="gbrcn takes one label"):
        train_tiny("gbrcn", keras_rs.load_scenes(images, [f"{x}|land" for x in labels], multi_label=True))
