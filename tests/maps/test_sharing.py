"""Tiles that share a trunk get the answers that they would get alone, or nearly."""

import keras
import numpy as np
import pytest
from keras import layers

import keras_rs
from keras_rs.backbones.transformer import PatchTokens
from keras_rs.inference.trained import TrainedModel
from keras_rs.layers.statistics import TokenPooling
from keras_rs.maps.sharing import ExactTrunk, SparseTrunk, WindowTrunk, choose_sharing
from tests.maps.mosaic import MOSAIC, mapped
from tests.support import CLASSES, EACH_MODEL, arrays, cli, train_tiny, write_raster

# A tile that straddles two scenes is rightly unfamiliar.
pytestmark = pytest.mark.filterwarnings("ignore:.*are unfamiliar")

PIXELS = MOSAIC.astype(np.float32)


def convolution(side=3, **options):
    return layers.Conv2D(
        6, side, activation="relu", kernel_initializer=keras.initializers.HeNormal(1), **options
    )


def ending():
    return [layers.Flatten(), layers.Dense(3, kernel_initializer=keras.initializers.RandomNormal(0, 0.1, 2))]


def sequential(*middle, shape=(32, 32, 3)):
    return keras.Sequential([keras.Input(shape), layers.Rescaling(1 / 255), *middle, *ending()])


def branched():
    """A nested model, a layer that is used twice, and two maps with different steps."""
    image, twice = keras.Input((32, 32, 3)), convolution()
    stem = keras.Sequential([layers.Rescaling(1 / 255), convolution(), layers.MaxPooling2D()])
    fine = twice(keras.Model(image, stem(image))(outer := keras.Input((32, 32, 3))))
    coarse = twice(layers.AveragePooling2D(2)(fine))
    x = layers.Concatenate()([layers.GlobalMaxPooling2D()(fine), layers.Flatten()(coarse)])
    model = keras.Model(outer, ending()[1](x * 0.5))
    model.compile(loss=lambda true, found: found)
    return model


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.inner = sequential(convolution())

    def call(self, images):
        return self.inner(255 - images)


def wrapped(network, views=1):
    model = keras_rs.wrap(network, CLASSES, tile_size=32)
    return keras_rs.SceneClassifier(model.preparation, model.network, model.metadata, views)


def choice(model, stride, approximate=False):
    sharing = choose_sharing(TrainedModel(model), model.tile_size, (stride, stride), approximate)
    return sharing and sharing.kind


def both_ways(model, kind, stride, tile=(32, 32)):
    """The probabilities of a window's tiles, shared and alone."""
    trained = TrainedModel(model)
    spans = (range(0, size - side + 1, stride) for size, side in zip((80, 104), tile, strict=True))
    corners = np.stack(np.meshgrid(*spans, indexing="ij"), axis=-1).reshape(-1, 2)
    alone = trained(PIXELS[top:, left:][: tile[0], : tile[1]] for top, left in corners)
    return kind(trained, tile)(PIXELS, corners)[0], alone


@pytest.mark.parametrize(
    ("build", "views"),
    [
        (lambda: sequential(convolution(4), layers.MaxPooling2D(), convolution(strides=2)), 8),
        (lambda: sequential(convolution(), convolution(padding="same")), 1),
        (branched, 2),
        (lambda: sequential(convolution(), layers.GlobalMaxPooling2D(), shape=(None, None, 3)), 1),
    ],
    ids=["sequential in all views", "padded after the first layer", "branched", "of free size"],
)
def test_a_users_network_shares_exactly(build, views):
    model = wrapped(build(), views)
    assert choice(model, 8) is ExactTrunk
    shared, alone = both_ways(model, ExactTrunk, 8)
    assert alone.std(axis=0).min() > 1e-3
    np.testing.assert_allclose(shared, alone, atol=1e-5)


def test_what_would_change_an_answer_is_shared_only_on_request(model):
    padded = wrapped(sequential(convolution(padding="same")))
    assert (choice(padded, 8), choice(padded, 8, True), choice(padded, 24, True)) == (None, SparseTrunk, None)
    assert (choice(model, 8), choice(model, 6), choice(model, 6, True)) == (ExactTrunk, None, WindowTrunk)
    normalised = wrapped(sequential(layers.LayerNormalization(axis=(1, 2, 3)), convolution()))
    assert choice(normalised, 8) is None


def test_a_subclassed_network_shares_too(tmp_path):
    network = Subclassed()
    network(PIXELS[None, :32, :32])
    model = wrapped(network)
    assert choice(model, 8, True) is SparseTrunk
    confidence = mapped(model, tmp_path, PIXELS[:32, :48], stride=16, share_compute="approximate")[1]
    alone = keras_rs.predict(model, [PIXELS[:32, :32], PIXELS[:32, 16:48]])["confidence"]
    np.testing.assert_allclose(confidence[0, [0, 2]], alone, atol=1e-5)


@pytest.mark.parametrize("views", [1, 8])
def test_a_mosaic_of_maps_puts_each_cell_in_its_place(views):
    """With patches that see no neighbour, a sparse trunk has nothing to approximate."""
    model = wrapped(sequential(convolution(4, strides=4), layers.Reshape((64, 6))), views)
    np.testing.assert_allclose(*both_ways(model, SparseTrunk, 8), atol=1e-5)


@pytest.mark.parametrize(("height", "width"), [(80, 104), (32, 80), (32, 32)])
def test_a_tile_that_the_trunk_ran_on_keeps_its_own_answer(height, width):
    trained = TrainedModel(wrapped(sequential(convolution(9, padding="same")), views=8))
    corners = np.array([(y, x) for y in range(0, height - 31, 8) for x in range(0, width - 31, 8)])
    shared = SparseTrunk(trained, (32, 32))(PIXELS, corners)[0]
    alone = trained(PIXELS[top:, left:][:32, :32] for top, left in corners)
    is_same = np.abs(shared - alone).max(axis=1) < 1e-5
    assert is_same.tolist() == (corners % 24 == 0).all(axis=1).tolist()


def test_a_class_token_is_kept_apart_from_the_patches():
    tokens = PatchTokens(8, seed=0)
    model = wrapped(sequential(convolution(4, strides=4), tokens, TokenPooling()))
    tokens.set_weights([np.arange(6.0).reshape(1, 1, 6), np.zeros((65, 6))])
    np.testing.assert_allclose(*both_ways(model, SparseTrunk, 8), atol=1e-5)


def test_sharing_is_exact_with_a_downscale_and_gaps(tmp_path):
    model = train_tiny("lpcnn", keras_rs.load_scenes(*arrays(3, shape=(65, 65))), downscale=2, epochs=2)
    pixels = PIXELS.copy()
    pixels[70:, 20:40] = np.nan
    assert choice(model, 8) is ExactTrunk and choice(model, 4) is None
    shared, apart = (mapped(model, tmp_path, pixels, stride=16, share_compute=x)[1] for x in (True, False))
    np.testing.assert_allclose(shared, apart, atol=1e-5)


@pytest.mark.parametrize("name", EACH_MODEL)
@pytest.mark.slow
def test_every_family_shares_with_nearly_the_same_answers(trained, name):
    model = trained(name)
    kind = choice(model, 8, approximate=True)
    shared, alone = both_ways(model, kind, 8, model.tile_size)
    assert np.mean(shared.argmax(axis=1) == alone.argmax(axis=1)) > 0.75
    assert np.abs(shared - alone).mean() < 0.6 * np.abs(alone - alone.mean(axis=0)).mean()


def test_the_flag_asks_for_approximate_sharing(model_file, tmp_path, monkeypatch):
    kinds, call = [], WindowTrunk.__call__
    monkeypatch.setattr(WindowTrunk, "__call__", lambda *given: kinds.append(type(given[0])) or call(*given))
    raster = write_raster(tmp_path / "in.tif", MOSAIC[:40, :40])
    for flags in ((), ("--share-compute",)):
        cli("map", model_file, raster, tmp_path / "map.tif", "--stride", 6, "--overwrite", *flags)
    assert kinds == [WindowTrunk]
