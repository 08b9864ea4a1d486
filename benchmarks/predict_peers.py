"""What one would write without keras_rs: the peers of `predict.py`. They check nothing about the files."""

import csv
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image

BATCH, SIDE = 8, 256


def decode(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.array(image.convert("RGB"))


def with_pytorch(work: Path, paths: list[Path]) -> tuple[list[str], np.ndarray]:
    """A `DataLoader`, channels last, and batch normalisation as in eager PyTorch."""
    import torch
    from pytorch_side import lpcnn
    from torch.nn import functional

    saved, network = np.load(work / "weights.npz"), lpcnn(is_fast=True).eval()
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


def with_onnx_runtime(work: Path, paths: list[Path]) -> tuple[list[str], np.ndarray]:
    """Our export, with a file at a time on each core."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(work / "model.onnx", options)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        rows = pool.map(lambda path: session.run(None, {"image": decode(path)[None].astype("f4")})[0], paths)
        probabilities = np.concatenate(list(rows))
    return json.loads(session.get_modelmeta().custom_metadata_map["class_names"]), probabilities


def main(peer: str, work: str, folder: str, out: str) -> None:
    paths = sorted(path for path in Path(folder).rglob("*") if path.suffix in (".jpg", ".tif"))
    names, probabilities = (with_pytorch if peer == "pytorch" else with_onnx_runtime)(Path(work), paths)
    with open(out, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["path", *(f"p_{name}" for name in names)])
        writer.writerows([path, *row] for path, row in zip(paths, probabilities.tolist(), strict=True))


if __name__ == "__main__":
    main(*sys.argv[1:])
