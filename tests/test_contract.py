"""What every model in the registry must do."""

import functools
import json

import keras
import numpy as np
import pytest

import keras_rs
from keras_rs.evaluation.filters import filter_pictures
from keras_rs.models.registry import MODELS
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
)

pytestmark = pytest.mark.parametrize("name", EACH_MODEL)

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


def test_learns_a_small_set_of_non_square_scenes(name, trained):
    assert keras_rs.evaluate(trained(name), scene_set(seed=1, shape=(32, 40))).overall_accuracy >= 0.9


def test_learns_texture_where_brightness_says_nothing(name):
    model = train_tiny(name, textures())
    assert keras_rs.evaluate(model, textures(seed=1)).overall_accuracy >= 0.7  # Chance is a third.


def test_learns_several_labels_or_refuses_them_by_name(name, tmp_path):
    if name == "gbrcn":
        with pytest.raises(keras_rs.KerasRSError, match="gbrcn"):
            train_tiny(name, several_labels())
        return
    train_tiny(name, several_labels()).save(tmp_path / "model.keras")
    result = keras_rs.evaluate(tmp_path / "model.keras", several_labels(24, seed=1))
    assert result.mean_average_precision > 0.9 and result.micro_f1 > 0.8
    assert probabilities(result.predictions).sum(axis=1).max() > 1.3


def test_notices_unfamiliar_scenes_and_few_of_its_own(name, trained, rng):
    own = keras_rs.predict(trained(name), arrays(seed=1, shape=(32, 40))[0], novelty=True)
    with pytest.warns(keras_rs.KerasRSWarning, match="unfamiliar"):
        noise = keras_rs.predict(
            trained(name), rng.integers(256, size=(8, 32, 40, 3), dtype=np.uint8), novelty=True
        )
    assert (own["novelty"] > 1).mean() <= 0.1 and (noise["novelty"] > 1).mean() >= 0.75


def test_embeddings_bring_a_class_together_in_the_scenes_order(name, trained):
    scenes = scene_set(4, seed=1, shape=(32, 40))
    vectors = keras_rs.embed(trained(name), scenes)
    distances = np.linalg.norm(vectors[:, None] - vectors, axis=-1) + np.diag([np.inf] * len(scenes))
    assert np.mean(scenes.labels[distances.argmin(axis=1)] == scenes.labels) > 0.9


def test_answers_alike_in_any_batch_and_order(name, trained):
    images = arrays(2, seed=1, shape=(32, 40))[0]
    expected = trained(name)(images).numpy()
    np.testing.assert_allclose(trained(name)(images[3:4]), expected[3:4], atol=1e-5)
    np.testing.assert_allclose(
        probabilities(keras_rs.predict(trained(name), images[::-1])), expected[::-1], atol=1e-5
    )
    np.testing.assert_allclose(expected.sum(axis=1), 1, atol=1e-5)


@pytest.fixture(scope="module")
def reopened(trained, tmp_path_factory):
    """The folder of every model's files, and what one fresh process makes of them."""
    folder = tmp_path_factory.mktemp("zoo")
    np.save(folder / "images.npy", arrays(1, seed=1, shape=(45, 37))[0].astype(np.float32))
    for name in MODELS:
        trained(name).save(folder / f"{name}.keras")
        keras_rs.export(trained(name), folder / name)
    return folder, json.loads(python(FRESH_PROCESS, folder, *MODELS))


def test_answers_alike_in_a_fresh_process_and_from_the_savedmodel(name, trained, reopened):
    folder, answers = reopened
    model = trained(name)
    found = answers[name]
    expected = model(np.load(folder / "images.npy")).numpy()
    np.testing.assert_allclose(found["reloaded"], expected, atol=1e-4)
    np.testing.assert_allclose(found["served"], expected, atol=1e-4)
    assert found["ids"] == expected.argmax(axis=1).tolist()
    assert found["names"] == [CLASSES[index] for index in found["ids"]]
    assert found["classes"] == list(CLASSES)
    assert (folder / f"{name}.keras").stat().st_size < 2_100_000
    assert {weight.dtype for weight in model.weights} == {"float32"}


def train_on_16_bits(name, bands, seed):
    images, labels = arrays(4, bands=bands)
    images = images.astype(np.uint16) * 40
    return images, train_tiny(name, keras_rs.load_scenes(images, labels), seed=seed, **briefly(name))


trained_on_16_bits = functools.cache(train_on_16_bits)


@pytest.mark.filterwarnings("ignore:The bands are not named")
@pytest.mark.parametrize("bands", [1, 4, 13])
def test_every_band_of_16_bit_imagery_counts(name, bands):
    images, model = trained_on_16_bits(name, bands, 0)
    changed = images[:1].copy()
    changed[..., -1] = images[-1, ..., -1]
    before, after = model(np.concatenate([images[:1], changed])).numpy()
    assert np.isfinite(before).all()
    assert np.abs(np.log(before) - np.log(after)).max() > 1e-5


def test_the_best_recipe_answers_alike_from_its_file_and_its_export(name, tmp_path):
    import onnxruntime

    # Only the sizes are cut down, so that the recipe keeps its own layers, optimiser and classifier.
    own = ("depth", "views", "softmax_decay", "optimizer", "learning_rate")
    settings = {key: value for key, value in MODELS[name].tiny.items() if key not in own} | briefly(name)
    model = keras_rs.train(name, scene_set(4), "best", **settings)
    model.save(tmp_path / "model.keras")
    keras_rs.export(model, tmp_path / "model.onnx", "onnx")
    images = arrays(1, seed=1)[0].astype(np.float32)
    exported = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(["probabilities"], {"image": images})
    for found in (probabilities(keras_rs.predict(tmp_path / "model.keras", images)), exported[0]):
        np.testing.assert_allclose(found, model(images), atol=1e-3)


@pytest.mark.filterwarnings("ignore:The bands are not named")
def test_the_seed_settles_the_result(name):
    _, first = trained_on_16_bits(name, 4, 0)
    again, other = (train_on_16_bits(name, 4, seed)[1] for seed in (0, 1))
    assert same_weights(first, again)
    assert not same_weights(first, other)


def test_the_builder_gives_a_plain_model(name):
    arguments = {
        key: value
        for key, value in MODELS[name].tiny.items()
        if key in ("weights", "config", "last_block", "width", "units")
    }
    network = MODELS[name].builder(num_classes=4, input_shape=(None, None, 3), **arguments)
    assert isinstance(network, keras.Model)
    np.testing.assert_allclose(network(np.ones((2, 84, 98, 3), np.float32)).numpy().sum(axis=1), 1, atol=1e-5)


@pytest.mark.parametrize("format", ["onnx", "litert"])
def test_other_runtimes_agree(name, format, trained, tmp_path):
    import onnxruntime
    import tensorflow as tf

    model, path = trained(name), tmp_path / "model.bin"
    result = keras_rs.export(model, path, format)
    assert result.input_size == ((32, 40) if format == "litert" else None)
    images = arrays(1, seed=2, shape=result.input_size or (51, 44))[0].astype(np.float32)
    images[0, :5, :5] = np.nan
    for batch in (images[:1], images):
        if format == "onnx":
            found = onnxruntime.InferenceSession(path).run(["probabilities"], {"image": batch})[0]
        else:
            found = tf.lite.Interpreter(str(path)).get_signature_runner()(image=batch)["probabilities"]
        np.testing.assert_allclose(found, model(batch), atol=1e-3)


def test_a_trained_model_can_start_a_training_on_new_classes(name, trained, tmp_path):
    trained(name).save(tmp_path / "start.keras")
    images, labels = arrays(4, seed=3, shape=(32, 40))
    scenes = keras_rs.load_scenes(images[4:], [label.upper() for label in labels[4:]])
    settings = briefly(name) and {"epochs": 1, "learning_rate": 1e-9}
    model = train_tiny(name, scenes, start=tmp_path / "start.keras", seed=7, **settings)
    assert model.class_names == ["SMOOTH", "STRIPES"]
    found, expected = (filter_pictures(each.network)[0] for each in (model, trained(name)))
    np.testing.assert_allclose(found, expected, atol=1e-4)
