"""`predict`: class probabilities for files, as a table."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from keras_rs.classifier.novelty import warn_of_novelty
from keras_rs.errors import KerasRSError, warn
from keras_rs.inference.inputs import (
    Failures,
    Inputs,
    InputWatch,
    Item,
    Reader,
    Reading,
    describe_failures,
    list_items,
    read_scenes,
)
from keras_rs.inference.loading import Trained
from keras_rs.inference.trained import TrainedModel
from keras_rs.inference.workers import connect, map_on_cluster
from keras_rs.outputs import check_file, staged_file
from keras_rs.progress import progress
from keras_rs.raster.missing import MIN_VALID_SHARE
from keras_rs.raster.options import ReadOptions
from keras_rs.scenes.class_names import join_classes
from keras_rs.scenes.loading import as_scenes, matched
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.tables import write_csv
from keras_rs.threads import map_ahead

# The files in a part of the table. A core idles at the end of each, but a cluster needs many to share.
_CHUNK = 1024
_CLUSTER_CHUNK = 128


def predict(
    model: Trained,
    inputs: Inputs | SceneSet,
    *,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    nodata: float | None = None,
    precision: str = "float32",
    scheduler: Any = None,
    novelty: bool = False,
) -> pd.DataFrame:
    """Classifies scenes, and warns if many are unlike those that trained the model.

    A scene is classified from its valid pixels, and gets no class if under a quarter are valid.

    Args:
        model: A trained model, what `load_model` takes, or an export.
        inputs: Images, folders, zip archives, manifests, arrays or a scene set.
        bands: The bands to take, by their numbers from 1 or by their names.
        scale: Multiplies every value.
        offset: Is added to every value, after the scale.
        nodata: A value that marks missing pixels, where no tag declares it.
        precision: "int8" trades the last digits for speed, as does "bfloat16" on hardware that has it.
        scheduler: A Dask scheduler's address, or a `Client`, to spread the files over.
        novelty: Add the column `novelty`. Above 1, a scene is unlike the training scenes.

    Returns:
        A row per scene, with `path`, `predicted`, `confidence` and `p_CLASS` for each class. For a
        multi-label model, `predicted` joins the labels that reach their thresholds by `|`, and `confidence`
        is that of the least sure label. Files that cannot be used are named in a warning, and in the
        table's `attrs["failed"]`.

    Raises:
        KerasRSError: If the model cannot be opened, or no input can be used.

    Examples:
        >>> import keras_rs
        >>> table = keras_rs.predict("model.keras", "scenes/stripes")
        >>> list(table)
        ['path', 'predicted', 'confidence', 'p_checks', 'p_smooth', 'p_stripes']
        >>> len(table)
        8
    """
    trained, options = TrainedModel(model, precision), ReadOptions.of(bands, scale, offset, nodata=nodata)
    failed: Failures = []
    tables = _stream_tables(trained, inputs, options, failed, scheduler, novelty)
    table = pd.concat(tables, ignore_index=True)
    if failed:
        warn(describe_failures(failed))
    table.attrs["failed"] = failed
    return table


def write_predictions(
    model: Trained,
    inputs: Inputs,
    out: Path | IO[str],
    overwrite: bool,
    precision: str,
    scheduler: Any,
    novelty: bool,
    **reading: Any,
) -> None:
    """Writes `predict`'s table as CSV, a part at a time. Files that cannot be used are named at the end."""
    options = ReadOptions.of(**reading)
    failed: Failures = []
    with ExitStack() as stack:
        if isinstance(out, Path):
            check_file(out, overwrite)
            stage = stack.enter_context(staged_file(out))
            out = stack.enter_context(stage.open("w", encoding="utf-8", newline=""))
        tables = _stream_tables(TrainedModel(model, precision), inputs, options, failed, scheduler, novelty)
        for number, table in enumerate(tables):
            write_csv(table, out, header=number == 0)
    if failed and not options.skip_unreadable:
        raise KerasRSError(describe_failures(failed))
    if failed:
        warn(describe_failures(failed))


def prediction_table(
    paths: Sequence[str],
    probabilities: np.ndarray,
    class_names: Sequence[str],
    thresholds: Sequence[float] | None = None,
) -> pd.DataFrame:
    """The table of predictions, which with `thresholds` are multi-label. A row of NaN gets no class."""
    if thresholds is None:
        found, confidence = (
            [class_names[at] for at in probabilities.argmax(axis=1)],
            probabilities.max(axis=1),
        )
    else:
        present = probabilities >= np.array(thresholds)
        found = [join_classes(itertools.compress(class_names, row)) for row in present]
        confidence = np.where(present, probabilities, 1 - probabilities).min(axis=1)
    predicted = [None if np.isnan(value) else name for name, value in zip(found, confidence, strict=True)]
    columns = {f"p_{name}": probabilities[:, index] for index, name in enumerate(class_names)}
    return pd.DataFrame({"path": list(paths), "predicted": predicted, "confidence": confidence, **columns})


def predict_scenes(trained: TrainedModel, scenes: SceneSet) -> pd.DataFrame:
    """The predictions for scenes that have the model's bands."""
    return _table(trained, scenes.paths, trained(_pixels(trained, scenes), len(scenes)))


def _stream_tables(
    trained: TrainedModel,
    inputs: Inputs | SceneSet,
    options: ReadOptions,
    failed: Failures,
    scheduler: Any = None,
    novelty: bool = False,
) -> Iterator[pd.DataFrame]:
    """Yields the predictions a part at a time, and adds the files that cannot be used to `failed`."""
    if novelty:
        trained.require_novelty()
    if isinstance(inputs, SceneSet):
        scenes = matched(as_scenes(inputs, options), trained.metadata.imagery)
        outputs = trained.with_novelty(_pixels(trained, scenes), len(scenes))
        parts: Iterable[_Part] = [_Part(scenes.paths, *outputs)]
    else:
        parts = _predict_items(trained, inputs, options, failed, scheduler)
    unfamiliar = classified = total = 0
    for part in parts:
        table = _table(trained, part.names, part.probabilities)
        unfamiliar += int((part.novelty > 1).sum())
        classified, total = classified + table["confidence"].count(), total + len(table)
        yield table.assign(novelty=part.novelty) if novelty else table
    if classified < total:
        warn(
            f"{total - classified} of {total} scenes have no class, because under {MIN_VALID_SHARE:.0%} of "
            "their pixels are valid."
        )
    warn_of_novelty(unfamiliar, classified, "scenes")


class _Part(NamedTuple):
    names: Sequence[str]
    probabilities: np.ndarray
    novelty: np.ndarray


def _pixels(trained: TrainedModel, scenes: SceneSet) -> Iterator[np.ndarray]:
    return (scene.pixels for scene in read_scenes(scenes, trained.metadata.imagery, "Predicting"))


def _table(trained: TrainedModel, names: Sequence[str], probabilities: np.ndarray) -> pd.DataFrame:
    return prediction_table(names, probabilities, trained.class_names, trained.metadata.thresholds)


def _predict_items(
    trained: TrainedModel, inputs: Inputs, options: ReadOptions, failed: Failures, scheduler: Any
) -> Iterator[_Part]:
    with ExitStack() as stack:
        items = list_items(inputs, stack)
        reader = Reader.of(items, trained.metadata.imagery, options)
        size = _CHUNK if scheduler is None else _CLUSTER_CHUNK
        chunks = (items[start : start + size] for start in range(0, len(items), size))
        advance = stack.enter_context(progress("Predicting", len(items)))
        if scheduler is None:
            results = (_predict_chunk(trained, chunk, reader, advance) for chunk in chunks)
        else:
            function = functools.partial(_predict_chunk, reader=reader)
            results = map_on_cluster(connect(scheduler, stack), trained, function, chunks)
        stack.enter_context(closing(results))
        watch = InputWatch(reader, failed)
        for readings, part in results:
            for reading in readings:
                watch.see(reading)
            if part.names:
                yield part
            if scheduler is not None:
                advance(len(readings))
    watch.report()


def _predict_chunk(
    trained: TrainedModel, items: Sequence[Item], reader: Reader, advance: Callable[[], None] = lambda: None
) -> tuple[list[Reading], _Part]:
    readings: list[Reading] = []

    def scenes() -> Iterator[np.ndarray]:
        for reading, pixels in map_ahead(reader, items):
            readings.append(reading)
            advance()
            if pixels is not None:
                yield pixels

    outputs = trained.with_novelty(scenes(), len(items))
    return readings, _Part([reading.name for reading in readings if reading.failure is None], *outputs)
