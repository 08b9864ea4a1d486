import numpy as np
import pytest

import keras_rs
from keras_rs.backbones.recipes import INCEPTION_RECIPES
from keras_rs.models.registry import MODELS
from keras_rs.raster.imagery import Imagery
from tests.support import arrays, scene_set, train_tiny

IMAGERY = Imagery(("a",), (64, 64), "uint8", (0,), (1,), (0,), (1,))


def signal_in_the_fourth_band(seed):
    images, labels = arrays(seed=seed, bands=1)
    noise = np.random.default_rng(seed).integers(255, size=(*images.shape[:3], 3), dtype=np.uint8)
    return keras_rs.load_scenes(np.concatenate([noise, images], axis=-1), labels)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("dinov2", {}),
        ("resnet50", {"method": "finetune", "freeze": "stage_1", "epochs": 15, "learning_rate": 0.01}),
        ("dinov2", {"method": "finetune", "epochs": 15, "learning_rate": 0.01}),
    ],
)
def test_a_signal_in_the_fourth_band_alone_is_learnt(name, settings):
    model = train_tiny(name, signal_in_the_fourth_band(0), rgb_bands=(1, 2, 3), **settings)
    assert keras_rs.evaluate(model, signal_in_the_fourth_band(1)).overall_accuracy >= 0.9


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


def test_a_refit_reads_all_blocks_of_the_network_that_was_fine_tuned_on_the_last():
    shape = {"last_block": "mixed1", "freeze": "mixed0", "epochs": 2, "cached_views": 1}
    last = train_tiny("se_inception_v3", scene_set(4), **shape, refit=False).network
    ridge = {"probe": "ridge", "softmax_decay": None, "features": "all"}
    model = train_tiny("se_inception_v3", scene_set(4), **shape, **ridge)
    gates = [network.get_layer("mixed1_gate").get_weights() for network in (last, model.network)]
    for before, after in zip(*gates, strict=True):
        np.testing.assert_array_equal(before, after)
    kernel = model.network.get_layer("logits").kernel.numpy()
    assert kernel.shape == (2 * (256 + 288), 3)
    assert kernel[:256].any()  # The first block has a say.
    assert keras_rs.evaluate(model, scene_set(4)).overall_accuracy == 1


def test_a_frozen_refit_is_the_mean_of_the_fine_tuned_classifier_and_a_probe_of_the_frozen_blocks():
    def classifier(**settings):
        ridge = {"probe": "ridge", "softmax_decay": None, "freeze": "mixed0", "epochs": 2, "cached_views": 1}
        network = train_tiny("se_inception_v3", scene_set(4), **ridge, **settings).network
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


@pytest.mark.parametrize("settings", [{"features": "last", "freeze": "mixed0"}, {"features": "all"}])
def test_a_frozen_refit_that_sees_no_frozen_block_is_a_plain_one(settings):
    shape = {"last_block": "mixed1", "epochs": 1, **settings}
    frozen, plain = (
        train_tiny("se_inception_v3", scene_set(2), **shape, refit=refit).network.get_layer("logits").kernel
        for refit in ("frozen", True)
    )
    np.testing.assert_array_equal(frozen, plain)


def test_reflectance_is_brought_to_the_range_of_the_weights():
    images, labels = arrays()
    model = train_tiny("resnet50", keras_rs.load_scenes(images / 1000, labels))
    assert np.percentile(model.preparation(images / 1000), [1, 99]) == pytest.approx([0, 255], abs=8)
    np.testing.assert_array_equal(train_tiny("resnet50", scene_set()).preparation(images), images)


def test_the_paper_recipe_runs_with_its_second_stage(tmp_path):
    paper = INCEPTION_RECIPES["paper"]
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


@pytest.mark.parametrize("bands", [3, 4])
def test_a_cached_trunk_trains_as_an_uncached_one(bands):
    settings = {"method": "finetune", "freeze": "stage_1", "epochs": 10, "batch_size": 6, "dropout": 0}
    scenes, images = scene_set(2, bands=bands), arrays(2, seed=1, bands=bands)[0]
    cached, uncached, fewer = (
        train_tiny("resnet50", scenes, **settings, rgb_bands=(1, 2, 3), flips=flips, cached_views=views)(
            images
        )
        for flips, views in ((False, 1), (False, 0), (True, 2))
    )
    np.testing.assert_allclose(cached, uncached, atol=2e-3)
    assert not np.allclose(fewer, uncached, atol=2e-3)


@pytest.mark.parametrize(("gates", "dropout"), [("all", 0.5), ("none", 0)])
def test_the_papers_plain_network_has_no_dropout(gates, dropout):
    recipe = INCEPTION_RECIPES["paper"].updated({"gates": gates}).resolved(IMAGERY, 100)
    assert (recipe.dropout, recipe.identity_gates) == (dropout, False)


@pytest.mark.parametrize(
    ("settings", "count", "expected"),
    [
        ({}, 100, ("ridge", "all")),
        ({}, 50_000, ("ridge", "last")),
        ({"softmax_decay": 0.1}, 100, ("logistic", "last")),
        ({"method": "finetune"}, 100, ("logistic", "last")),
    ],
)
def test_all_blocks_serve_a_probe_on_a_set_that_is_not_too_large(settings, count, expected):
    recipe = MODELS["dinov2"].recipe("fast", settings).resolved(IMAGERY, count)
    assert (recipe.probe, recipe.features) == expected


@pytest.mark.parametrize(
    ("name", "settings"),
    [("dinov2", {}), ("resnet50", {"softmax_decay": 0.01}), ("hcsae", {"softmax_decay": None})],
)
def test_a_probe_learns_several_labels(name, settings):
    def scenes(seed):
        images, labels = arrays(seed=seed)
        labels = [label if label == "smooth" else f"{label}|textured" for label in labels]
        return keras_rs.load_scenes(images, labels, multi_label=True)

    test = scenes(1)
    chances = train_tiny(name, scenes(0), **settings)(arrays(seed=1)[0]).numpy()
    assert np.mean((chances > 0.5) == test.targets) > 0.95


def test_pretrained_layers_learn_at_their_own_rate():
    shape = {"weights": None, "config": MODELS["resnet50"].tiny["config"]}
    before = keras_rs.resnet50(3, **shape, seed=0).get_layer("stem_conv").kernel.numpy()
    after = train_tiny("resnet50", scene_set(2), method="finetune", epochs=4, pretrained_rate=1e-3).network
    assert 0 < np.abs(after.get_layer("stem_conv").kernel.numpy() - before).max() < 1e-5
    assert np.abs(after.get_layer("logits").kernel.numpy()).max() > 5e-4
