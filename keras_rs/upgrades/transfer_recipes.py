"""The fields that the recipes of backbones and of users' builders have gained."""

from collections.abc import Container, Sequence
from typing import Any

Stored = dict[str, Any]


_TRANSFER = ("se_inception_v3", "dinov2", "resnet50")
NAMED = (*_TRANSFER, "mobilenet_v3", "cell_probe")
# A format, the models whose recipes gained fields in it, and the values that give the earlier behaviour.
ADDED_SETTINGS: list[tuple[int, Sequence[str], Stored]] = [
    (2, _TRANSFER, {"momentum": 0.9}),
    (2, _TRANSFER, {"features": "last", "probe": "logistic", "visits": 10_000}),
    (2, ["se_inception_v3"], {"largest_size": 192}),
    (2, ["dinov2"], {"blocks": None}),
    (3, ["own"], {"visits": 50_000}),
    (3, ["own"], {"method": "finetune", "features": None, "probe": "ridge", "softmax_decay": None}),
    (3, ["own"], {"freeze": None, "cached_views": 4, "views": 1, "patch_ratio": None}),
    (4, [*_TRANSFER, "checkpoint", "keras", "own"], {"lora_rank": None}),
    (4, ["dinov2", "resnet50"], dict.fromkeys(("architecture", "input_bands", "mean", "std", "units"))),
    (4, ["resnet50"], {"blocks": None}),
    (4, ["checkpoint"], {"config": None}),
]


def kind_of(model: str, recipe: Container[str]) -> str:
    """For a model outside the zoo, its name in the rows above. "own" stands for a user's builder."""
    if model.startswith("keras:"):
        return "keras"
    return "checkpoint" if model.startswith("hf://") or "input_bands" in recipe else "own"
