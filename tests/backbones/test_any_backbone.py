"""Backbones by name: checkpoints of each layout, files of weights, and the networks of Keras."""

import json
import os
import sys
from dataclasses import replace

import keras
import ml_dtypes
import numpy as np
import pytest
import rasterio
import safetensors.numpy

import keras_rs
from keras_rs import KerasRSError
from keras_rs.backbones.hub import read_checkpoint
from keras_rs.backbones.layouts import LAYOUTS
from keras_rs.classifier.batching import never_alone
from keras_rs.classifier.structure import structure_of
from keras_rs.models.registry import find_model
from keras_rs.raster.imagery import Imagery
from tests.backbones import checkpoints
from tests.backbones.checkpoints import KINDS, MEAN, STD, TRANSFORMERS, save, write_checkpoint
from tests.backbones.make_reference_values import KEPT, PATH, TIMM, TIMM_SIZE, formula_image
from tests.support import arrays, cli, noted, probabilities, scene_set, write_folder, write_raster

IMAGES = arrays(1)[0].astype(np.float32)
SENTINEL = ("B02", "B03", "B04", "B08", "B11")
IMAGERY = Imagery.of(SENTINEL, (32, 32), "uint16", (2000.0,) * 5, (500.0,) * 5, (1000.0,) * 5, (4000.0,) * 5)


def features(source, images=IMAGES, **options):
    model = keras_rs.backbone(str(source), 2, images.shape[1:], **options)
    return never_alone(keras.Model(model.input, model.get_layer("pooled").output))(images).numpy()


def resolved(source, imagery=IMAGERY, **settings):
    return find_model(str(source)).recipe("fast", settings).resolved(imagery, 100)


def test_all_layouts_of_an_architecture_give_the_same_features(tmp_path):
    assert {layout.example for layout in LAYOUTS if layout.architecture in ("resnet", "vit")} == set(KINDS)
    found = {kind: features(write_checkpoint(tmp_path / kind, kind)) for kind in KINDS}
    np.testing.assert_array_equal(found["resnet18"], found["resnet"])
    for kind, (_, register) in TRANSFORMERS.items():
        np.testing.assert_allclose(found[kind], found["deit" if register else "vit"], atol=1e-4, err_msg=kind)
    assert np.abs(found["deit"] - found["vit"]).max() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", TIMM)
def test_timms_checkpoints_give_timms_features(name):
    expected = json.loads(PATH.read_text())[name]
    model = keras_rs.backbone(f"hf://{name}", include_top=False, pooling="avg")
    np.testing.assert_allclose(model(formula_image(*TIMM_SIZE)[None]).numpy()[0, KEPT], expected, atol=1e-4)


@pytest.mark.slow
def test_the_origin_of_a_repository_is_its_commit_and_licence():
    origin = read_checkpoint("hf://timm/resnet18.a1_in1k@main").origin
    assert (origin["source"], len(origin["revision"]), origin["licence"]) == (
        "hf://timm/resnet18.a1_in1k",
        40,
        "apache-2.0",
    )


def test_a_checkpoint_brings_its_own_preprocessing(tmp_path):
    own = write_checkpoint(tmp_path / "own", "resnet")
    none = write_checkpoint(tmp_path / "none", "resnet", do_normalize=False, do_rescale=False)
    np.testing.assert_allclose(features(own), features(none, (IMAGES / 255 - MEAN) / STD), atol=1e-4)
    normalised = (IMAGES / 255 - MEAN) / STD
    np.testing.assert_allclose(
        features(own), features(own, normalised, include_preprocessing=False), atol=1e-4
    )
    cropped = write_checkpoint(tmp_path / "vit", "vit", size={"shortest_edge": 80}, crop_size=72)
    assert resolved(cropped, replace(IMAGERY, tile_size=(256, 256))).size == 72
    (own / "preprocessor_config.json").unlink()
    with noted("ImageNet's `mean` and `std`"):
        keras_rs.backbone(str(own), 2)


def test_shards_and_16_bits_are_read(tmp_path):
    folder = write_checkpoint(tmp_path, "resnet")
    expected = features(folder)
    tensors = safetensors.numpy.load_file(folder / "model.safetensors")
    (folder / "model.safetensors").unlink()
    shards = {name: f"part{index % 2}.safetensors" for index, name in enumerate(tensors)}
    for shard in set(shards.values()):
        save(
            {name: tensors[name] for name in tensors if shards[name] == shard},
            folder / shard,
            ml_dtypes.bfloat16,
        )
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": shards}))
    np.testing.assert_allclose(features(folder), expected, atol=0.02 * expected.max())


@pytest.mark.parametrize(
    ("config", "tensors", "cause"),
    [
        ({"architecture": "swin_tiny"}, {}, "type 'swin_tiny'.*resnet18, vit, vit_mae"),
        ({"model_args": {"output_stride": 8}}, {}, "output_stride=8"),
        ({"hidden_act": "silu"}, {}, "hidden_act=silu"),
        ({"depths": [1, 2]}, {}, r"lack layer2\.1\.conv1"),
        ({}, {"layer1.0.se.fc1.weight": np.zeros(2)}, r"se\.fc1\.weight are left over"),
        ({}, {"bn1.bias": np.zeros(3)}, "do not fit stem_norm"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, config, tensors, cause):
    path = write_checkpoint(tmp_path, "resnet18") / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | config))
    save(checkpoints.resnet_tensors(True) | tensors, tmp_path / "model.safetensors")
    with pytest.raises(KerasRSError, match=cause):
        keras_rs.backbone(str(tmp_path), 2)


def test_a_file_of_weights_needs_its_architecture_and_a_pth_needs_pytorch(tmp_path, monkeypatch):
    path = save(
        checkpoints.resnet_tensors(True, 13, (64, 128, 256, 512), depth=2), tmp_path / "ssl.safetensors"
    )
    with pytest.raises(KerasRSError, match="architecture=resnet50"):
        resolved(path)
    with pytest.raises(KerasRSError, match=r"takes 13 bands; got 5.*B02"):
        resolved(path, architecture="resnet18")
    trunk = keras_rs.backbone(str(path), None, (64, 64, 13), architecture="resnet18", include_top=False)
    assert trunk.output_shape == (None, 2, 2, 512)
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(KerasRSError, match=r"weights_only.*Install torch"):
        resolved(path.rename(path.with_suffix(".pth")), architecture="resnet18")


def test_a_gated_repository_gets_the_hubs_explanation(monkeypatch):
    def refuse(*_, **__):
        error = OSError("401 Client Error.\n\nCannot access gated repo")
        error.server_message = "Access to model a/b is restricted. Please log in."
        raise error

    monkeypatch.setattr("huggingface_hub.hf_hub_download", refuse)
    with pytest.raises(KerasRSError, match=r"hf://a/b: Access to model a/b is restricted\. Please log in"):
        resolved("hf://a/b")


def test_what_a_multispectral_checkpoint_does_not_say_is_said_or_refused(tmp_path):
    folder = write_checkpoint(tmp_path, "resnet18", bands=5)
    with noted("in their order"), noted("mean of 0"):
        recipe = resolved(folder)
    assert (recipe.input_bands, recipe.mean, recipe.std) == ((1, 2, 3, 4, 5), IMAGERY.mean, IMAGERY.std)
    for settings, cause in (
        ({"input_bands": "B02,B03,B04,B08,B12"}, "takes the band B12"),
        ({"input_bands": "1,2,3,4,6"}, "takes the band 6"),
        ({"mean": 0, "std": 1}, "not in the units"),
        ({"mean": "0,0", "std": 1}, "one number or as 5"),
        ({"mean": 0, "std": 1, "units": "physical"}, "no scale and offset"),
    ):
        with pytest.raises(KerasRSError, match=cause):
            resolved(folder, **{"input_bands": SENTINEL} | settings)


@pytest.mark.parametrize(
    ("settings", "offset", "expected"),
    [
        ({"mean": 0, "std": 1}, -0.1, (1000, 10_000)),
        ({"mean": 0, "std": 10_000}, -0.1, (1000, 10_000)),
        ({"mean": 1200, "std": 800}, -0.1, (2200, 800)),
        ({"mean": 1200, "std": 800}, 0, (1200, 800)),
        ({"mean": 1200, "std": 800, "units": "stored"}, -0.1, (1200, 800)),
    ],
)
def test_sentinel_2s_offset_is_taken_off_with_no_setting(tmp_path, settings, offset, expected):
    tagged = replace(IMAGERY, bands=tuple(replace(band, scale=1e-4, offset=offset) for band in IMAGERY.bands))
    recipe = resolved(
        write_checkpoint(tmp_path, "resnet18", bands=5), tagged, input_bands=SENTINEL, **settings
    )
    arguments = recipe.input_arguments(tagged, np.zeros(5), np.ones(5))
    np.testing.assert_allclose([arguments["mean"], arguments["std"]], np.tile(expected, (5, 1)).T)


@pytest.mark.parametrize("std", [1, 10_000])
def test_a_bare_backbone_gets_the_same_values_with_and_without_the_offset(tmp_path, std):
    said = {"band_names": SENTINEL, "mean": [0] * 5, "std": [std] * 5}
    folder = write_checkpoint(tmp_path / "s2", "resnet18", bands=5, **said)
    counts = arrays(1, bands=5)[0][0].astype(np.uint16) * 20
    for name, added in (("earlier.tif", 0), ("later.tif", 1000)):
        with rasterio.open(
            write_raster(tmp_path / "scenes" / name, counts + added, names=SENTINEL), "r+"
        ) as file:
            file.scales = [1e-4] * 5
            file.offsets = [-1e-4 * added] * 5
    expected = features(folder, counts[None] * np.float32(std / 10_000))
    np.testing.assert_allclose(keras_rs.embed(str(folder), tmp_path / "scenes"), expected[[0, 0]], atol=1e-4)


def test_a_whole_mae_checkpoint_loads(tmp_path):
    folder = write_checkpoint(tmp_path, "vit_small_patch16_224")
    expected = features(folder)
    decoder = dict.fromkeys(("decoder_pos_embed", "decoder_blocks.0.norm1.bias", "mask_token"), np.zeros(2))
    save(safetensors.numpy.load_file(folder / "model.safetensors") | decoder, folder / "model.safetensors")
    np.testing.assert_array_equal(features(folder), expected)


def test_a_hub_that_is_not_reached_is_not_taken_for_an_absent_file(tmp_path, monkeypatch):
    repository = tmp_path / "models--owner--name"
    commit = "a" * 40
    (repository / "snapshots").mkdir(parents=True)
    folder = write_checkpoint(repository / "snapshots" / commit, "resnet")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert read_checkpoint(f"hf://owner/name@{commit}").preprocessing.size == 32
    (folder / "preprocessor_config.json").unlink()
    with pytest.raises(KerasRSError, match="Cannot get the weights"):
        read_checkpoint(f"hf://owner/name@{commit}")
    absent = repository / ".no_exist" / commit  # Where the client keeps the Hub's answer that there is none.
    absent.mkdir(parents=True)
    (absent / "preprocessor_config.json").touch()
    assert read_checkpoint(f"hf://owner/name@{commit}").preprocessing.mean is None


def test_a_multispectral_backbone_gets_its_bands_by_name_and_in_its_units(tmp_path):
    said = {
        "band_names": ["B8", "B4", "B3", "B2"],
        "mean": [3000, 2000, 1000, 500],
        "std": [900, 800, 700, 600],
    }
    folder = write_checkpoint(tmp_path / "s2", "vit_small_patch16_224", bands=4, **said)
    images, labels = arrays(4, bands=5)
    images = images.astype(np.uint16) * np.array([20, 25, 30, 35, 40], np.uint16)
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        write_raster(tmp_path / "scenes" / label / f"{index}.tif", image, names=SENTINEL)
    model = keras_rs.train(folder, tmp_path / "scenes", precision="float32")
    given = keras.Model(model.network.input, model.network.get_layer("patches").input)(
        model.preparation(images)
    )
    np.testing.assert_allclose(
        given, (images[..., [3, 2, 1, 0]] - said["mean"]) / np.array(said["std"]), atol=1e-4
    )
    assert tuple(model.network.get_layer("other_pixels").indexes) == (4,)


@pytest.mark.parametrize("name", ["ResNet50", "DenseNet121", "MobileNet", "EfficientNetB0"])
def test_the_preprocessing_of_keras_is_measured(name):
    from keras_rs.backbones.applications import application_preprocessing

    order, mean, std = application_preprocessing(name)
    expected = sys.modules[getattr(keras.applications, name).__module__].preprocess_input(IMAGES.copy())
    np.testing.assert_allclose((IMAGES[..., order] - mean) / std, expected, atol=1e-4)


@pytest.mark.slow
def test_a_network_of_keras_keeps_its_answers_and_gets_stages(tmp_path, rng):
    plain = keras.applications.MobileNet(include_top=False, weights=None, pooling="avg")
    for kernel in (weight for weight in plain.weights if weight.ndim == 4):  # Else its outputs fade to 0.
        inputs = 9 if kernel.shape[3] == 1 else np.prod(kernel.shape[:3])
        kernel.assign(rng.normal(size=kernel.shape) * np.sqrt(2 / inputs))
    plain.save_weights(path := tmp_path / "mobile.weights.h5")
    model = keras_rs.backbone("keras:MobileNet", 2, weights=str(path), freeze="stage_4")
    expected = plain(IMAGES / 127.5 - 1).numpy()
    assert expected.std(axis=0).max() > 1e-3
    found = keras.Model(model.input, model.get_layer("features").output)(IMAGES)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert [stage.stride for stage in structure_of(model).stages] == [2, 4, 8, 16, 32]
    assert [model.get_layer(f"conv_pw_{number}").trainable for number in (11, 12)] == [False, True]
    with pytest.raises(KerasRSError, match=r"no network 'Mobile'.*MobileNet"):
        keras_rs.backbone("keras:Mobile", 2)


def test_a_run_and_a_card_name_the_weights_and_their_licence(tmp_path):
    folder = write_checkpoint(tmp_path / "tiny", "resnet18")
    result = cli(
        "train", folder, write_folder(tmp_path / "scenes", 4), "--out", tmp_path / "run", "--train-ratio", 1
    )
    assert result.exit_code == 0, result.stderr
    record = json.loads((tmp_path / "run" / "run.json").read_text())
    assert record["pretrained"] == {"source": "a local folder", "revision": None, "licence": "cc-by-4.0"}
    export = keras_rs.export(tmp_path / "run", tmp_path / "model.onnx", "onnx")
    assert "cc-by-4.0" in export.card.read_text() and str(tmp_path) not in export.card.read_text()


FINE_TUNING = {"method": "finetune", "epochs": 12, "learning_rate": 0.01, "cached_views": 1}
ALL = [(kind, {}) for kind in KINDS] + [
    ("hf://timm/efficientnet_b0.ra_in1k", {"blocks": 4, "size": 32}),
    ("hf://timm/convnext_tiny.fb_in22k", {"size": 32}),
    ("convnext_atto", {}),
    ("resnet18", FINE_TUNING | {"freeze": "stage_1"}),
    ("deit", FINE_TUNING | {"freeze": "block_1"}),
    ("keras:MobileNetV3Small", {"weights": None, "size": 64}),
    ("keras:ConvNeXtTiny", {"weights": None, "size": 64}),
]
# The layouts give the same networks, as shown above. These differ most from the zoo's own.
USUAL = [("vit_small_patch14_reg4_dinov2", {}), ALL[-4], ALL[-5], ALL[-7]]
ON_REQUEST = pytest.mark.skipif(
    "KERAS_RS_TEST_BACKBONES" not in os.environ, reason="set KERAS_RS_TEST_BACKBONES"
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [pytest.param(*case, marks=[] if case in USUAL else ON_REQUEST, id=case[0]) for case in ALL],
)
def test_the_contract_holds(kind, settings, tmp_path):
    name = kind if kind.startswith(("keras:", "hf://")) else write_checkpoint(tmp_path / kind, kind)
    model = keras_rs.train(
        name, scene_set(24 if "method" in settings else 8), precision="float32", **settings
    )
    images, labels = arrays(8, seed=1)
    model.save(tmp_path / "model.keras")
    table = keras_rs.predict(tmp_path / "model.keras", images[::-1])
    assert np.mean(table["predicted"] == labels[::-1]) > 0.85
    np.testing.assert_allclose(probabilities(table)[::-1], model(images), atol=1e-4)
    vectors = keras_rs.embed(model, images)
    distances = np.linalg.norm(vectors[:, None] - vectors, axis=-1) + np.diag([np.inf] * len(images))
    assert np.mean(distances.argmin(axis=1) // 8 == np.arange(24) // 8) > 0.85
    heat = keras_rs.explain(model, images[0])[0]
    assert (heat.shape, heat.min(), heat.max()) == ((32, 32), 0, 1)
    for format in ("savedmodel", "onnx", "litert"):
        assert keras_rs.export(model, tmp_path / format, format).largest_difference < 1e-3
