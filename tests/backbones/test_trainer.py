from dataclasses import replace

import keras
import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.models.registry import MODELS
from keras_rs.raster.imagery import Imagery
from tests.support import arrays, scene_set, train_tiny

IMAGERY = Imagery.of(("a",), (64, 64), "uint8", (0,), (1,), (0,), (1,))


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


def test_reflectance_is_brought_to_the_range_of_the_weights():
    images, labels = arrays()
    model = train_tiny("resnet50", keras_rs.load_scenes(images / 1000, labels))
    assert np.percentile(model.preparation(images / 1000), [1, 99]) == pytest.approx([0, 255], abs=8)
    np.testing.assert_array_equal(train_tiny("resnet50", scene_set()).preparation(images), images)


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("settings", "count", "expected"),
    [
        ({}, 100, ("ridge", "all")),
        ({}, 50_000, ("ridge", "all")),
        ({"softmax_decay": 0.1}, 100, ("logistic", "last")),
        ({"method": "finetune"}, 100, ("logistic", "last")),
    ],
)
def test_all_blocks_serve_a_ridge_regression(settings, count, expected):
    recipe = MODELS["dinov2"].recipe("fast", settings).resolved(IMAGERY, count)
    assert (recipe.probe, recipe.features) == expected


@pytest.mark.parametrize(
    ("recipe", "side", "size"), [("fast", 64, 128), ("fast", 256, 160), ("best", 256, 224)]
)
def test_the_quick_backbone_sees_fewer_pixels_unless_it_is_to_do_its_best(recipe, side, size):
    imagery = replace(IMAGERY, tile_size=(side, side))
    assert MODELS["mobilenet_v3"].recipe(recipe, {"weights": None}).resolved(imagery, 100).size == size


def test_the_report_of_a_probe_lists_no_setting_of_fine_tuning(tmp_path):
    model = train_tiny("resnet50", scene_set(2))
    keras_rs.evaluate(model, scene_set(2), tmp_path, include_seen=True)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ">method<" in page and ">learning_rate<" not in page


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


def test_low_rank_updates_are_learnt_and_merged(tmp_path):
    shape = {"weights": None, "config": MODELS["dinov2"].tiny["config"]}
    before = keras_rs.dinov2(3, (42, 42, 3), **shape, seed=0)
    images = arrays(1, seed=1)[0]
    seen = []

    class Watch(keras.callbacks.Callback):
        def on_train_end(self, logs=None):
            seen.append(self.model)

    settings = {"lora_rank": 2, "epochs": 20, "learning_rate": 0.02, "flips": False}
    model = train_tiny("dinov2", scene_set(), callbacks=[Watch()], **settings)
    prepared = model.prepare(images)
    np.testing.assert_allclose(model.network(prepared), seen[0](prepared), atol=1e-4)
    assert keras_rs.evaluate(model, scene_set(seed=1)).overall_accuracy == 1
    assert model.network.count_params() == before.count_params() < seen[0].count_params()
    for old, new in zip(before.weights[:-2], model.network.weights[:-2], strict=True):
        change = new.numpy() - old.numpy()
        if old.name.endswith("_kernel"):
            assert np.linalg.matrix_rank(change, tol=1e-5) == 2
        else:
            assert not change.any()
    model.save(tmp_path / "model.keras")
    np.testing.assert_allclose(
        keras_rs.load_model(tmp_path / "model.keras")(images), model(images), atol=1e-6
    )
    with pytest.raises(KerasRSError, match="no transformer block"):
        train_tiny("resnet50", scene_set(2), lora_rank=2)
