import tracemalloc

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression, Ridge

import keras_rs
from keras_rs.classifier import cache
from keras_rs.classifier.runner import reused_work
from keras_rs.models.registry import MODELS
from keras_rs.runs.plan import plan_job
from keras_rs.runs.request import Request
from keras_rs.training.calibration import probabilities
from keras_rs.training.linear_head import fit_linear_head
from keras_rs.training.linear_probe import _table
from keras_rs.training.ridge import held_out_scores
from tests.support import arrays, scene_set, train_tiny

TARGETS = np.eye(3, dtype=np.float32)[np.arange(90) % 3]


def test_held_out_scores_equal_those_of_fitting_again_without_the_group(rng):
    features, weights = rng.normal(size=(12, 20)), rng.uniform(0.5, 2, 12)
    groups, with_bias = np.array([0, 1, 1, 2, 3, 3, 3, 4, 5, 6, 7, 1]), np.c_[features, np.ones(12)]
    (found,) = held_out_scores(features @ features.T, TARGETS[:12], weights, groups, [0.7])
    for group in range(8):
        kept = groups != group
        ridge = Ridge(0.7, fit_intercept=False).fit(with_bias[kept], TARGETS[:12][kept], weights[kept])
        np.testing.assert_allclose(found[~kept], ridge.predict(with_bias[~kept]), atol=1e-8)


def test_the_first_features_are_kept_only_if_they_help(rng):
    signal, noise = TARGETS + rng.normal(0, 0.3, (90, 3)), rng.normal(size=(90, 200))
    assert fit_linear_head(np.c_[signal, noise[:, :3]], TARGETS, kind="ridge", skippable=3).kernel[:3].all()
    kernel = fit_linear_head(np.c_[noise, signal], TARGETS, kind="ridge", skippable=200).kernel
    assert not kernel[:200].any()
    assert (np.diag(kernel[200:]) > 0).all()


@pytest.mark.parametrize("width", [5, 200])
def test_the_ridge_head_is_scikit_learns(rng, width):
    features, weights = (
        np.c_[TARGETS, np.zeros((90, width))] + rng.normal(5, 0.3, (90, width + 3)),
        rng.uniform(0.5, 1.5, 90),
    )
    head = fit_linear_head(features, TARGETS, weights, kind="ridge")
    scaled = (features - features.mean(0)) / features.std(0)
    expected = Ridge(90 * head.decay).fit(scaled, TARGETS, weights).predict(scaled)
    for found, column in zip(head.logits(features).T, expected.T, strict=True):
        assert np.corrcoef(found, column)[0, 1] > 1 - 1e-6


def test_a_class_with_a_weight_of_zero_leaves_the_others_confident(rng):
    features, weights = TARGETS + rng.normal(0, 0.2, (90, 3)), 1.5 - 1.5 * TARGETS[:, 2]
    head = fit_linear_head(features, TARGETS, weights, kind="ridge")
    assert np.isfinite(head.history[-1]["loss"])
    right = (softmax(head.logits(features), axis=1) * TARGETS).sum(axis=1)
    assert right[weights > 0].mean() > 0.9


def test_a_large_set_is_fitted_in_parts_from_a_file(rng, monkeypatch):
    monkeypatch.setattr("keras_rs.training.linear_head._PART_VALUES", 2**15)
    monkeypatch.setattr("keras_rs.training.linear_head._MOST_HELD_OUT", 100)
    monkeypatch.setattr("keras_rs.training.linear_probe._MOST_BYTES", 0)
    labels = np.arange(12_000) // 4000
    features = _table(iter(np.eye(300)[labels] + rng.normal(0, 0.3, (12_000, 300))), 12_000, 300)
    weights = rng.uniform(0.5, 1.5, 12_000)
    whole = fit_linear_head(features, np.eye(3)[labels], weights, kind="ridge")
    monkeypatch.setattr("keras_rs.training.linear_head._MOST_VALUES", 0)
    tracemalloc.start()
    head = fit_linear_head(features, np.eye(3)[labels], weights, kind="ridge")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < features.nbytes / 3
    found, expected = (each.logits(features).ravel() for each in (head, whole))
    assert np.corrcoef(found, expected)[0, 1] > 0.995  # They standardise by a sample, and by all rows.


@pytest.mark.parametrize("multi_label", [False, True])
def test_with_two_choices_the_logistic_regression_has_no_slope_left(rng, multi_label):
    features = rng.normal(size=(60, 4))
    features = (features - features.mean(0)) / features.std(0)
    targets = (features[:, :2] > 0.5) * 1.0 if multi_label else np.eye(2)[(features[:, 0] > 0.5) * 1]
    head = fit_linear_head(features, targets, decay=0.02, multi_label=multi_label)
    errors = probabilities(head.logits(features), multi_label) - targets
    np.testing.assert_allclose(features.T @ errors / 60 + 0.02 * head.kernel, 0, atol=1e-3)
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=1e-3)


def test_a_soft_target_counts_as_its_classes_with_their_shares_as_weights(rng):
    features, targets = rng.normal(3, 2, (60, 4)), rng.dirichlet(np.ones(3), 60)
    head = fit_linear_head(features, targets, decay=0.02)
    scaled = (features - features.mean(0)) / features.std(0)
    expected = LogisticRegression(C=1 / (0.02 * 60), tol=1e-8)
    expected.fit(scaled.repeat(3, axis=0), np.arange(180) % 3, targets.ravel())
    np.testing.assert_allclose(softmax(head.logits(features), 1), expected.predict_proba(scaled), atol=1e-3)


def test_cross_validation_holds_back_on_noise_and_trusts_a_signal():
    noise = np.random.default_rng(0).normal(size=(90, 40))
    assert fit_linear_head(noise, TARGETS).decay == 1
    assert fit_linear_head(noise[:, :3] / 10 + TARGETS, TARGETS).decay <= 1e-3


@pytest.mark.parametrize("noise", [0.4, 5])
def test_the_confidence_matches_the_held_out_accuracy(noise, rng):
    head = fit_linear_head(TARGETS + rng.normal(0, noise, (90, 3)), TARGETS, kind="ridge")
    found = softmax(head.held_out_logits, axis=1)
    accuracy = np.mean(found.argmax(axis=1) == TARGETS.argmax(axis=1))
    assert found.max(axis=1).mean() == pytest.approx(max(accuracy, 1 / 3), abs=0.1)


@pytest.mark.parametrize("kind", ["ridge", "logistic"])
def test_a_group_per_class_leaves_nothing_to_cross_validate(kind):
    head = fit_linear_head(TARGETS, TARGETS, groups=np.arange(90) % 3, kind=kind)
    assert np.isnan(head.held_out_logits).all()
    assert (head.logits(TARGETS).argmax(axis=1) == np.arange(90) % 3).all()


@pytest.mark.parametrize("probe", ["ridge", "logistic"])
def test_a_probe_returns_its_features_and_held_out_logits(probe):
    entry, scenes = MODELS["resnet50"], scene_set(6)
    request = Request.of(
        "resnet50", "fast", {**entry.tiny, "probe": probe, "views": 1, "precision": "float32"}
    )
    fitted = entry.trainer(plan_job(request, scenes, scene_set(2, seed=1)))
    images = np.stack([scenes.pixels(index) for index in range(len(scenes))])
    logits = fitted.network(fitted.preparation(images)).numpy()
    np.testing.assert_allclose(fitted.network.get_layer("logits")(fitted.features), logits, atol=1e-2)
    assert fitted.held_out_logits.argmax(axis=1).tolist() == scenes.labels.tolist()
    assert not np.allclose(fitted.held_out_logits, logits, atol=1e-2)


@pytest.mark.usefixtures("empty_cache")
def test_trainings_share_the_features_of_one_network_only(monkeypatch):
    def kept():
        return len(cache.entries("features"))

    (images, labels), scenes = arrays(1, seed=1), scene_set(4)
    with monkeypatch.context() as patch:
        patch.setenv("KERAS_RS_CACHE_GB", "0")
        alone = train_tiny("dinov2", scenes.subset(range(1, 12)))
    with reused_work() as work:
        train_tiny("dinov2", scenes.subset(range(11)))
        assert (work.saved_seconds, kept()) == (0, 11)
        shared = train_tiny("dinov2", scenes.subset(range(1, 12)))
        assert work.saved_seconds > 0 and kept() == 12
        train_tiny("dinov2", scenes, seed=1)  # Other random weights.
        assert kept() == 24
    np.testing.assert_allclose(shared(images), alone(images), atol=1e-4)
    assert keras_rs.evaluate(shared, keras_rs.load_scenes(images, labels)).overall_accuracy == 1
