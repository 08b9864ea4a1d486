import keras
import numpy as np
import pandas as pd
import pytest
import rasterio
from matplotlib.image import imread

import keras_rs
from keras_rs import KerasRSError
from keras_rs.inference.class_maps import forward_pass
from tests.evaluation.planted import COLOURS, one_square_each, planted_scene
from tests.support import EACH_MODEL, UTM, arrays, cli, snapshot, train_tiny, write_raster

# Off the diagonals, so that a heat map that is flipped or transposed misses.
PLACES = [(6, 26), (30, 12), (12, 5), (24, 31)]


def assert_heat_on_the_squares(model, random, colours=COLOURS):
    """The square, with a rim of 4 px, is a sixth of the scene."""
    cases = [(name, place) for name in colours for place in PLACES]
    images = [planted_scene(random, {name: place}) for name, place in cases]
    hits = []
    for heat, (_, (top, left)) in zip(keras_rs.explain(model, images), cases, strict=True):
        assert (heat.shape, heat.dtype, heat.min(), heat.max()) == ((48, 48), np.float32, 0, 1)
        row, column = np.unravel_index(heat.argmax(), heat.shape)
        is_hot = heat[top : top + 12, left : left + 12].mean() > 1.5 * heat.mean()
        hits.append(is_hot and -4 <= row - top < 16 and -4 <= column - left < 16)
    assert np.mean(hits) >= 0.9, hits


@pytest.mark.slow
@pytest.mark.parametrize("name", EACH_MODEL)
def test_the_heat_falls_on_a_planted_object(name, rng):
    scenes = keras_rs.load_scenes(*one_square_each(16))
    # A tiny transformer's random attention spreads a square's evidence over all tokens, so take the real one.
    model = keras_rs.train(name, scenes, size=112) if name == "dinov2" else train_tiny(name, scenes)
    assert_heat_on_the_squares(model, rng)


def colour_filter():
    """A convolution whose maps are high where the pixels are blue, green and red."""
    layer = keras.layers.Conv2D(3, 1, activation="relu")
    layer.build((None, None, None, 3))
    layer.set_weights([(np.eye(3)[::-1] * 1.5 - 0.5)[None, None] / 20, np.full(3, -2.0)])
    return layer


def identity_head(**options):
    return keras.layers.Dense(3, kernel_initializer="identity", **options)


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.colours, self.pool, self.head = (
            colour_filter(),
            keras.layers.AveragePooling2D(4),
            identity_head(),
        )

    def call(self, images):
        return self.head(keras.ops.mean(self.pool(self.colours(images)), axis=(1, 2)))


def nested_with_softmax():
    trunk = keras.Sequential([keras.Input((None, None, 3)), colour_filter(), keras.layers.MaxPooling2D(4)])
    head = [keras.layers.GlobalMaxPooling2D(), identity_head(activation="softmax")]
    return keras.Sequential([keras.Input((None, None, 3)), trunk, *head])


def unpadded():
    """Its last map covers only the middle 28 px."""
    layers = [colour_filter(), keras.layers.AveragePooling2D(2), keras.layers.AveragePooling2D(5, 1)]
    return keras.Sequential(
        [keras.Input((48, 48, 3)), *layers, keras.layers.GlobalAveragePooling2D(), identity_head()]
    )


def class_token_alone():
    image = keras.Input((48, 48, 3))
    tokens = keras.layers.Reshape((-1, 3))(keras.layers.AveragePooling2D(8)(colour_filter()(image)))
    tokens = keras.layers.Concatenate(axis=1)([keras.ops.mean(tokens, axis=1, keepdims=True), tokens])
    return keras.Model(image, identity_head()(tokens[:, 0]))


@pytest.mark.parametrize("build", [Subclassed, nested_with_softmax, unpadded, class_token_alone])
def test_a_wrapped_network_is_explained(build, rng):
    network = build()
    network(np.zeros((1, 48, 48, 3), np.float32))
    assert_heat_on_the_squares(keras_rs.wrap(network, list(COLOURS), tile_size=(48, 48)), rng)


def test_lpcnns_shares_add_up_to_the_logit(model):
    prepared = model.preparation(arrays(1)[0]).numpy()
    logits, bias = model.network(prepared).numpy(), model.network.get_layer("class_maps").bias.numpy()
    for index, weights in enumerate(np.eye(3, dtype=np.float32)):
        ((cells, step),) = forward_pass(model.network, prepared)[1](np.tile(weights, (len(prepared), 1)))
        assert step.tolist() == [4, 4]
        np.testing.assert_allclose(np.sum(cells, axis=(1, 2)) + bias[index], logits[:, index], atol=1e-4)


def test_another_class_is_found_in_its_own_place(rng):
    model = keras_rs.wrap(nested_with_softmax(), list(COLOURS), tile_size=(48, 48))
    image = planted_scene(rng, {"red": (4, 4), "blue": (32, 32)})
    red, blue = (keras_rs.explain(model, image, class_name=name)[0] for name in ("red", "blue"))
    assert red[:20, :20].max() == blue[28:, 28:].max() == 1
    assert max(red[28:, 28:].max(), blue[:20, :20].max()) < 0.01
    with pytest.raises(KerasRSError, match="no class 'pink'"):
        keras_rs.explain(model, image, class_name="pink")


def test_the_command_writes_pictures_and_geotiffs_in_place(tmp_path, model, model_file):
    image, out = arrays(1, shape=(40, 56))[0][0] + 1, tmp_path / "heat"
    image[:, :8] = 0
    placed = write_raster(tmp_path / "in" / "a" / "scene.tif", image, nodata=0, **UTM)
    write_raster(tmp_path / "in" / "b" / "Scene.png", image[:, 8:], "PNG")
    (tmp_path / "in" / "broken.tif").write_bytes(b"II*\0")
    result = cli("explain", model_file, tmp_path / "in", "--out", out)
    assert result.exit_code == 1 and "broken.tif" in result.stderr
    index = pd.read_csv(out / "heat_maps.csv", keep_default_na=False)
    assert index[["picture", "geotiff"]].values.tolist() == [
        ["scene_heat.png", "scene_heat.tif"],
        ["Scene_2_heat.png", ""],
    ]
    assert imread(out / "scene_heat.png").shape[:2] == (40, 56)
    with rasterio.open(out / "scene_heat.tif") as dataset:
        assert (dataset.crs, dataset.transform, dataset.descriptions) == (*UTM.values(), (index["class"][0],))
        heat = dataset.read(1)
    assert np.isnan(heat[:, :8]).all() and np.isfinite(heat[:, 8:]).all()
    np.testing.assert_allclose(heat, keras_rs.explain(model, placed)[0], atol=1e-4)

    (out / "heat_maps.csv").unlink()
    before = snapshot(out)
    assert "--overwrite" in cli("explain", model_file, placed, "--out", out).stderr
    assert snapshot(out) == before
