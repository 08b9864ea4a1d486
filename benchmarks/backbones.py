"""Compares `keras_rs.backbone` with timm and Transformers, on real scenes.

    python benchmarks/backbones.py PYTHON_WITH_TORCH uc_merced sentinel2.tif [--scenes 2] [--only NAME]...

That Python needs torch, timm and transformers. The raster has 13 bands. The libraries write the checkpoints
that cannot be downloaded, from random weights. Each side normalises the pixels by its own reading of the
checkpoint. The last feature maps, and a transformer's class token, must agree to 1e-4 of their largest value.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

TOLERANCE = 1e-4
REFLECTANCE = {"mean": 0, "std": 10_000}
NARROW = {"embed_dim": 48, "depth": 2, "num_heads": 3}
SMALL = {"hidden_size": 48, "num_hidden_layers": 2, "num_attention_heads": 3}


class Case(NamedTuple):
    """With `arguments`, the library builds `name` with random weights. `side` is that of the scenes."""

    library: str
    name: str
    arguments: dict[str, Any] | None = None
    side: int = 224
    is_state_dict: bool = False


CASES = {
    **{
        f"timm/{name}": Case("timm", f"hf-hub:timm/{name}")
        for name in (
            "resnet18.a1_in1k",
            "resnet50.a1_in1k",
            "mobilenetv3_large_100.ra_in1k",
            "efficientnet_b0.ra_in1k",
            "convnext_tiny.fb_in22k",
        )
    },
    **{
        name: Case("timm", name, {}, side=97)
        for name in (
            "mobilenetv3_small_050",
            "mobilenetv3_large_075",
            "tf_mobilenetv3_small_075",
            "efficientnet_b2",
            "tf_efficientnet_b3",
            "convnext_atto",
        )
    },
    **{
        name: Case("transformers", name)
        for name in (
            "microsoft/resnet-50",
            "google/vit-base-patch16-224",
            "facebook/dinov2-small",
            "facebook/dinov2-base",
        )
    },
    "13-band ResNet": Case("timm", "resnet50", {"in_chans": 13}, is_state_dict=True),
    "13-band ViT": Case("timm", "vit_small_patch16_224", {"in_chans": 13}, is_state_dict=True),
    "timm DINOv2 with registers": Case("timm", "vit_small_patch14_reg4_dinov2", {}),
    "timm DINOv2": Case("timm", "vit_small_patch14_dinov2", NARROW),
    "timm DeiT distilled": Case("timm", "deit_tiny_distilled_patch16_224", NARROW, side=160),
    "timm DeiT III": Case("timm", "deit3_small_patch16_224", NARROW, side=256),
    "DINOv2 with registers": Case("transformers", "dinov2_with_registers", SMALL | {"image_size": 518}),
    "DeiT": Case("transformers", "deit", SMALL | {"intermediate_size": 96}),
    "MAE": Case("transformers", "vit_mae", SMALL | {"intermediate_size": 96, "mask_ratio": 0.0}),
    "ViT at another size": Case("transformers", "vit", SMALL | {"intermediate_size": 96}, side=160),
    "ResNet-18": Case(
        "transformers",
        "resnet",
        {"layer_type": "basic", "depths": [2] * 4, "hidden_sizes": [64, 128, 256, 512]},
    ),
}


def scramble(model: Any) -> None:
    """New networks have constant biases, scales and statistics, which would hide a mix-up among them."""
    import torch

    for name, tensor in model.state_dict().items():
        if tensor.is_floating_point() and (tensor.ndim == 1 or "token" in name):
            tensor += 0.2 * torch.rand_like(tensor)


def run_timm(case: Case, pixels: np.ndarray, folder: Path) -> np.ndarray:
    import timm
    import torch
    from safetensors.torch import save_file
    from timm.models._hub import save_for_hf

    arguments = dict(case.arguments or {})
    if "_patch" in case.name:
        arguments["dynamic_img_size"] = True
    model = timm.create_model(case.name, pretrained=case.arguments is None, **arguments).eval()
    if case.arguments is not None:
        scramble(model)
    if case.is_state_dict:
        save_file(model.state_dict(), folder / "weights.safetensors")
        pixels = (pixels - REFLECTANCE["mean"]) / REFLECTANCE["std"]
    else:
        if case.arguments is not None:
            save_for_hf(model, folder, model_args=case.arguments, safe_serialization=True)
        pixels = (pixels / 255 - model.pretrained_cfg["mean"]) / model.pretrained_cfg["std"]
    return model.forward_features(torch.tensor(pixels).float().permute(0, 3, 1, 2)).numpy()


def run_transformers(case: Case, pixels: np.ndarray, folder: Path) -> np.ndarray:
    import torch
    import transformers
    from huggingface_hub import hf_hub_download

    if case.arguments is None:
        model = transformers.AutoModel.from_pretrained(case.name)
        said = json.loads(Path(hf_hub_download(case.name, "preprocessor_config.json")).read_bytes())
    else:
        config = transformers.AutoConfig.for_model(case.name, **case.arguments)
        kind = (
            transformers.AutoModelForPreTraining
            if case.name == "vit_mae"
            else transformers.AutoModelForImageClassification
        )
        config.architectures = ["DeiTForImageClassification"] if case.name == "deit" else None
        model = kind.from_config(config)
        scramble(model)
        model.save_pretrained(folder, max_shard_size="200KB" if case.name == "deit" else "1GB")
        model = model.base_model
        said = {"image_mean": [0.3, 0.4, 0.5], "image_std": [0.2, 0.3, 0.25]}
        (folder / "preprocessor_config.json").write_text(json.dumps(said))
    images = torch.tensor((pixels / 255 - said["image_mean"]) / said["image_std"]).float().permute(0, 3, 1, 2)
    options: dict[str, Any] = {"interpolate_pos_encoding": True} if case.name == "vit" else {}
    if case.name == "vit_mae":  # It shuffles the patches by this noise.
        options["noise"] = torch.arange(196.0).expand(len(images), -1)
    return model.eval()(images, **options).last_hidden_state.numpy()


def pixels_for(case: Case, folder: Path) -> np.ndarray:
    scenes = np.load(folder / ("sentinel.npy" if case.is_state_dict else "rgb.npy"))
    return scenes[:, : case.side, : case.side].astype(np.float32)


def reference_side(folder: Path, names: list[str]) -> None:
    import torch

    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    for number, name in enumerate(names):
        case = CASES[name]
        own = folder / str(number)
        own.mkdir()
        run = run_timm if case.library == "timm" else run_transformers
        np.save(own / "expected.npy", run(case, pixels_for(case, folder), own))


def difference(name: str, pixels: np.ndarray, folder: Path) -> float:
    import keras

    import keras_rs
    from keras_rs.backbones.backbone import stage_maps

    case = CASES[name]
    source = f"hf://{name}" if case.arguments is None else str(folder)
    options: dict[str, Any] = {}
    if case.is_state_dict:
        source = str(folder / "weights.safetensors")
        options = {"architecture": case.name, **REFLECTANCE}
    model = keras_rs.backbone(source, 2, pixels.shape[1:], **options)
    both = keras.Model(model.input, [stage_maps(model)[-1], model.get_layer("pooled").output])
    maps, pooled = (x.numpy() for x in both(pixels))
    expected = np.load(folder / "expected.npy")
    if expected.ndim == 4:
        errors = [maps - expected.transpose(0, 2, 3, 1)]
    else:
        patches = maps.reshape(len(maps), -1, maps.shape[-1])
        errors = [patches - expected[:, -patches.shape[1] :], pooled[:, : maps.shape[-1]] - expected[:, 0]]
    return max(np.abs(error).max() for error in errors) / np.abs(expected).max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("python")
    parser.add_argument("data", help="a scene set of at least 256 px")
    parser.add_argument("raster")
    parser.add_argument("--scenes", type=int, default=2)
    parser.add_argument("--only", action="append", choices=CASES)
    arguments = parser.parse_args()
    names = arguments.only or list(CASES)

    import rasterio

    import keras_rs

    scenes = keras_rs.load_scenes(arguments.data)
    chosen = np.random.default_rng(0).permutation(len(scenes))
    whole = (pixels for index in chosen if min((pixels := scenes.pixels(index)).shape[:2]) >= 256)
    with rasterio.open(arguments.raster) as raster:
        sentinel = raster.read(out_shape=(13, 224, 224)).transpose(1, 2, 0)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        np.save(folder / "rgb.npy", [next(whole)[:256, :256] for _ in range(arguments.scenes)])
        np.save(folder / "sentinel.npy", [sentinel])
        subprocess.run([arguments.python, __file__, "--reference", folder, *names], check=True)
        print("checkpoint,library,difference")
        worst = 0.0
        for number, name in enumerate(names):
            found = difference(name, pixels_for(CASES[name], folder), folder / str(number))
            print(f"{name},{CASES[name].library},{found:.1e}", flush=True)
            worst = np.maximum(worst, found)
    sys.exit(not worst < TOLERANCE)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--reference"]:
        reference_side(Path(sys.argv[2]), sys.argv[3:])
    else:
        main()
