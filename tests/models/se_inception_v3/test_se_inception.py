import json
import re
from pathlib import Path

import keras
import numpy as np
import pytest
from scipy.special import expit

import keras_rs
from keras_rs.layers import SqueezeExcite
from keras_rs.models.registry import MODELS
from keras_rs.models.se_inception_v3.recipes import RECIPES
from keras_rs.raster.imagery import Imagery
from tests.backbones.make_reference_values import INCEPTION, KEPT, PATH, TIMM_SIZE, formula_image
from tests.support import scene_set, train_tiny, write_folder

IMAGERY = Imagery.of(("a",), (64, 64), "uint8", (0,), (1,), (0,), (1,))
IMAGE = formula_image(*TIMM_SIZE)[None]


@pytest.mark.slow
def test_it_starts_as_timms_inception_v3():
    model = keras_rs.se_inception_v3(include_top=False, pooling="avg")
    np.testing.assert_allclose(
        model(IMAGE).numpy()[0, KEPT], json.loads(PATH.read_text())[INCEPTION], atol=1e-4
    )
    gates = [layer for layer in model.layers if isinstance(layer, SqueezeExcite)]
    assert (len(gates), sum(gate.count_params() for gate in gates)) == (11, 1_661_620)
    frozen = [layer.name for layer in model.layers if layer.weights and not layer.trainable]
    assert frozen == [f"{kind}_{number}" for number in (1, 2, 3) for kind in ("conv2d", "batchnormalization")]


@pytest.mark.slow
def test_a_file_of_keras_gives_the_answers_of_keras(real_data):
    weights = str(real_data / "inception_v3_notop_test.weights.h5")
    plain = keras.applications.InceptionV3(include_top=False, weights=weights)
    expected = keras.Model(plain.input, plain.get_layer("mixed3").output)(IMAGE / 127.5 - 1)
    options = {"last_block": "mixed3", "freeze": None, "include_top": False, "include_preprocessing": False}
    model = keras_rs.se_inception_v3(weights=weights, **options)
    np.testing.assert_allclose(model(IMAGE / 127.5 - 1), expected, atol=1e-3)
    assert all(layer.trainable for layer in model.layers)


@pytest.mark.slow
def test_the_first_lines_of_its_page_learn(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs" / "se-inception-v3.md").read_text(encoding="utf-8")
    lines = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    write_folder(tmp_path / "demo" / "scenes", 20)
    keras.utils.set_random_seed(0)
    names = {}
    exec(lines, names)
    assert names["accuracy"] > 0.9


@pytest.mark.parametrize(("identity", "factor"), [(True, 2), (False, 1)])
def test_a_gate_equals_its_definition(identity, factor, rng):
    maps, gate = rng.normal(size=(2, 3, 4, 8)).astype(np.float32), SqueezeExcite(2, identity)
    gate.build(maps.shape)
    gate.set_weights([rng.normal(size=weight.shape) for weight in gate.weights])
    squeeze, squeeze_bias, excite, excite_bias = gate.get_weights()
    gates = expit(np.maximum(maps.mean(axis=(1, 2)) @ squeeze + squeeze_bias, 0) @ excite + excite_bias)
    np.testing.assert_allclose(gate(maps), factor * maps * gates[:, None, None], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cached_views", [0, 1])
def test_frozen_weights_and_statistics_stay_put(cached_views):
    shape = {"weights": None, "last_block": "mixed1", "freeze": "mixed0"}
    before = keras_rs.se_inception_v3(3, (75, 75, 3), **shape, seed=0)
    after = train_tiny(
        "se_inception_v3", scene_set(4), **shape, epochs=2, cached_views=cached_views, refit=False
    ).network
    changed = {
        layer.name: any(
            not np.array_equal(a, b)
            for a, b in zip(layer.get_weights(), before.get_layer(layer.name).get_weights(), strict=True)
        )
        for layer in after.layers
        if layer.weights
    }
    assert changed == {name: after.get_layer(name).trainable for name in changed}
    assert changed["mixed1_gate"] and not changed["mixed0_gate"] and not changed["batchnormalization_1"]


@pytest.mark.slow
def test_a_refit_reads_all_blocks_of_the_network_that_was_fine_tuned_on_the_last():
    shape = {"last_block": "mixed1", "freeze": "mixed0", "epochs": 2, "cached_views": 1}
    last = train_tiny("se_inception_v3", scene_set(4), **shape, refit=False).network
    model = train_tiny("se_inception_v3", scene_set(4), **shape, refit=True)
    gates = [network.get_layer("mixed1_gate").get_weights() for network in (last, model.network)]
    for before, after in zip(*gates, strict=True):
        np.testing.assert_array_equal(before, after)
    kernel = model.network.get_layer("logits").kernel.numpy()
    assert kernel.shape == (2 * (256 + 288), 3)
    assert kernel[:256].any()  # The first block has a say.
    assert keras_rs.evaluate(model, scene_set(4), include_seen=True).overall_accuracy == 1


@pytest.mark.slow
def test_a_frozen_refit_is_the_mean_of_the_fine_tuned_classifier_and_a_probe_of_the_frozen_blocks():
    def classifier(**settings):
        short = {"freeze": "mixed0", "epochs": 2, "cached_views": 1}
        network = train_tiny("se_inception_v3", scene_set(4), **short, **settings).network
        return network.get_layer("logits").get_weights()

    kernel, bias = classifier(last_block="mixed1", features="all", refit="frozen")
    tuned_kernel, tuned_bias = classifier(last_block="mixed1", refit=False)
    first_means, first_deviations, last_deviations, last_means = np.split(kernel, [256, 512, 800])
    np.testing.assert_allclose(last_means, tuned_kernel / 2, rtol=1e-6)
    assert not last_deviations.any()
    # A refit of the first block alone, with nothing left to fine-tune, has its deviations before its means.
    probe_kernel, probe_bias = classifier(last_block="mixed0", features="all", refit=True)
    np.testing.assert_allclose(
        np.vstack([first_deviations, first_means]), probe_kernel / 2, rtol=0.01, atol=0.01
    )
    np.testing.assert_allclose(bias, (probe_bias + tuned_bias) / 2, rtol=0.01, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"features": "last", "freeze": "mixed0"}, {"features": "all"}])
def test_a_frozen_refit_that_sees_no_frozen_block_is_a_plain_one(settings):
    shape = {"last_block": "mixed1", "epochs": 1, **settings}
    frozen, plain = (
        train_tiny("se_inception_v3", scene_set(2), **shape, refit=refit).network.get_layer("logits").kernel
        for refit in ("frozen", True)
    )
    np.testing.assert_array_equal(frozen, plain)


@pytest.mark.slow
def test_the_paper_recipe_runs_with_its_second_stage(tmp_path):
    paper = RECIPES["paper"]
    assert (paper.batch_size, paper.epochs, paper.freeze, paper.gates, paper.schedule) == (
        64,
        30,
        3,
        ("all",),
        "plateau",
    )
    settings = {
        key: MODELS["se_inception_v3"].tiny[key] for key in ("weights", "last_block", "size", "batch_size")
    }
    keras_rs.train_run(
        "se_inception_v3", scene_set(6), tmp_path, "paper", train_ratio=1, epochs=2, **settings
    )
    stages = [line.split(",")[0] for line in (tmp_path / "history.csv").read_text().splitlines()[1:]]
    assert stages[:3] == ["epoch", "epoch", "softmax"]
    assert (tmp_path / "split.csv").read_text().count(",validation") == 3


@pytest.mark.parametrize(("gates", "dropout"), [("all", 0.5), ("none", 0)])
def test_the_papers_plain_network_has_no_dropout(gates, dropout):
    recipe = RECIPES["paper"].updated({"gates": gates}).resolved(IMAGERY, 100)
    assert (recipe.dropout, recipe.identity_gates) == (dropout, False)
