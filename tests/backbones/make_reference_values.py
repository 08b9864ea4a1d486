"""Writes `reference_values.json` from the reference implementations. Needs torch, timm and transformers."""

import json
from pathlib import Path

import numpy as np

CASES = {"dinov2": [(224, 224), (126, 182)], "resnet50": [(224, 224), (97, 130)]}
KEPT = slice(None, None, 16)


def formula_image(height, width):
    """A picture with detail at several scales, from a formula."""
    y, x, band = np.indices((height, width, 3))
    return (127.5 + 70 * np.sin(x / 9 + band) * np.cos(y / 17) + 50 * np.sin(x * y / 300 + 2 * band)).astype(
        np.float32
    )


def main():
    import timm
    import torch
    import transformers

    values = {}
    for name, source in (("dinov2", "facebook/dinov2-small"), ("resnet50", "microsoft/resnet-50")):
        model = transformers.AutoModel.from_pretrained(source).eval()
        for size in CASES[name]:
            pixels = (formula_image(*size) / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
            with torch.no_grad():
                output = model(torch.tensor(pixels, dtype=torch.float32).permute(2, 0, 1)[None])
            tokens = output.last_hidden_state[0]
            features = (
                torch.cat([tokens[0], tokens[1:].mean(0)])
                if name == "dinov2"
                else output.pooler_output.flatten()
            )
            values[f"{name} {size}"] = [round(value, 6) for value in features[KEPT].tolist()]
    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    pixels = (formula_image(97, 130) / 255 - model.pretrained_cfg["mean"]) / model.pretrained_cfg["std"]
    features = model(torch.tensor(pixels, dtype=torch.float32).permute(2, 0, 1)[None])[0]
    values["timm/resnet18.a1_in1k"] = [round(value, 6) for value in features[KEPT].tolist()]
    Path(__file__).with_name("reference_values.json").write_text(json.dumps(values) + "\n")


if __name__ == "__main__":
    main()
