"""A table that renames, merges or leaves out classes, to score a model on another data set."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.inference.predict import prediction_table
from keras_rs.outputs import PathLike
from keras_rs.scenes.class_names import join_classes, spelling_key
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.tables import read_table

ClassTable = Mapping[Any, Any] | PathLike


def read_renames(table: ClassTable, encoding: str | None = None) -> dict[str, str]:
    """Each class's new name, by the `spelling_key` of its old one. An empty name leaves it out."""
    if isinstance(table, str | os.PathLike):
        cells = read_table(Path(table), lambda keys: {"from", "to"} <= set(keys), encoding=encoding)
        old, new = cells.find("from"), cells.find("to")
        if old is None or new is None:
            raise KerasRSError(f"{table} needs the columns from and to. An empty `to` leaves a class out.")
        pairs = list(zip(cells.column(old), cells.column(new), strict=True))
    else:
        pairs = [(str(name), "" if pd.isna(target) else str(target)) for name, target in table.items()]
    renames: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for name, target in pairs:
        target = spellings.setdefault(spelling_key(target), target.strip())
        if renames.setdefault(spelling_key(name), target) != target:
            raise KerasRSError(f"The class table gives {name!r} two new names. Keep one.")
    return renames


def renamed(scenes: SceneSet, metadata: Metadata, renames: Mapping[str, str]) -> tuple[SceneSet, list[str]]:
    """The scenes that are left, under their new names, and the new name of each of the model's classes."""
    theirs = {spelling_key(name): name for name in scenes.class_names}
    ours = {spelling_key(name): name for name in metadata.class_names}
    if unknown := [key for key in renames if key not in theirs and key not in ours]:
        raise KerasRSError(
            f"The class table names {first_few(map(repr, unknown))}, which neither the scenes nor the model "
            "have. Check the spelling."
        )
    new = {key: ours.get(spelling_key(name), name) for key, name in renames.items()}
    kept = {key for key, name in theirs.items() if spelling_key(new.get(key, name)) == key}

    def model_name(name: str) -> str:
        key = spelling_key(name)
        target = spelling_key(new.get(key, ""))
        # The scenes may use one of the model's names for another of its classes. That merges nothing.
        is_translation = key in theirs and target in ours and target not in kept
        return new[key] if target and not is_translation else name

    def new_names(names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(filter(None, (new.get(spelling_key(name), name) for name in names))))

    model_names = {name: model_name(name) for name in metadata.class_names}
    if changes := [f"{name!r} as {target!r}" for name, target in model_names.items() if target != name]:
        if metadata.multi_label:
            raise KerasRSError("A multi-label model keeps its labels. Rename only those of the scenes.")
        note(f"Of the model's classes, these count under a new name: {first_few(changes, 50)}.")
    labels = [join_classes(new_names(names)) for names in scenes.classes]
    scenes = scenes.relabelled(labels, new_names(scenes.class_names))
    if not scenes.multi_label:
        scenes = scenes.subset(index for index, label in enumerate(labels) if label)
    return scenes, list(model_names.values())


def merged(predictions: pd.DataFrame, class_names: Sequence[str], new_names: Sequence[str]) -> pd.DataFrame:
    """The predictions under the new names. Classes that share one add their probabilities."""
    names = list(dict.fromkeys(new_names))
    membership = [[new == name for name in names] for new in new_names]
    probabilities = predictions[[f"p_{name}" for name in class_names]].to_numpy() @ membership
    return prediction_table(predictions["path"], probabilities, names)
