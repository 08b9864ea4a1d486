import json
from pathlib import Path

import huggingface_hub
import keras
import numpy as np
import pytest
import safetensors.numpy

import keras_rs
from keras_rs import KerasRSError
from keras_rs.backbones.backbone import BandStatistics
from keras_rs.backbones.hub import read_checkpoint
from keras_rs.classifier.batching import never_alone
from keras_rs.models.registry import MODELS
from keras_rs.training.stages import extra_count
from tests.backbones.make_reference_values import CASES, KEPT, TIMM_SIZE, formula_image
from tests.support import cli, write_folder

REFERENCE = json.loads(Path(__file__).with_name("reference_values.json").read_text())


def features(model, image):
    trunk = keras.Model(model.input, model.get_layer("features").output)
    return never_alone(trunk)(image[None]).numpy()[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_features_match_the_reference_implementation(name):
    model = getattr(keras_rs, name)(5)
    for size in CASES[name]:
        np.testing.assert_allclose(
            features(model, formula_image(*size))[KEPT], REFERENCE[f"{name} {size}"], atol=1e-3
        )


@pytest.mark.slow
def test_a_local_checkpoint_gives_the_shape_and_must_be_whole(tmp_path):
    small = read_checkpoint("facebook/dinov2-small")
    kept = {key: read() for key, read in small.tensors.items() if "encoder" not in key or ".layer.0." in key}
    safetensors.numpy.save_file(kept, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps({**small.shape, "num_hidden_layers": 1}), "utf-8-sig")
    model = keras_rs.dinov2(2, (28, 28, 4), weights=tmp_path, rgb_bands=(4, 2, 1))
    assert [layer.name for layer in model.layers if layer.name.startswith("block")] == ["block_1"]
    # RGB keeps its pretrained response, wherever its bands lie.
    image = formula_image(28, 28)
    shuffled = np.dstack([image[..., 2], image[..., 1], 0 * image[..., 0], image[..., 0]])
    np.testing.assert_allclose(
        features(model, shuffled)[:768], features(keras_rs.dinov2(2, weights=tmp_path), image), atol=1e-4
    )
    with pytest.raises(KerasRSError, match="model type 'dinov2', not 'resnet'"):
        keras_rs.resnet50(2, weights=tmp_path)
    (tmp_path / "config.json").write_text(json.dumps({**small.shape, "num_hidden_layers": 2}))
    with pytest.raises(KerasRSError, match=r"do not fit.*encoder\.layer\.1.*weights=FOLDER"):
        keras_rs.dinov2(2, weights=tmp_path)


@pytest.mark.slow
def test_the_light_backbone_is_timms():
    found = features(keras_rs.mobilenet_v3(5), formula_image(*TIMM_SIZE))
    np.testing.assert_allclose(found[KEPT], REFERENCE["timm/mobilenetv3_large_100.ra_in1k"], atol=1e-4)


@pytest.mark.slow
def test_weights_that_cannot_be_had_stop_the_run(tmp_path, monkeypatch):
    def offline(*_, **__):
        raise Exception("URL fetch failure")

    monkeypatch.setattr("keras.src.utils.file_utils.get_file", offline)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    keras.Sequential([keras.Input((2,)), keras.layers.Dense(2)]).save_weights(tmp_path / "other.weights.h5")
    data = write_folder(tmp_path / "scenes", 2)
    for name, flags, cause in (
        ("se_inception_v3", [], "Cannot get the weights"),
        ("keras:MobileNet", [], "cannot be downloaded"),
        ("se_inception_v3", ["--set", f"weights={tmp_path / 'other.weights.h5'}"], "do not fit"),
        ("se_inception_v3", ["--set", "weights=missing.h5"], "does not exist"),
        ("dinov2", [], "Cannot get the weights"),
    ):
        result = cli("train", name, data, "--out", tmp_path / "run", *flags)
        assert result.exit_code == 1
        assert cause in result.stderr and "--set weights=" in result.stderr
        assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("builder", "config"),
    [("dinov2", {"num_hidden_layers": "12"}), ("dinov2", {"patch_size": 0}), ("resnet50", {"depths": 3})],
)
def test_a_config_entry_of_the_wrong_kind_is_named(builder, config):
    with pytest.raises(KerasRSError, match=f"config's {next(iter(config))} must be like"):
        getattr(keras_rs, builder)(2, weights=None, config=config)


def test_all_blocks_give_their_class_token_mean_and_deviation():
    config = {"hidden_size": 8, "num_hidden_layers": 3, "num_attention_heads": 2, "image_size": 28}
    model = keras_rs.dinov2(2, weights=None, config=config, blocks=2, features="all", seed=0)
    image = formula_image(28, 42)
    assert [layer.name for layer in model.layers if layer.name.startswith("block")] == ["block_1", "block_2"]
    blocks = keras.Model(model.input, [model.get_layer(f"block_{n}").output for n in (1, 2)])(image[None])
    a, b = (model.get_layer("norm")(tokens).numpy()[0] for tokens in blocks)
    expected = [a[0], a[1:].mean(axis=0), a[1:].std(axis=0), b[1:].std(axis=0), b[0], b[1:].mean(axis=0)]
    np.testing.assert_allclose(features(model, image), np.concatenate(expected), atol=1e-4)
    assert extra_count(model) == 4 * 8
    with pytest.raises(KerasRSError, match="`blocks` must be from 1 to 3; got 4"):
        keras_rs.dinov2(2, weights=None, config=config, blocks=4)


def test_all_stages_give_their_mean_and_deviation():
    model = keras_rs.resnet50(
        2, weights=None, config=MODELS["resnet50"].tiny["config"], features="all", seed=0
    )
    image = formula_image(40, 56)
    stages = keras.Model(model.input, [model.get_layer(f"stage_{n}").output for n in (1, 2)])(image[None])
    a, b = (maps.numpy().reshape(-1, maps.shape[-1]) for maps in stages)
    expected = [a.mean(axis=0), a.std(axis=0), b.std(axis=0), b.mean(axis=0)]
    np.testing.assert_allclose(features(model, image), np.concatenate(expected), atol=1e-3)


def test_a_mobile_network_gives_the_roots_of_its_blocks_and_wide_activations():
    model = keras_rs.mobilenet_v3(2, weights=None, blocks=2, features="all", seed=0)
    image = formula_image(24, 40)
    names = ("block_1_wide", "block_1", "block_2_wide", "block_2")
    maps = keras.Model(model.input, [model.get_layer(name).output for name in names])(image[None])
    means, deviations = ([statistic(x[0], axis=(0, 1)) for x in maps] for statistic in (np.mean, np.std))
    extra = np.concatenate([*means[:-1], *deviations])
    expected = np.concatenate([extra / np.sqrt(np.abs(extra) + 0.01), means[-1]])
    np.testing.assert_allclose(features(model, image), expected, atol=2e-3)
    assert extra_count(model) == len(extra) == 2 * (16 + 16 + 64) + 24


@pytest.mark.slow
def test_the_default_models_are_pinned_and_no_folder_hides_them(tmp_path, monkeypatch):
    asked, download = [], huggingface_hub.hf_hub_download
    monkeypatch.setattr(
        "huggingface_hub.hf_hub_download",
        lambda *names, revision: asked.append(revision) or download(*names, revision=revision),
    )
    monkeypatch.chdir(tmp_path)
    for folder in ("microsoft", "facebook/dinov2-small"):
        Path(folder).mkdir(parents=True)
    assert read_checkpoint("microsoft/resnet-50").shape["depths"] == [3, 4, 6, 3]
    assert read_checkpoint("facebook/dinov2-small").shape["hidden_size"] == 384
    assert [len(revision) for revision in asked] == [40] * 4


def test_the_other_bands_statistics_equal_their_definition(rng):
    image = rng.normal(size=(5, 6, 2)).astype(np.float32)
    steps = np.abs(np.diff(image, axis=0))[:, 1:] + np.abs(np.diff(image, axis=1))[1:]
    expected = [
        values.mean(axis=(0, 1)) for values in (image, np.abs(image - image.mean(axis=(0, 1))), steps)
    ]
    np.testing.assert_allclose(BandStatistics()(image[None])[0], np.concatenate(expected), atol=1e-5)
