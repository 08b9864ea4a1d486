"""The builders take what those of `keras.applications` take."""

import os
import subprocess
import sys

import keras
import numpy as np
import pytest
from scipy.special import expit

import keras_rs
from keras_rs import KerasRSError
from keras_rs.models.registry import MODELS
from tests.support import python

SMALL = {
    "lpcnn": {"width": 0.1},
    "hcsae": {"units": (4, 6), "patch_sizes": (4, 2)},
    "gbrcn": {"learners": 2, "width": 0.05},
    "cnet": {"width": 0.05},
    "dinov2": {"weights": None, "config": MODELS["dinov2"].tiny["config"]},
    "resnet50": {"weights": None, "config": MODELS["resnet50"].tiny["config"]},
    "se_inception_v3": {"weights": None, "last_block": "mixed0"},
}
IMAGES = np.random.default_rng(0).uniform(0, 255, (2, 84, 98, 3)).astype(np.float32)


def build(family, *arguments, **options):
    return getattr(keras_rs, family)(*arguments, **SMALL[family], **options, seed=0)


@pytest.fixture
def channels_first():
    keras.config.set_image_data_format("channels_first")
    yield
    keras.config.set_image_data_format("channels_last")


@pytest.mark.parametrize("family", [pytest.param(x, marks=[pytest.mark.slow] * ("_v3" in x)) for x in SMALL])
def test_without_the_top_a_builder_gives_maps_or_their_pool(family, channels_first):
    model = build(family, include_top=False, name="trunk")
    maps = model(IMAGES).numpy()
    assert (model.name, maps.ndim) == ("trunk", 4)
    assert maps.shape[1] <= maps.shape[2]
    for pooling, pool in (("avg", np.mean), ("max", np.max)):
        pooled = build(family, include_top=False, pooling=pooling)(IMAGES)
        np.testing.assert_allclose(pooled, pool(maps, axis=(1, 2)), rtol=1e-4, atol=1e-4)
    assert keras.config.image_data_format() == "channels_first"


@pytest.mark.parametrize(
    ("family", "scaled"), [("lpcnn", IMAGES / 64 - 2), ("gbrcn", IMAGES / 64 - 2), ("hcsae", IMAGES / 255)]
)
def test_a_builder_rescales_its_pixels_unless_told_not_to(family, scaled):
    bare = build(family, 3, include_preprocessing=False, classifier_activation=None)
    np.testing.assert_allclose(build(family, 3, classifier_activation=None)(IMAGES), bare(scaled), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "imports",
    [
        "import keras_rs, keras",
        "import keras_rs, tensorflow, keras",
        "from keras_rs.layers import FilterBank; import keras",
    ],
)
def test_keras_opens_our_files_after_any_order_of_imports(imports, tmp_path):
    build("hcsae", 3).save(tmp_path / "model.keras")
    python(f"{imports}; keras.saving.load_model({str(tmp_path / 'model.keras')!r})")


@pytest.mark.slow
def test_tensorflow_starts_only_when_needed_and_in_silence():
    code = "import sys, keras_rs; assert 'tensorflow' not in sys.modules; keras_rs.lpcnn(3, width=0.1)"
    environment = {name: value for name, value in os.environ.items() if name != "TF_CPP_MIN_LOG_LEVEL"}
    process = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert (process.returncode, process.stderr) == (0, "")


def test_the_classifier_takes_any_activation():
    logits = build("lpcnn", 3, classifier_activation=None)(IMAGES)
    np.testing.assert_allclose(
        build("lpcnn", 3, classifier_activation="sigmoid")(IMAGES), expit(logits), 1e-4
    )
    with pytest.raises(KerasRSError, match=r"classifier_activation.*'softmin'"):
        build("lpcnn", 3, classifier_activation="softmin")
    with pytest.raises(KerasRSError, match=r"pooling.*'sum'"):
        build("lpcnn", include_top=False, pooling="sum")
    with pytest.raises(KerasRSError, match="num_classes must be 2 or more; got None"):
        build("lpcnn")


@pytest.mark.parametrize("preset", ["lpcnn_uc_merced", "dinov2_uc_merced"])
def test_a_preset_as_weights_gives_the_presets_answers(preset):
    builder = getattr(keras_rs, preset.split("_")[0])
    model = builder(21, weights=preset)
    np.testing.assert_allclose(model(IMAGES[:1]), keras_rs.load_model(preset)(IMAGES[:1]), atol=1e-5)


def test_a_presets_trunk_serves_other_classes(tmp_path):
    trunk = keras_rs.lpcnn(5, weights="lpcnn_eurosat", include_top=False)
    preset = keras_rs.load_model("lpcnn_eurosat")
    expected = keras.Model(preset.network.input, preset.network.get_layer("adaptive_pool").input)
    trunk.save(tmp_path / "trunk.keras")
    np.testing.assert_allclose(
        keras.saving.load_model(tmp_path / "trunk.keras")(IMAGES),
        expected(preset.preparation(IMAGES)),
        atol=1e-4,
    )


@pytest.mark.parametrize(
    ("family", "options", "cause"),
    [
        ("lpcnn", {"num_classes": 5}, "num_classes=21, not 5. Pass include_top=False"),
        ("lpcnn", {"depth": 6}, "depth=4, not 6"),
        ("lpcnn", {"input_shape": (64, 64, 4)}, "takes 3 bands"),
        ("gbrcn", {}, "is lpcnn, not gbrcn"),
        (
            "lpcnn",
            {"weights": "imagenet"},
            "lpcnn_eurosat, lpcnn_uc_merced, lpcnn_uc_merced_v2; got 'imagenet'",
        ),
    ],
)
def test_a_preset_that_does_not_fit_is_refused(family, options, cause):
    with pytest.raises(KerasRSError, match=cause):
        getattr(keras_rs, family)(**{"weights": "lpcnn_uc_merced"} | options)
