import keras
import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError, lpcnn
from keras_rs.models.lpcnn.recipes import RECIPES
from keras_rs.models.registry import MODELS
from keras_rs.raster.imagery import Imagery
from tests.support import arrays, scene_set, train_tiny


def outline(model):
    parts = {
        keras.layers.Conv2D: lambda x: f"{x.kernel_size[0]}c",
        keras.layers.MaxPooling2D: lambda x: f"{x.pool_size[0]}p",
    }
    return "-".join(parts[type(x)](x) for x in model.layers if type(x) in parts and x.name != "class_maps")


@pytest.mark.parametrize(
    ("depth", "filters"),
    [
        (3, [64, 128, 256]),
        (4, [64, 128, 256, 256]),
        (5, [64, 128, 256, 384, 256]),
        (6, [64, 128, 256, 384, 384, 256]),
    ],
)
def test_depths_are_the_papers(depth, filters):
    assert [layer.filters for layer in lpcnn(21, depth=depth).layers if hasattr(layer, "filters")] == [
        *filters,
        21,
    ]


@pytest.mark.parametrize(
    ("variant", "layers", "has_dropout"),
    [
        ("tf", "5c-2p-5c-2p-5c-3p", False),
        ("rf1", "5c-2p-5c-2p-5c-3p", False),
        ("rf2", "3c-6p-3c-3p-3c-4p", False),
        ("rf3", "3c-3p-3c-2p-3c-15p", False),
        ("rdf", "3c-2p-3c-2p-3c-15p", True),
        ("rdsf", "3c-2p-3c-2p-3c", True),
        ("rdsg", "3c-2p-3c-2p-3c", True),
    ],
)
def test_variants_are_the_ablations(variant, layers, has_dropout):
    model = lpcnn(21, (256, 256, 3), variant=variant, patch_ratio=0.9)
    names = [layer.name for layer in model.layers]
    assert outline(model) == layers
    assert ("dropout" in names, "hidden" in names) == (has_dropout, variant != "rdsg")
    assert model.get_layer("activation_1").activation.__name__ == ("tanh" if variant == "tf" else "relu")


@pytest.mark.parametrize("patch_ratio", [None, (0.7, 0.9)])
def test_plain_compile_and_fit_learn(patch_ratio):
    model = lpcnn(num_classes=3, input_shape=(None, None, 3), width=0.25, patch_ratio=patch_ratio, seed=0)
    model.compile(keras.optimizers.SGD(0.01, 0.9), "sparse_categorical_crossentropy", metrics=["accuracy"])
    model.fit(scene_set().to_dataset(12, patches_per_scene=5), epochs=8, shuffle=False, verbose=0)
    assert model.evaluate(scene_set(seed=1).to_dataset(12), verbose=0)[1] >= 0.9


def test_a_fixed_size_variant_reads_the_centre(tmp_path):
    train_tiny("lpcnn", scene_set(), variant="rdf", patch_ratio=0.75).save(tmp_path / "model.keras")
    model, images = keras_rs.load_model(tmp_path / "model.keras"), arrays(3, seed=1)[0]
    framed = np.pad(images[:, 4:-4, 4:-4], ((0, 0), (4, 4), (4, 4), (0, 0)))
    np.testing.assert_allclose(model(framed), model(images), atol=1e-6)
    assert model(images).numpy().argmax(axis=1).tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]


def test_the_paper_recipe_runs_with_the_published_settings():
    paper = RECIPES["paper"]
    assert (paper.optimizer, paper.learning_rate, paper.epochs, paper.patches_per_scene) == (
        "sgd",
        0.001,
        20,
        100,
    )
    model = keras_rs.train("lpcnn", scene_set(2), "paper", epochs=1, patches_per_scene=10)
    assert model.network.get_layer("dropout").rate == 0.5
    assert outline(model.network) == "3c-2p-3c-2p-3c"


@pytest.mark.parametrize(
    ("side", "downscale", "depth"), [(12, 1, 3), (40, 1, 3), (64, 1, 4), (256, 2, 5), (600, 5, 5)]
)
def test_the_fast_recipe_follows_the_scenes_size(side, downscale, depth):
    recipe = RECIPES["fast"].resolved(Imagery(("a",), (side, side), "uint8", (0,), (1,), (0,), (1,)), 1000)
    assert (recipe.downscale, recipe.depth) == (downscale, depth)


@pytest.mark.parametrize(
    ("settings", "grid"),
    [({}, 3), ({"patch_ratio": 0.9}, 1), ({"pool_grid": 2}, 2), ({"variant": "rdsf"}, 1)],
)
@pytest.mark.slow
def test_a_scene_is_pooled_in_cells_of_a_patchs_size(settings, grid):
    # The last maps have 12 positions a side for a scene, and 4 for a patch of half its side.
    settings = {"depth": 3, "patch_ratio": 0.5, "pool_grid": None} | settings
    model = train_tiny("lpcnn", scene_set(shape=(64, 64)), **settings)
    assert model.network.get_layer("adaptive_pool").output.shape[1:3] == (grid, grid)
    images = arrays(3, seed=1, shape=(64, 64))[0]
    assert model(images).numpy().argmax(axis=1).tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("depth", "pools", "filters", "layers"),
    [
        (3, 3, [4, 8, 16], "3c-2p-3c-2p-3c"),
        (4, 1, [4, 8, 16, 32], "3c-2p-3c-3c-3c"),
        (6, 3, [4, 8, 16, 32, 32, 32], "3c-2p-3c-2p-3c-2p-3c-3c-3c"),
    ],
)
def test_filters_and_pools_suit_any_depth(depth, pools, filters, layers):
    model = lpcnn(2, depth=depth, filters=(8, 16, 32, 64), width=0.5, pools=pools)
    assert [model.get_layer(f"conv_{number + 1}").filters for number in range(depth)] == filters
    assert outline(model) == layers


def test_impossible_arguments_are_refused():
    with pytest.raises(KerasRSError, match="3, 4, 5, 6; got 7"):
        lpcnn(3, depth=7)
    with pytest.raises(KerasRSError, match="pools must be 1 or more"):
        lpcnn(3, pools=0)
    with pytest.raises(KerasRSError, match="fixed input size"):
        lpcnn(3, variant="tf")
    with pytest.raises(KerasRSError, match="too small for depth 6"):
        keras_rs.train("lpcnn", scene_set(2), depth=6)


@pytest.mark.parametrize(
    ("variant", "layers"),
    [
        ("tf", "5c-2p-5c-2p-3c-3p"),
        ("rf1", "5c-2p-5c-2p-3c-3p"),
        ("rf2", "3c-5p-3c-2p-3c-4p"),
        ("rf3", "3c-3p-3c-2p-3c-10p"),
        ("rdf", "3c-2p-3c-2p-3c-10p"),
        ("rdsf", "3c-2p-3c-2p-3c"),
    ],
)
def test_siri_whu_has_its_own_networks_with_256_dense_inputs(variant, layers):
    recipe = MODELS["lpcnn"].recipe("paper", {}, "siri_whu")
    model = lpcnn(12, (160, 160, 3), variant=variant, layout=recipe.layout, dense_grid=recipe.dense_grid)
    assert (outline(model), recipe.patch_ratio) == (layers, (0.8,))
    assert model.get_layer("hidden").kernel.shape == (256, 128)


def test_the_logits_are_the_mean_class_map_of_the_cells_maxima(rng):
    model = lpcnn(3, width=0.1, classifier_activation=None, seed=0)
    images = rng.uniform(0, 255, (2, 16, 24, 3))
    maps = keras.Model(model.input, model.get_layer("conv_3").output)(images).numpy().clip(0)
    kernel, bias = model.get_layer("class_maps").get_weights()
    cells = maps.reshape(2, 2, 2, 2, 3, -1).max(axis=(2, 4))
    np.testing.assert_allclose(model(images), (cells @ kernel[0, 0] + bias).mean(axis=(1, 2)), atol=1e-5)


@pytest.mark.slow
def test_the_best_recipe_averages_views_of_square_scenes_only():
    settings = {"width": 0.1, "epochs": 1}
    square, oblong = (
        keras_rs.train("lpcnn", scene_set(1, shape=shape), "best", **settings)
        for shape in ((32, 32), (32, 40))
    )
    image = arrays(1)[0]
    np.testing.assert_allclose(square(image), square(np.rot90(image, axes=(1, 2))), atol=1e-5)
    assert oblong.views == 1
