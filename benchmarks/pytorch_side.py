"""PyTorch's side of `against_pytorch.py`. It does the work in each line of input, and prints the scenes."""

import functools
import itertools
import sys
from collections.abc import Callable

import torch
from torch import nn

CLASSES = 21


class DINOv2(nn.Module):
    """A classifier on the class token and the mean patch token."""

    def __init__(self) -> None:
        import transformers

        super().__init__()
        self.backbone = transformers.AutoModel.from_pretrained(
            "facebook/dinov2-small", attn_implementation="sdpa"
        )
        # Ours resizes the position embedding once, so PyTorch is spared that work too.
        embeddings = self.backbone.embeddings
        resized = embeddings.interpolate_pos_encoding(torch.zeros(1, 257, 384), 224, 224)
        embeddings.position_embeddings = nn.Parameter(resized.detach())
        self.head = nn.Linear(768, CLASSES)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        tokens = self.backbone(images).last_hidden_state
        return self.head(torch.cat([tokens[:, 0], tokens[:, 1:].mean(1)], 1))


def lpcnn(is_fast: bool) -> nn.Module:
    channels, layers = (3, 32, 64, 128, 128) if is_fast else (3, 64, 128, 256), []
    for number, (inputs, filters) in enumerate(itertools.pairwise(channels), 2):
        layers += [nn.Conv2d(inputs, filters, 3, padding=0 if is_fast else 1, bias=not is_fast)]
        layers += [nn.MaxPool2d(2)] if number < len(channels) else []
        layers += [nn.BatchNorm2d(filters, eps=1e-3)] if is_fast else []
        layers += [nn.ReLU(inplace=True)]
    head = (
        nn.AdaptiveMaxPool2d(2),
        nn.Dropout(0.5),
        nn.Conv2d(channels[-1], CLASSES, 1),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
    )
    return nn.Sequential(*layers, *head).to(memory_format=torch.channels_last)


@functools.cache
def stepper(name: str, side: int, mode: str, precision: str, batch: int) -> Callable[[], None]:
    model = (DINOv2() if name == "dinov2" else lpcnn(name == "lpcnn_small")).train()
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    images = torch.rand(batch, 3, side, side).contiguous(memory_format=torch.channels_last)
    labels = torch.zeros(batch, dtype=torch.long)
    call = torch.compile(model, dynamic=False) if mode == "compiled" else model

    def step() -> None:
        with torch.autocast("cpu", torch.bfloat16, precision == "autocast"):
            outputs = call(images)
        nn.functional.cross_entropy(outputs.float(), labels).backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def work(name: str, side: str, scenes: str, mode: str, precision: str, batch: str) -> int:
    steps = int(scenes) // int(batch)
    for _ in range(steps):
        stepper(name, int(side), mode, precision, int(batch))()
    return steps * int(batch)


if __name__ == "__main__":
    for line in sys.stdin:
        print(work(*line.split()), flush=True)
