"""Brings what earlier releases stored up to today's format. No other module knows an earlier one."""

import functools
import hashlib
import html
import inspect
import json
import os
import re
import types
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from keras_rs.errors import KerasRSError, warn

FORMAT_VERSION = 3
Stored = dict[str, Any]
Kind = Literal["model", "run", "map run"]

_TRANSFER = ("se_inception_v3", "dinov2", "resnet50")
_NAMED = ("lpcnn", "hcsae", "gbrcn", *_TRANSFER, "cell_probe", "baseline")
# A format, the models whose recipes gained fields in it, and the values that give the earlier behaviour.
# "own" stands for a user's builder, and "baseline" for the classical methods.
_ADDED_SETTINGS: list[tuple[int, Sequence[str], Stored]] = [
    (2, ["lpcnn", "gbrcn", *_TRANSFER], {"momentum": 0.9}),
    (2, ["lpcnn"], {"layout": "uc_merced", "dense_grid": None, "visits": 150_000, "views": 1}),
    (2, ["hcsae"], {"largest_size": 128, "group_sizes": [192, 128], "probe": "logistic"}),
    (2, ["gbrcn"], {"filters": None, "pools": 2, "largest_size": 84, "visits": 28_000}),
    (2, _TRANSFER, {"features": "last", "probe": "logistic", "visits": 10_000}),
    (2, ["se_inception_v3"], {"largest_size": 192}),
    (2, ["dinov2"], {"blocks": None}),
    (3, ["lpcnn"], {"filters": None, "pools": None}),
    (3, ["own"], {"visits": 50_000}),
    (3, ["own"], {"method": "finetune", "features": None, "probe": "ridge", "softmax_decay": None}),
    (3, ["own"], {"freeze": None, "cached_views": 4, "views": 1, "patch_ratio": None}),
]
# By the hash of each recipe of format 2, the revision that its rows in `results.csv` have.
_RELEASED_REVISIONS = {
    **dict.fromkeys(["dba41ae9", "1b6be52f", "05dff16f", "a5cc9acc", "759a4a01"], ""),
    **dict.fromkeys(["a920bee1", "f106d252", "27261cd5", "6460c4d2"], ""),
    **{"b66b6d72": "25cb6747", "6b517aa4": "bebb9567", "df1ce65c": "3911b444", "c0f3c835": "7dd72e0c"},
    **{"1843a3f3": "7cc6254d", "2ee3c949": "5ea01577", "e57deeda": "29406929", "5ed492d2": "707ab708"},
    **{"627b3092": "c34bdd2a", "61395be8": "7d9bc055", "959488ef": "5a5d4f14", "8d93f63b": "2dc91edd"},
    **{"52e8e410": "6e541f6a", "942a60e0": "d390b3fd", "7a05039e": "b2f1a9e5", "3e094ad2": "e742af77"},
}


def upgraded(kind: Kind, stored: Mapping[str, Any], what: str) -> Stored:
    """A copy of `stored` in today's format. `what` names it, should a later release have written it.

    A "model" is a model's config or an export's record. A "run" is a checkpoint's identity or a `run.json`.
    A "map run" is the identity of an unfinished `train_map`.
    """
    version = int(stored.get("format_version", 1))
    if version > FORMAT_VERSION:
        raise KerasRSError(
            f"{what} has format version {version}, and this keras_rs reads up to {FORMAT_VERSION}. "
            "Upgrade keras_rs."
        )
    today = json.loads(json.dumps(stored)) | {"format_version": FORMAT_VERSION}
    for step_kind, step_version, step in _STEPS:
        if step_kind == kind and step_version > version:
            step(today)
    _add_settings(kind, today)
    return today


def _add_settings(kind: Kind, stored: Stored) -> None:
    """Completes a recipe. Adding a field makes no new format, so one of today's may lack it too."""
    holder = stored["metadata"] if kind == "model" else stored
    if kind != "map run" and holder["recipe"]:  # A wrapped network has none.
        model = holder["architecture" if kind == "model" else "model"]
        holder["recipe"] = _added_settings(model, since=1) | holder["recipe"]


def _model_to_3(config: Stored) -> None:
    metadata = config["metadata"]
    if metadata["architecture"] == "cell_probe":
        metadata["cell_size"] = metadata["recipe"]["stride"]


def _run_to_3(identity: Stored) -> None:
    identity["teacher"] = None
    identity["settings"] = ["start"]  # Of the others, it is not known which the user named.


_STEPS: list[tuple[Kind, int, Callable[[Stored], None]]] = [("model", 3, _model_to_3), ("run", 3, _run_to_3)]


def _added_settings(model: str, since: int) -> Stored:
    name = model if model in _NAMED else "own"
    rows = [settings for version, models, settings in _ADDED_SETTINGS if version > since and name in models]
    return {key: value for settings in rows for key, value in settings.items()}


def class_order(identity: Mapping[str, Any], names: list[str], has_text_labels: bool) -> list[str]:
    """Today's class names in the order that a run began with. Format 1 sorted text as 1, 10, 2."""
    return sorted(names) if has_text_labels and "classes" not in identity else names


def recipe_revision(model: str, recipe: Mapping[str, Any]) -> str:
    """What tells a recipe's benchmark rows from those of its other versions. Adding a field keeps it."""
    added = _added_settings(model, since=2).items()
    fields = dict(item for item in json.loads(json.dumps(recipe)).items() if item not in added)
    digest = hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()[:8]
    return _RELEASED_REVISIONS.get(digest, digest)


def source_revision(builder: Callable[..., Any]) -> str | None:
    """The revision that format 2 gave a user's builder, if that told all about it.

    It hashed the source and the plain values, and so missed lists, networks and the user's other functions.
    """
    definition = _definition(builder)
    return hashlib.sha256(json.dumps([{}, definition]).encode()).hexdigest()[:8] if definition else None


def _definition(builder: Callable[..., Any]) -> list[Any] | None:
    if isinstance(builder, functools.partial):
        inner, values = _definition(builder.func), [*builder.args, *builder.keywords.items()]
        return [inner, list(map(repr, values))] if inner and all(map(_is_plain, values)) else None
    try:
        source, outer = inspect.getsource(builder), inspect.getclosurevars(builder)
    except (OSError, TypeError):
        return None
    values = [builder.__defaults__, *outer.nonlocals.items(), *sorted(outer.globals.items())]
    hashed = [value for value in values if _is_plain(value)]
    reached = builder.__globals__ | dict(outer.nonlocals)
    for name in set(re.findall(r"\w+", source)) & reached.keys() - {builder.__name__}:
        value = reached[name]
        module = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", "")
        is_keras = str(module).split(".")[0] in ("keras", "tensorflow") and not hasattr(value, "built")
        if not is_keras and not (_is_plain(value) and (name, value) in hashed):
            return None
    is_whole = _is_plain(builder.__defaults__) and not re.search(
        r"\bimport (?!keras|tensorflow|layers)", source
    )
    return [source, *map(repr, hashed)] if is_whole else None


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, str | int | float | os.PathLike | None)


def record_from_card(path: Path, entries: Mapping[str, str]) -> Stored:
    """The record that an export of format 1 lacks, from its class names, its STAC item and its page."""
    item, card = (path.with_name(f"{path.name}.{suffix}") for suffix in ("stac.json", "card.html"))
    if "class_names" in entries:
        names = json.loads(entries["class_names"])
    elif "labels.txt" in entries:
        names = entries["labels.txt"].split("\n")[:-1]
    else:
        raise KerasRSError(f"{path} has no class names. Give a file that `keras-rs export` wrote.")
    if not (item.is_file() and card.is_file()):
        raise KerasRSError(
            f"{path} is an earlier export, which needs {item.name} and {card.name} beside it. "
            "Put them there, or export the model again."
        )
    properties = json.loads(item.read_bytes())["properties"]
    if names != [entry["description"] for entry in properties["mlm:output"][0]["classification:classes"]]:
        raise KerasRSError(f"{item} describes another model than {path.name}. Export the model again.")
    page = html.unescape(card.read_text(encoding="utf-8"))
    ranges = re.findall(r"</th><td>(\S+?)</td><td>\S+?</td><td>(\S+?)</td></tr>", page)
    low, high = zip(*((float(low), float(high)) for low, high in ranges), strict=True)
    [(scale, offset)] = re.findall(r"stored values by (\S+) and add (\S+), as in", page) or [(1, 0)]
    for picked in re.findall(r"Take the bands ([\d, ]+) of such", page):
        # The card does not say of how many bands, so the choice cannot be made for the user.
        warn(f"{path} was trained with --bands {picked.replace(' ', '')}. Pass that for files like those.")
    imagery = {
        "band_names": [band["name"] for band in properties["bands"]],
        "tile_size": properties["keras_rs:tile_size"],
        "dtype": re.findall(r" px of (\w+)", page)[0],
        "mean": [band["statistics"]["mean"] for band in properties["bands"]],
        "std": [band["statistics"]["stddev"] for band in properties["bands"]],
        "low": low,
        "high": high,
        "ground_resolution": properties.get("gsd"),
        "scale": float(scale),
        "offset": float(offset),
    }
    metadata = {
        "architecture": properties["mlm:architecture"],
        "class_names": names,
        "imagery": imagery,
        "recipe": properties["mlm:hyperparameters"],
        "seed": 0,
        "library_version": "0.1.0",
    }
    return {"format_version": 1, "metadata": metadata, "resizes": True}
