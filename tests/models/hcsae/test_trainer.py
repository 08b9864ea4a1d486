import json

import keras
import numpy as np
import pandas as pd
import pytest

import keras_rs
from keras_rs import LBFGS, KerasRSError
from keras_rs.models.hcsae.recipes import RECIPES
from keras_rs.models.registry import MODELS
from keras_rs.raster.imagery import Imagery
from tests.support import arrays, cli, scene_set, tiny_flags, train_tiny, write_folder, write_raster


@pytest.mark.parametrize("loss", ["mse", keras.losses.MeanSquaredError()])
def test_lbfgs_finds_the_minimum_of_weighted_ridge_regression(loss):
    random = np.random.default_rng(0)
    x, y, weights = (random.random(shape, np.float32) for shape in ((100, 5), (100, 1), 100))
    model = keras.Sequential(
        [keras.layers.Dense(1, use_bias=False, kernel_regularizer=keras.regularizers.L2(0.1))]
    )
    history = LBFGS(model, loss, chunk_size=32).fit(x, y, sample_weight=weights)
    expected = np.linalg.solve(x.T * weights @ x / 100 + 0.1 * np.eye(5), x.T * weights @ y / 100)
    np.testing.assert_allclose(model.get_weights()[0], expected, atol=1e-3)
    assert (np.diff([row["loss"] for row in history]) <= 0).all()


@pytest.mark.parametrize("levels", [1, 3])
@pytest.mark.slow
def test_one_to_three_levels_learn(levels, tmp_path):
    run = keras_rs.train_run("hcsae", scene_set(25), tmp_path, **MODELS["hcsae"].tiny, levels=levels)
    assert run.evaluation.overall_accuracy >= 0.9
    stages = pd.read_csv(tmp_path / "history.csv")["stage"].unique().tolist()
    assert stages == [*(f"level {level + 1}" for level in range(levels)), "softmax"]


@pytest.mark.slow
def test_unlabelled_scenes_shape_the_filters_and_labels_do_not(tmp_path):
    images, labels = arrays(4)
    for index, image in enumerate(arrays(2, seed=9)[0]):
        write_raster(tmp_path / f"{index}.tif", image)
    plain, relabelled, helped = (
        train_tiny("hcsae", keras_rs.load_scenes(images, names), unlabelled=more)
        .network.get_layer("encoder_2")
        .kernel.numpy()
        for names, more in ((labels, None), (np.roll(labels, 1), None), (labels, tmp_path))
    )
    np.testing.assert_array_equal(plain, relabelled)
    assert not np.allclose(plain, helped)
    with pytest.raises(KerasRSError, match="cannot learn from unlabelled"):
        keras_rs.train("lpcnn", scene_set(2), unlabelled=tmp_path)


@pytest.mark.slow
def test_test_scenes_among_the_unlabelled_are_left_out(tmp_path):
    data = write_folder(tmp_path / "scenes", 5)
    result = cli(
        "train", "hcsae", data, "--out", tmp_path / "run", "--unlabelled", data, *tiny_flags("hcsae")
    )
    assert "Left out 3 unlabelled" in result.stderr
    assert json.loads((tmp_path / "run" / "run.json").read_text())["data"]["unlabelled"]["scenes"] == 12


def test_the_paper_recipe_runs_with_the_published_settings():
    paper = RECIPES["paper"]
    assert (paper.units, paper.sparsity, paper.patches_per_scene, paper.patch_sizes[:2]) == (
        (1200, 2400),
        (0.5, 0.7),
        (1000, 4),
        (10, 3),
    )
    model = keras_rs.train("hcsae", scene_set(2), "paper", size=32, units=(20, 30), iterations=2)
    assert model.network.get_layer("level_1").output.shape == (None, 4, 4, 20)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"sparsity": 1.5}, "above 0 and below 1"),
        ({"patch_sizes": 40}, "larger than its input"),
        ({"weight_decay": 1e39}, "NaN or infinite"),
    ],
)
def test_a_fault_stops_with_the_cause_and_leaves_no_model(tmp_path, setting, cause):
    result = cli(
        "train",
        "hcsae",
        write_folder(tmp_path / "scenes"),
        "--out",
        tmp_path / "run",
        *tiny_flags("hcsae", **setting),
    )
    assert result.exit_code == 1
    assert cause in result.stderr
    assert not (tmp_path / "run").exists()


def test_the_best_recipe_learns_and_is_saved_whole(tmp_path):
    settings = MODELS["hcsae"].tiny | {"softmax_decay": None}
    keras_rs.train("hcsae", scene_set(6), "best", **settings).save(tmp_path / "model.keras")
    model = keras_rs.load_model(tmp_path / "model.keras")
    assert model.network.get_layer("covariance_2").output.shape == (None, 16 * 17 // 2)
    assert keras_rs.evaluate(model, scene_set(4, seed=1)).overall_accuracy >= 0.9


def test_features_are_the_mean_over_zoomed_and_mirrored_views(rng):
    settings = {
        "units": (4, 6),
        "patch_sizes": (4, 2),
        "pooling": "mean",
        "features": "covariance",
        "seed": 0,
    }
    images = rng.uniform(0, 255, (2, 35, 35, 3)).astype(np.float32)

    def features(images, **arguments):
        network = keras_rs.hcsae(3, images.shape[1:], **settings, **arguments)
        return keras.Model(network.input, network.get_layer("features").output)(images)

    halved = keras.ops.image.resize(images, (19, 19)).numpy().swapaxes(1, 2)
    expected = (features(images, grids=(8, 7)) + features(halved, grids=(4, 3))) / 2
    np.testing.assert_allclose(features(images, grids=(8, 7), zooms=(1, 19 / 35)), expected, atol=1e-3)


def test_the_covariances_groups_shrink_for_many_scenes():
    imagery = Imagery(("a",), (64, 64), "uint8", (0,), (1,), (0,), (1,))
    few, many = (RECIPES["best"].resolved(imagery, count).group_sizes for count in (2000, 100_000))
    assert few == RECIPES["best"].group_sizes
    assert 1 <= max(many) <= 8


def test_siri_whu_has_its_own_published_settings():
    recipe = MODELS["hcsae"].recipe("paper", {}, "siri_whu")
    assert (recipe.units, recipe.sparsity) == ((900, 2000), (0.7, 0.8))
