"""What one would write without keras_rs: the peers of `commands.py`. They check nothing about the files.

They find the model in the present folder, where `peers.py prepare PRESET` puts it.
"""

import csv
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image

BATCH, SIDE = 8, 256


def prepare(preset: str) -> None:
    """Writes a preset for the peers: LPCNN's weights and its ONNX export, or DINOv2's classifier."""
    import keras_rs

    model = keras_rs.load_model(preset)
    is_lpcnn = preset.startswith("lpcnn")
    if is_lpcnn:
        keras_rs.export(model, "model.onnx")
    np.savez(
        "weights.npz",
        *(model.network if is_lpcnn else model.network.get_layer("logits")).get_weights(),
        centre=model.preparation.centre,
        spread=model.preparation.spread,
        temperature=model.metadata.temperature,
        class_names=model.class_names,
    )


def decode(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.array(image.convert("RGB"))


def with_pytorch(paths: list[Path]) -> tuple[list[str], np.ndarray]:
    """A `DataLoader`, channels last, and batch normalisation as in eager PyTorch."""
    import torch
    from pytorch_side import lpcnn
    from torch.nn import functional

    saved, network = np.load("weights.npz"), lpcnn(is_fast=True).eval()
    weights = [weight for name, weight in network.state_dict().items() if "num_batches" not in name]
    for number, weight in enumerate(weights):
        values = torch.from_numpy(saved[f"arr_{number}"])
        weight.copy_(values.permute(3, 2, 0, 1) if values.ndim == 4 else values)
    centre, spread = (torch.from_numpy(saved[key])[:, None, None] for key in ("centre", "spread"))

    def load(path: Path) -> torch.Tensor:
        x = torch.from_numpy(decode(path)).permute(2, 0, 1).float()[None]
        if x.shape[2:] != (SIDE, SIDE):
            x = functional.interpolate(x, SIDE, mode="bilinear")
        return (functional.avg_pool2d(x, 2) - centre) / spread

    loader = torch.utils.data.DataLoader(
        paths,
        BATCH,
        num_workers=int(os.environ.get("WORKERS", os.cpu_count())),
        collate_fn=lambda batch: torch.cat([load(path) for path in batch]),
    )
    with torch.inference_mode():
        logits = torch.cat([network(x.contiguous(memory_format=torch.channels_last)) for x in loader])
    return list(saved["class_names"]), (logits / float(saved["temperature"])).softmax(1).numpy()


def with_transformers(paths: list[Path]) -> tuple[list[str], np.ndarray]:
    """DINOv2-small, with the preset's linear classifier on the same features of every block."""
    import torch
    from torch.nn import functional
    from transformers import Dinov2Model

    saved = np.load("weights.npz")
    network = Dinov2Model.from_pretrained("facebook/dinov2-small").eval()
    mean, std = torch.tensor([[123.675, 116.28, 103.53], [58.395, 57.12, 57.375]])[..., None, None]

    def features(batch: list[Path]) -> torch.Tensor:
        images = [torch.from_numpy(decode(path)).permute(2, 0, 1).float()[None] for path in batch]
        x = torch.cat([functional.interpolate(image, 224, mode="bilinear") for image in images])
        states = network((x - mean) / std, output_hidden_states=True).hidden_states[1:]
        blocks = [network.layernorm(state) for state in states]
        pooled = [torch.cat([x[:, 0], x[:, 1:].mean(1)], 1) for x in blocks]
        return torch.cat([*pooled[:-1], *(x[:, 1:].std(1, correction=0) for x in blocks), pooled[-1]], 1)

    with torch.inference_mode():
        vectors = torch.cat([features(paths[at : at + 4]) for at in range(0, len(paths), 4)])
        logits = vectors @ torch.from_numpy(saved["arr_0"]) + torch.from_numpy(saved["arr_1"])
    return list(saved["class_names"]), (logits / float(saved["temperature"])).softmax(1).numpy()


def with_onnxruntime(paths: list[Path]) -> tuple[list[str], np.ndarray]:
    """Our export, with a file at a time on each core."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession("model.onnx", options)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        rows = pool.map(lambda path: session.run(None, {"image": decode(path)[None].astype("f4")})[0], paths)
        probabilities = np.concatenate(list(rows))
    return json.loads(session.get_modelmeta().custom_metadata_map["class_names"]), probabilities


PEERS = {"pytorch": with_pytorch, "transformers": with_transformers, "onnxruntime": with_onnxruntime}


def main(peer: str, folder: str, out: str) -> None:
    paths = sorted(path for path in Path(folder).rglob("*") if path.suffix in (".jpg", ".tif"))
    names, probabilities = PEERS[peer](paths)
    with open(out, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["path", *(f"p_{name}" for name in names)])
        writer.writerows([path, *row] for path, row in zip(paths, probabilities.tolist(), strict=True))


if __name__ == "__main__":
    if sys.argv[1] == "prepare":
        prepare(sys.argv[2])
    else:
        main(*sys.argv[1:])
