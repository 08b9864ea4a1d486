"""`suggest`: the scenes to label next, and the page to label them on."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.backbones.backbone_recipes import PretrainedRecipe
from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.models.registry import find_model
from keras_rs.outputs import PathLike, check_folder, staged_folder
from keras_rs.pages.labelling import PAGE_NAME, Item, write_label_page
from keras_rs.pages.rendering import data_uri
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.pictures import thumbnail
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.class_names import merge_spellings
from keras_rs.scenes.discovery.manifest import read_answers
from keras_rs.scenes.loading import as_scenes, load_files, local_path, reading_options
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.tables import write_csv
from keras_rs.training.active_learning import MOST_CANDIDATES, choose_to_label, guess_classes
from keras_rs.training.architecture import Architecture
from keras_rs.training.recipes import Recipe

TABLE_NAME = "to_label.csv"
_PICTURE_SIDE = 768
_EARLIER_SIDE = 160
_NEXT_STEP = (
    "Then give that file to keras-rs suggest --labels for another round, or train on all your labels with "
    "keras-rs train dinov2 labels.csv --train-ratio 1 --out run."
)

Labels = PathLike | Sequence[PathLike] | Mapping[str, str]


def suggest(
    scenes: PathLike | SceneSet,
    out: PathLike | None = None,
    *,
    count: int = 40,
    labels: Labels | None = None,
    model: str = "dinov2",
    seed: int = 0,
    overwrite: bool = False,
    **settings: Any,
) -> pd.DataFrame:
    """Chooses the scenes whose labels would teach the most.

    Without labels, they are typical scenes of different kinds. With some, they are scenes that a classifier
    is unsure of, unlike each other and unlike the labelled ones. The backbone's features are kept on disk,
    so neither a second round nor a probe on these scenes computes them again.

    Args:
        scenes: A folder of images, a table of them, or a scene set. Labels that they come with, such as
            the names of folders, are never read.
        out: A folder for `to_label.csv` and `label.html`. Without it nothing is written.
        count: How many scenes to choose.
        labels: The labels so far: one or several tables with `path` and `label`, or a label by path.
        model: The pretrained backbone whose features describe the scenes.
        seed: The same seed gives the same choice.
        overwrite: Replace the files of an earlier round.
        **settings: The backbone's `weights`, its input's `size`, and others that shape it. Also how to read
            the scenes, as in `load_scenes`, such as `bands`.

    Returns:
        A row per scene, the most useful first: its absolute `path`, an empty `label`, and the classifier's
        `guess`, which is empty until two classes have labels.

    Raises:
        KerasRSError: If a file cannot be read, no label belongs to these scenes, or all have a label.

    Examples:
        >>> import keras_rs
        >>> table = keras_rs.suggest("scenes", "round_1", count=6, weights=None, blocks=1, size=28)
        >>> len(table), list(table)
        (6, ['path', 'label', 'guess'])
    """
    if count < 1:
        raise KerasRSError(f"The number of scenes to choose must be 1 or more; got {count}.")
    if seed < 0:
        raise KerasRSError(f"The seed must be 0 or more; got {seed}.")
    options = reading_options(settings, allows_others=True)
    architecture = find_model(model)
    recipe = architecture.recipe("fast", settings)
    if not isinstance(recipe, PretrainedRecipe):
        raise KerasRSError(f"{model} is no pretrained backbone. Give one, such as `model=mobilenet_v3`.")
    if not recipe.is_probe:
        raise KerasRSError(f"Nothing is fine-tuned here. Of {first_few(settings)}, leave out what trains.")
    if out is not None:
        check_folder(Path(out), [TABLE_NAME, PAGE_NAME], overwrite)
    answers = _read_labels(labels, scenes, out, options.encoding)
    pool = _load(scenes, options)
    given = _labels_of(pool, answers)
    rows = _candidates(pool, given, count)
    pool = pool.subset(rows)
    given = [given[row] for row in rows]
    left = given.count("")
    if not left:
        raise KerasRSError("Every scene has a label. Train on them, or add more scenes.")
    if left < count:
        note(f"Only {left} different scene(s) have no label, so all of them are chosen.")

    class_names = list(dict.fromkeys(filter(None, given)))
    indexes = np.array([class_names.index(label) if label else -1 for label in given])
    imagery = pool.describe()
    features = _features(pool, imagery, architecture, recipe)
    probabilities = guess_classes(features, indexes, seed)
    chosen = choose_to_label(features, indexes, count, probabilities=probabilities, seed=seed)

    # The browser saves the labels to a folder of its own, from which a relative path leads nowhere.
    paths = [os.path.abspath(pool.records[row].path) for row in chosen]
    table = pd.DataFrame({"path": paths, "label": "", "guess": ""})
    if probabilities is not None:
        table["guess"] = [class_names[index] for index in probabilities[chosen].argmax(axis=1)]
    if out is not None:
        _write(Path(out), table, pool, imagery, answers)
    return table


def _read_labels(
    labels: Labels | None, scenes: PathLike | SceneSet, out: PathLike | None, encoding: str | None
) -> dict[str, str]:
    """Each label by its absolute path. A later table corrects an earlier one."""
    if isinstance(labels, Mapping):
        answers = {os.path.abspath(path): str(label) for path, label in labels.items() if not pd.isna(label)}
    else:
        answers = {}
        folder = None if isinstance(scenes, SceneSet) else local_path(scenes)
        for table in map(Path, [labels] if isinstance(labels, str | os.PathLike) else labels or ()):
            if out is not None and table.resolve() == Path(out, TABLE_NAME).resolve():
                raise KerasRSError(f"{table} holds your labels, and would be replaced. Choose another `out`.")
            for file, label in read_answers(table, folder, encoding).items():
                answers[os.path.abspath(file)] = label
    spelling = merge_spellings(answers.values())
    return {path: spelling[label] for path, label in answers.items() if label}


def _load(scenes: PathLike | SceneSet, options: ReadOptions) -> SceneSet:
    if isinstance(scenes, SceneSet):
        return as_scenes(scenes, options)
    source = local_path(scenes)
    if source.is_file() and source.suffix.lower() in (".zip", ".tar", ".tgz", ".gz"):
        raise KerasRSError(f"{source} is an archive, and labels need paths that last. Unpack it.")
    return load_files(source, options, labelled=False)


def _labels_of(scenes: SceneSet, answers: Mapping[str, str]) -> list[str]:
    """Each scene's label, or an empty one."""
    by_file = {os.path.realpath(path): label for path, label in answers.items()}
    files = [os.path.realpath(path) for path in scenes.paths]
    if others := sorted(by_file.keys() - files):
        if len(others) == len(by_file):
            raise KerasRSError(f"No labelled file is among the scenes: {first_few(others, 3)}. Check both.")
        note(f"Not used for this choice, because they are not among the scenes: {first_few(others)}.")
    return [by_file.get(file, "") for file in files]


def _candidates(scenes: SceneSet, labels: Sequence[str], count: int) -> list[int]:
    """One of each set of identical scenes. Of very many, the labelled ones and a sample.

    They are ordered by their pixels' hash, so no name has a say, and each round has the same sample.
    """
    by_digest: dict[str, int] = {}
    for row, scene in enumerate(scenes.records):
        if labels[row] or scene.digest not in by_digest:
            by_digest[scene.digest] = row
    rows = [by_digest[digest] for digest in sorted(by_digest)]
    most = max(MOST_CANDIDATES, 2 * (count + sum(map(bool, labels))))
    if len(rows) > most:
        note(f"Choosing among a random {most:,} of the {len(rows):,} scenes.")
    return [row for rank, row in enumerate(rows) if rank < most or labels[row]]


def _features(scenes: SceneSet, imagery: Imagery, model: Architecture, recipe: Recipe) -> np.ndarray:
    """Those that a probe reads, so that `suggest` and `train` find each other's in the cache."""
    from keras_rs.training.transfer import probe_features  # It starts TensorFlow.

    return probe_features(model.builder, recipe.resolved(imagery, len(scenes)), scenes, imagery)


def _write(
    folder: Path, table: pd.DataFrame, pool: SceneSet, imagery: Imagery, answers: Mapping[str, str]
) -> None:
    rows = {os.path.realpath(path): row for row, path in enumerate(pool.paths)}

    def item(path: str, side: int, guess: str | None = None, label: str = "") -> Item:
        row = rows.get(os.path.realpath(path))
        pictures = [] if row is None else [data_uri(thumbnail(pool.pixels(row), imagery, side), "jpeg")]
        return Item([path], Path(path).name, pictures, guess, label)

    with staged_folder(folder) as stage:
        write_csv(table[["path", "label"]], stage / TABLE_NAME)
        write_label_page(
            stage / PAGE_NAME,
            [item(row.path, _PICTURE_SIDE, row.guess or None) for row in table.itertuples()],
            ["path"],
            list(dict.fromkeys(answers.values())),  # In order of first use, so that a class keeps its key.
            save_as="labels.csv",
            next_step=_NEXT_STEP,
            earlier=[item(path, _EARLIER_SIDE, label=label) for path, label in answers.items()],
        )
