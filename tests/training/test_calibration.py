import numpy as np
import pytest
import scipy.special
from sklearn.metrics import f1_score

from keras_rs.scenes.store import ArrayStore
from keras_rs.training.calibration import choose_thresholds, fit_temperature
from keras_rs.training.inputs import zoomed_out


@pytest.mark.parametrize("multi_label", [False, True])
@pytest.mark.parametrize("temperature", [0.5, 3.0])
def test_the_temperature_that_made_the_labels_is_found(rng, temperature, multi_label):
    logits = 2 * rng.normal(size=(8000, 5))
    if multi_label:
        targets = rng.random(logits.shape) < scipy.special.expit(logits)
    else:
        targets = rng.multinomial(1, scipy.special.softmax(logits, axis=1))
    assert fit_temperature(logits * temperature, targets, multi_label) == pytest.approx(temperature, rel=0.05)


def test_a_few_right_answers_do_not_make_a_model_certain():
    logits = np.tile([[4.0, 0.0]], (8, 1))
    temperature = fit_temperature(logits, np.tile([[1.0, 0.0]], (8, 1)), False)
    assert scipy.special.softmax(logits[0] / temperature)[0] == pytest.approx(0.95, abs=1e-3)


def test_a_zoomed_out_scene_shows_its_content_at_four_fifths():
    store, scene = ArrayStore(), np.zeros((80, 40, 2), np.float16)
    scene[20:60, 10:30] = 1
    store.append(np.zeros_like(scene)), store.append(scene)
    zoomed = zoomed_out(store, [1])
    assert len(zoomed) == 1 and zoomed[0].shape == scene.shape
    assert np.argwhere(zoomed[0][..., 0] > 0.5)[[0, -1]].tolist() == [[24, 12], [55, 27]]


def test_thresholds_give_the_best_f1_and_rare_labels_keep_a_half(rng):
    chances = rng.random((400, 2)) * 0.4
    targets = np.stack([rng.random(400) < 2 * chances[:, 0], np.arange(400) < 3], axis=1).astype(float)
    common, rare = choose_thresholds(chances, targets)
    best = max(f1_score(targets[:, 0], chances[:, 0] >= level) for level in chances[:, 0])
    assert f1_score(targets[:, 0], chances[:, 0] >= common) == pytest.approx(best) and rare == 0.5
