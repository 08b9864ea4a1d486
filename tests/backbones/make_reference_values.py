"""Writes `reference_values.json` from the reference implementations. Needs torch, timm and transformers."""

import functools
import json
from pathlib import Path

import numpy as np

PATH = Path(__file__).with_name("reference_values.json")
CASES = {"dinov2": [(224, 224), (126, 182)], "resnet50": [(224, 224), (97, 130)]}
INCEPTION = "timm/inception_v3.tv_in1k"
TIMM = [
    "timm/resnet18.a1_in1k",
    "timm/mobilenetv3_large_100.ra_in1k",
    "timm/efficientnet_b0.ra_in1k",
    "timm/convnext_tiny.fb_in22k",
]
TIMM_SIZE = (97, 130)
KEPT = slice(None, None, 16)


def formula_image(height, width):
    """A picture with detail at several scales, from a formula."""
    y, x, band = np.indices((height, width, 3))
    values = 127.5 + 70 * np.sin(x / 9 + band) * np.cos(y / 17) + 50 * np.sin(x * y / 300 + 2 * band)
    return values.astype(np.float32)


def as_tensor(size, mean, std):
    import torch

    pixels = (formula_image(*size) / 255 - mean) / std
    return torch.tensor(pixels, dtype=torch.float32).permute(2, 0, 1)[None]


def transformers_features():
    import torch
    import transformers

    for name, source in (("dinov2", "facebook/dinov2-small"), ("resnet50", "microsoft/resnet-50")):
        model = transformers.AutoModel.from_pretrained(source).eval()
        for size in CASES[name]:
            output = model(as_tensor(size, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]))
            if name == "dinov2":
                tokens = output.last_hidden_state[0]
                yield f"{name} {size}", torch.cat([tokens[0], tokens[1:].mean(0)])
            else:
                yield f"{name} {size}", output.pooler_output.flatten()


def timm_features():
    import timm
    import torch.nn.functional as functional

    # Inception-V3's weights were trained in TensorFlow, whose average pools leave the padding out.
    functional.avg_pool2d = functools.partial(functional.avg_pool2d, count_include_pad=False)
    for name in [*TIMM, INCEPTION]:
        model = timm.create_model(name.removeprefix("timm/"), pretrained=True, num_classes=0).eval()
        image = as_tensor(TIMM_SIZE, model.pretrained_cfg["mean"], model.pretrained_cfg["std"])
        yield name, model.forward_features(image)[0].mean((1, 2))


def rounded(features):
    return {name: [round(value, 6) for value in vector[KEPT].tolist()] for name, vector in features}


if __name__ == "__main__":
    PATH.write_text(json.dumps(rounded([*transformers_features(), *timm_features()])) + "\n")
