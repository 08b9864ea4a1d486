"""PyTorch's side of `against_pytorch.py`. It does the work in each line of input, and prints the scenes."""

import functools
import itertools
import sys

import torch
from torch import nn

SCENES = 32


@functools.cache
def network(name: str, task: str, precision: str) -> nn.Module:
    if name == "dinov2":
        import transformers

        model = transformers.AutoModel.from_pretrained("facebook/dinov2-small", attn_implementation="sdpa")
    else:
        layers = []
        for number, (inputs, filters) in enumerate(itertools.pairwise((3, 32, 64, 128, 128))):
            pool = [nn.MaxPool2d(2)] if number < 3 else []
            layers += [
                nn.Conv2d(inputs, filters, 3, bias=False),
                *pool,
                nn.BatchNorm2d(filters),
                nn.ReLU(inplace=True),
            ]
        head = (
            nn.AdaptiveMaxPool2d(2),
            nn.Dropout(0.5),
            nn.Conv2d(128, 21, 1),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
        )
        model = nn.Sequential(*layers, *head).to(memory_format=torch.channels_last)
    return model.to(torch.bfloat16 if precision == "weights" else torch.float32).train(task == "training")


@functools.cache
def optimizer(model: nn.Module) -> torch.optim.Optimizer:
    return torch.optim.AdamW(model.parameters(), fused=True)


def work(name: str, task: str, precision: str, batch: str) -> int:
    model, size = network(name, task, precision), int(batch)
    side = 224 if name == "dinov2" else 80 if task == "training" else 128
    images = torch.rand(size, 3, side, side, dtype=next(model.parameters()).dtype).contiguous(
        memory_format=torch.channels_last
    )
    steps = (1 if name == "dinov2" else 10) * SCENES // size
    for _ in range(steps):
        with (
            torch.inference_mode(task != "training"),
            torch.autocast("cpu", torch.bfloat16, precision == "autocast"),
        ):
            outputs = model(images)
        if task == "training":
            nn.functional.cross_entropy(outputs.float(), torch.zeros(size, dtype=torch.long)).backward()
            optimizer(model).step()
            optimizer(model).zero_grad()
    return steps * size


if __name__ == "__main__":
    for line in sys.stdin:
        print(work(*line.split()), flush=True)
