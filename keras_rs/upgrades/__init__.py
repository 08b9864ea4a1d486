"""Brings what earlier releases stored up to today's format. No other module knows an earlier one."""

import json
from collections.abc import Container, Mapping
from typing import Any, Literal

from keras_rs.errors import KerasRSError
from keras_rs.upgrades import (
    paper_recipes,
    stored_imagery,
    stored_maps,
    stored_models,
    stored_runs,
    transfer_recipes,
)

FORMAT_VERSION = 4
Stored = dict[str, Any]
Kind = Literal["model", "run", "map run"]

_NAMED = ("lpcnn", "hcsae", "gbrcn", "baseline", *transfer_recipes.NAMED)
_ADDED_SETTINGS = [*paper_recipes.ADDED_SETTINGS, *transfer_recipes.ADDED_SETTINGS]
_PARTS = (stored_models, stored_runs, stored_maps, stored_imagery)
_STEPS = sorted((step for part in _PARTS for step in part.STEPS), key=lambda step: step[1])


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
        holder["recipe"] = added_settings(model, 1, holder["recipe"]) | holder["recipe"]


def added_settings(model: str, since: int, recipe: Container[str] = ()) -> Stored:
    """The fields that a model's recipe has gained after a format, with their earlier behaviour."""
    model = model.partition("+")[0]  # A variant has its model's recipe.
    name = model if model in _NAMED else transfer_recipes.kind_of(model, recipe)
    rows = [settings for version, models, settings in _ADDED_SETTINGS if version > since and name in models]
    return {key: value for settings in rows for key, value in settings.items()}
