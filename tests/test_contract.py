"""What every model in the registry must do."""

import json
from dataclasses import replace

import keras
import numpy as np
import onnxruntime
import pytest
from ai_edge_litert.interpreter import Interpreter

import keras_rs
from keras_rs.classifier.scene_classifier import mean_over_views
from keras_rs.classifier.structure import feature_model
from keras_rs.evaluation.filters import filter_pictures
from keras_rs.inference.trained import TrainedModel
from keras_rs.models.registry import MODELS
from tests.inference.support import is_converted, with_metadata
from tests.support import (
    CLASSES,
    EACH_MODEL,
    arrays,
    probabilities,
    python,
    same_weights,
    scene_set,
    several_labels,
    textures,
    train_tiny,
    write_raster,
)

each_model = pytest.mark.parametrize("name", EACH_MODEL)
NODATA = -9999

FRESH_PROCESS = """
import json, sys
import numpy as np, tensorflow as tf
folder, *names = sys.argv[1:]
images, found = np.load(f"{folder}/images.npy"), {}
for name in names:
    loaded = tf.saved_model.load(f"{folder}/{name}")
    served = loaded.signatures["serving_default"](image=tf.constant(images))
    found[name] = {
        "served": served["probabilities"].numpy().tolist(),
        "ids": served["class_id"].numpy().tolist(),
        "names": [label.decode() for label in served["class_name"].numpy()],
    }
assert "keras_rs" not in sys.modules
import keras, keras_rs
for name in names:
    model = keras.saving.load_model(f"{folder}/{name}.keras")
    found[name] |= {"reloaded": model.predict(images, verbose=0).tolist(), "classes": model.class_names}
print(json.dumps(found))
"""


def briefly(name):
    return {"epochs": 1} if "epochs" in MODELS[name].tiny else {}


def arguments(name):
    """The tiny configuration's arguments for the builder."""
    return {
        key: value
        for key, value in MODELS[name].tiny.items()
        if key in ("weights", "config", "last_block", "width", "units")
    }


def of_16_bit_files(model):
    """The model, had it been trained on files that need a scale, an offset and a nodata value."""
    stored = {"scale": 0.025, "offset": -25.0, "nodata": NODATA, "dtype": "int16", "source_dtype": "int16"}
    return with_metadata(model, imagery=replace(model.metadata.imagery, **stored))


def stored_batches():
    """Such files' values: at the training size, at another and at over twice that, with and without gaps."""
    batches = [
        arrays(1, seed=2, shape=size)[0].astype(np.int16) * 40 + 1000
        for size in ((32, 40), (51, 44), (75, 101))
    ]
    for batch in batches:
        rows, columns = np.indices(batch.shape[1:3])
        batch[0, rows + 2 * columns < 40] = NODATA
        batch[1, 10:14, :, 1] = NODATA
    return [*batches, batches[0][2:]]


@each_model
def test_learns_a_small_set_of_non_square_scenes(name, trained):
    assert keras_rs.evaluate(trained(name), scene_set(seed=1, shape=(32, 40))).overall_accuracy >= 0.9


@each_model
def test_notices_unfamiliar_scenes_and_few_of_its_own(name, trained, rng):
    noise = rng.integers(256, size=(8, 32, 40, 3), dtype=np.uint8)
    images = np.concatenate([arrays(seed=1, shape=(32, 40))[0], noise])
    _, scores = TrainedModel(trained(name)).with_novelty(images)
    assert (scores[:-8] > 1).mean() <= 0.1 and (scores[-8:] > 1).mean() >= 0.75


@each_model
@pytest.mark.filterwarnings("ignore:.*are unfamiliar")
def test_its_file_runs_in_onnx_runtime_as_the_model_does_in_keras(name, trained, tmp_path):
    model = of_16_bit_files(trained(name))
    model.save(tmp_path / "model.keras")
    assert (tmp_path / "model.keras").stat().st_size < 2_100_000
    assert {weight.dtype for weight in model.weights} == {"float32"}
    opened = TrainedModel(tmp_path)
    opened.converts = True
    scenes = scene_set(4, seed=1, shape=(32, 40))
    images = np.stack([scenes.pixels(index) for index in range(len(scenes))])
    _, vectors = opened.with_features(images)
    assert is_converted(opened)
    _, expected = mean_over_views(feature_model(model.network), model.preparation(images), model.views)
    np.testing.assert_allclose(vectors, expected, atol=1e-4 * np.abs(vectors).max())
    distances = np.linalg.norm(vectors[:, None] - vectors, axis=-1) + np.diag([np.inf] * len(scenes))
    assert np.mean(scenes.labels[distances.argmin(axis=1)] == scenes.labels) > 0.9

    batches = stored_batches()
    scenes = [scene for batch in batches for scene in batch]
    files = [write_raster(tmp_path / f"{number}.tif", scene) for number, scene in enumerate(scenes)]
    expected = np.concatenate(list(map(model, batches)))
    np.testing.assert_allclose(expected.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(expected[-1], expected[2], atol=1e-5)  # Alone, and in a batch.
    np.testing.assert_allclose(
        probabilities(keras_rs.predict(tmp_path, files[::-1])), expected[::-1], atol=1e-4
    )


@each_model
@pytest.mark.parametrize("format", ["onnx", pytest.param("litert", marks=pytest.mark.slow)])
def test_an_export_agrees_on_other_sizes_scales_and_nodata(name, format, trained, tmp_path):
    model = of_16_bit_files(trained(name))
    path = keras_rs.export(model, tmp_path / "model.bin", format).path
    runtime = (
        onnxruntime.InferenceSession(path)
        if format == "onnx"
        else Interpreter(str(path)).get_signature_runner()
    )
    for batch in stored_batches():
        image = batch.astype(np.float32)
        answers = (
            runtime.run(["probabilities"], {"image": image})[0]
            if format == "onnx"
            else runtime(image=image)["probabilities"]
        )
        np.testing.assert_allclose(answers, model(batch), atol=1e-3)


@each_model
def test_the_builder_gives_a_plain_model(name):
    network = MODELS[name].builder(num_classes=4, input_shape=(None, None, 3), **arguments(name))
    assert isinstance(network, keras.Model)
    np.testing.assert_allclose(network(np.ones((2, 84, 98, 3), np.float32)).numpy().sum(axis=1), 1, atol=1e-5)


@pytest.mark.slow
def test_a_fresh_process_gets_the_same_answers_from_each_file_and_savedmodel(trained, tmp_path):
    images = stored_batches()[2].astype(np.float32)
    np.save(tmp_path / "images.npy", images)
    models = {name: of_16_bit_files(trained(name)) for name in MODELS}
    for name, model in models.items():
        model.save(tmp_path / f"{name}.keras")
        keras_rs.export(model, tmp_path / name)
    for name, answers in json.loads(python(FRESH_PROCESS, tmp_path, *MODELS)).items():
        expected = models.pop(name)(images).numpy()
        np.testing.assert_allclose(answers["reloaded"], expected, atol=1e-4, err_msg=name)
        np.testing.assert_allclose(answers["served"], expected, atol=1e-4, err_msg=name)
        assert answers["ids"] == expected.argmax(axis=1).tolist()
        assert answers["names"] == [CLASSES[index] for index in answers["ids"]]
        assert answers["classes"] == list(CLASSES)
    assert not models


@each_model
@pytest.mark.slow
def test_learns_texture_in_one_band_of_16_bits_where_brightness_says_nothing(name):
    def scenes(seed):
        images, labels = textures(seed=seed)
        return images[..., :1].astype(np.uint16) * 40, labels

    assert keras_rs.evaluate(train_tiny(name, scenes(0)), scenes(1)).overall_accuracy >= 0.7  # Chance is 1/3.


@each_model
@pytest.mark.slow
def test_learns_several_labels_or_refuses_them_by_name(name, tmp_path):
    if name == "gbrcn":
        with pytest.raises(keras_rs.KerasRSError, match="gbrcn"):
            train_tiny(name, several_labels())
        return
    train_tiny(name, several_labels()).save(tmp_path / "model.keras")
    result = keras_rs.evaluate(tmp_path / "model.keras", several_labels(24, seed=1))
    assert result.mean_average_precision > 0.9 and result.micro_f1 > 0.8
    assert probabilities(result.predictions).sum(axis=1).max() > 1.3


@each_model
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*are unfamiliar")
def test_the_best_recipe_counts_all_of_13_bands_follows_its_seed_and_exports(name, tmp_path):
    # Only the sizes are cut down, so that the recipe keeps its own layers, optimiser and classifier.
    kept = ("depth", "learner", "views", "softmax_decay", "optimizer", "learning_rate")
    settings = {key: value for key, value in MODELS[name].tiny.items() if key not in kept} | briefly(name)
    images, labels = arrays(4, bands=13)
    images = images.astype(np.uint16) * 40
    model, again, other = (
        keras_rs.train(name, (images, labels), "best", seed=seed, **settings) for seed in (0, 0, 1)
    )
    assert same_weights(model, again) and not same_weights(model, other)

    pair = images[[0, 0]].astype(np.float32)
    pair[1, ..., -1] = images[-1, ..., -1]
    expected = model(pair).numpy()
    assert np.isfinite(expected).all() and np.abs(np.diff(np.log(expected), axis=0)).max() > 1e-5
    model.save(tmp_path / "model.keras")
    for file in (tmp_path / "model.keras", keras_rs.export(model, tmp_path / "model.onnx").path):
        np.testing.assert_allclose(probabilities(keras_rs.predict(file, pair)), expected, atol=1e-3)


@each_model
@pytest.mark.slow
def test_a_trained_model_can_start_a_training_on_new_classes(name, trained, tmp_path):
    trained(name).save(tmp_path / "start.keras")
    images, labels = arrays(4, seed=3, shape=(32, 40))
    scenes = keras_rs.load_scenes(images[4:], [label.upper() for label in labels[4:]])
    settings = briefly(name) and {"epochs": 1, "learning_rate": 1e-9}
    model = train_tiny(name, scenes, start=tmp_path / "start.keras", seed=7, **settings)
    assert model.class_names == ["SMOOTH", "STRIPES"]
    filters, expected = (filter_pictures(each.network)[0] for each in (model, trained(name)))
    np.testing.assert_allclose(filters, expected, atol=1e-4)
