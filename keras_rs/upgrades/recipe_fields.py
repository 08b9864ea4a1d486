"""The fields that recipes have gained, and the revisions by which benchmark rows know a recipe."""

import hashlib
import json
from collections.abc import Container, Mapping, Sequence
from typing import Any

_TRANSFER = ("se_inception_v3", "dinov2", "resnet50")
_NAMED = ("lpcnn", "hcsae", "gbrcn", *_TRANSFER, "mobilenet_v3", "cell_probe", "baseline")
# A format, the models whose recipes gained fields in it, and the values that give the earlier behaviour.
# "own" stands for a user's builder, and "checkpoint" and "keras" for a backbone that is given by its name.
_ADDED_SETTINGS: list[tuple[int, Sequence[str], dict[str, Any]]] = [
    (2, ["lpcnn", "gbrcn"], {"momentum": 0.9}),
    (2, ["lpcnn"], {"layout": "uc_merced", "dense_grid": None, "visits": 150_000, "views": 1}),
    (2, ["hcsae"], {"largest_size": 128, "group_sizes": [192, 128], "probe": "logistic"}),
    (2, ["gbrcn"], {"filters": None, "pools": 2, "largest_size": 84, "visits": 28_000}),
    (2, _TRANSFER, {"momentum": 0.9}),
    (2, _TRANSFER, {"features": "last", "probe": "logistic", "visits": 10_000}),
    (2, ["se_inception_v3"], {"largest_size": 192}),
    (2, ["dinov2"], {"blocks": None}),
    (3, ["lpcnn"], {"filters": None, "pools": None}),
    (3, ["own"], {"visits": 50_000}),
    (3, ["own"], {"method": "finetune", "features": None, "probe": "ridge", "softmax_decay": None}),
    (3, ["own"], {"freeze": None, "cached_views": 4, "views": 1, "patch_ratio": None}),
    (4, ["hcsae"], {"zooms": [1.0]}),
    (4, [*_TRANSFER, "checkpoint", "keras", "own"], {"lora_rank": None}),
    (4, ["dinov2", "resnet50"], dict.fromkeys(("architecture", "input_bands", "mean", "std", "units"))),
    (4, ["resnet50"], {"blocks": None}),
    (4, ["checkpoint"], {"config": None}),
]
# By the hash of a released recipe, the revision that its rows in `results.csv` have.
_RELEASED_REVISIONS = {
    **dict.fromkeys(["dba41ae9", "1b6be52f", "05dff16f", "a5cc9acc", "759a4a01"], ""),
    **dict.fromkeys(["a920bee1", "f106d252", "27261cd5", "6460c4d2"], ""),
    **{"b66b6d72": "25cb6747", "6b517aa4": "bebb9567", "df1ce65c": "3911b444", "c0f3c835": "7dd72e0c"},
    **{"1843a3f3": "7cc6254d", "2ee3c949": "5ea01577", "e57deeda": "29406929", "5ed492d2": "707ab708"},
    **{"627b3092": "c34bdd2a", "61395be8": "7d9bc055", "959488ef": "5a5d4f14", "8d93f63b": "2dc91edd"},
    **{"52e8e410": "6e541f6a", "942a60e0": "d390b3fd", "7a05039e": "b2f1a9e5", "3e094ad2": "e742af77"},
    **{"8878467f": "c34bdd2a", "82ece86d": "a2bc0899", "4fb99c0b": "5f0c085f", "49527069": "b9908f8a"},
}


def added_settings(model: str, since: int, recipe: Container[str] = ()) -> dict[str, Any]:
    """The fields that a model's recipe has gained after a format, with their earlier behaviour."""
    name = model.partition("+")[0]  # A variant has its model's recipe.
    if name.startswith("keras:"):
        name = "keras"
    elif name not in _NAMED:
        name = "checkpoint" if name.startswith("hf://") or "input_bands" in recipe else "own"
    rows = [settings for version, models, settings in _ADDED_SETTINGS if version > since and name in models]
    return {key: value for settings in rows for key, value in settings.items()}


def recipe_revision(model: str, recipe: Mapping[str, Any]) -> str:
    """What tells a recipe's benchmark rows from those of its other versions. Adding a field keeps it."""
    added = added_settings(model, since=2).items()
    fields = dict(item for item in json.loads(json.dumps(recipe)).items() if item not in added)
    digest = hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()[:8]
    return _RELEASED_REVISIONS.get(digest, digest)
