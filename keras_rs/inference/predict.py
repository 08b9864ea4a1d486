"""`predict`: class probabilities for files, as a table."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from keras_rs.classifier.novelty import warn_of_novelty
from keras_rs.errors import KerasRSError, note, warn
from keras_rs.inference.images import Images, Inputs, Reading, in_chunks, open_images
from keras_rs.inference.load_model import Trained
from keras_rs.inference.trained import TrainedModel
from keras_rs.inference.workers import connect, map_on_cluster
from keras_rs.outputs import check_file, staged_file
from keras_rs.progress import progress
from keras_rs.raster.missing import MIN_VALID_SHARE
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.class_names import join_classes
from keras_rs.scenes.loading import reading_options
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.tables import write_csv
from keras_rs.threads import map_ahead

# Some scenes' names, and their probabilities and novelty.
_Part = tuple[list[str], tuple[np.ndarray, np.ndarray]]
# The files in a part of the table. A core idles at the end of each, but a cluster needs many to share.
_CHUNK = 512
_CLUSTER_CHUNK = 128


def predict(
    model: Trained,
    inputs: Inputs,
    *,
    precision: str = "float32",
    scheduler: Any = None,
    novelty: bool = False,
    **reading: Any,
) -> pd.DataFrame:
    """Classifies scenes, and warns if many are unlike those that trained the model.

    A scene is classified from its valid pixels, and gets no class if under a quarter are valid.

    Args:
        model: A trained model, what `load_model` takes, or an export.
        inputs: Images, folders, zip archives, manifests, arrays or a scene set.
        precision: "int8" trades the last digits for speed, as does "bfloat16" on hardware that has it.
        scheduler: A Dask scheduler's address, or a `Client`, to spread the files over.
        novelty: Add the column `novelty`. Above 1, a scene is unlike the training scenes.
        **reading: `bands`, `scale`, `offset`, `nodata` and `encoding`, as in `load_scenes`. By default the
            training's scale and offset apply. `skip_unreadable` names bad files in a note, not a warning.

    Returns:
        A row per scene, with `path`, `predicted`, `confidence` and `p_CLASS` for each class. For a
        multi-label model, `predicted` joins the labels that reach their thresholds by `|`, and `confidence`
        is that of the least sure label. Files that cannot be used are named in a warning, and in the
        table's `attrs["failed"]`.

    Raises:
        KerasRSError: If the model cannot be opened, no input can be used, or the values are in other
            units than those of training.

    Examples:
        >>> import keras_rs
        >>> table = keras_rs.predict("model.keras", "scenes/stripes")
        >>> list(table)
        ['path', 'predicted', 'confidence', 'p_checks', 'p_smooth', 'p_stripes']
        >>> len(table)
        8
    """
    options = reading_options(reading)
    trained = TrainedModel(model, precision)
    with ExitStack() as stack:
        images = Images(inputs, trained.metadata.imagery, options, stack)
        scheduler = None if isinstance(inputs, SceneSet) else scheduler  # Its pixels are in this process.
        table = pd.concat(_tables(trained, images, scheduler, novelty), ignore_index=True)
    if images.failed:
        (note if options.skip_unreadable else warn)(images.failures())
    table.attrs["failed"] = images.failed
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
    options = reading_options(reading)
    trained = TrainedModel(model, precision)
    with ExitStack() as stack:
        images = Images(inputs, trained.metadata.imagery, options, stack)
        if isinstance(out, Path):
            check_file(out, overwrite, [trained.path, *images.files])
            stage = stack.enter_context(staged_file(out))
            out = stack.enter_context(stage.open("w", encoding="utf-8", newline=""))
        for number, table in enumerate(_tables(trained, images, scheduler, novelty)):
            write_csv(table, out, header=number == 0)
    if images.failed and not options.skip_unreadable:
        raise KerasRSError(images.failures())
    if images.failed:
        note(images.failures())


def prediction_table(
    paths: Sequence[str],
    probabilities: np.ndarray,
    class_names: Sequence[str],
    thresholds: Sequence[float] | None = None,
) -> pd.DataFrame:
    """The table of predictions, which with `thresholds` are multi-label. A row of NaN gets no class."""
    if thresholds is None:
        names = [class_names[index] for index in probabilities.argmax(axis=1)]
        confidence = probabilities.max(axis=1)
    else:
        present = probabilities >= np.array(thresholds)
        names = [join_classes(itertools.compress(class_names, row)) for row in present]
        confidence = np.where(present, probabilities, 1 - probabilities).min(axis=1)
    predicted = [None if np.isnan(value) else name for name, value in zip(names, confidence, strict=True)]
    columns = {f"p_{name}": probabilities[:, index] for index, name in enumerate(class_names)}
    return pd.DataFrame({"path": list(paths), "predicted": predicted, "confidence": confidence, **columns})


def predict_scenes(trained: TrainedModel, scenes: SceneSet) -> pd.DataFrame:
    """The predictions for a scene set. Its bands are matched to the model's, and other units are refused."""
    with open_images(scenes, trained.metadata.imagery, ReadOptions()) as images:
        probabilities = trained((scene.pixels for scene in images.read("Predicting")), len(scenes))
    return prediction_table(scenes.paths, probabilities, trained.class_names, trained.metadata.thresholds)


def _tables(trained: TrainedModel, images: Images, scheduler: Any, novelty: bool) -> Iterator[pd.DataFrame]:
    """The predictions, a part at a time."""
    if novelty:
        trained.require_novelty()
    if scheduler is None:
        parts = in_chunks(images.read("Predicting"), _CHUNK, lambda x: trained.with_novelty(x, len(images)))
    else:
        parts = _parts_from_cluster(trained, images, scheduler)
    unfamiliar = classified = total = 0
    for names, (probabilities, scores) in parts:
        images.units.refuse()
        table = prediction_table(names, probabilities, trained.class_names, trained.metadata.thresholds)
        unfamiliar += int((scores > 1).sum())
        classified += table["confidence"].count()
        total += len(table)
        yield table.assign(novelty=scores) if novelty else table
    if classified < total:
        note(
            f"{total - classified} of {total} scenes have no class, because under {MIN_VALID_SHARE:.0%} of "
            "their pixels are valid."
        )
    warn_of_novelty(unfamiliar, classified, "scenes")


def _parts_from_cluster(trained: TrainedModel, images: Images, scheduler: Any) -> Iterator[_Part]:
    starts = range(0, len(images), _CLUSTER_CHUNK)
    chunks = (images.readers[start : start + _CLUSTER_CHUNK] for start in starts)
    with ExitStack() as stack:
        advance = stack.enter_context(progress("Predicting", len(images)))
        results = map_on_cluster(connect(scheduler, stack), trained, _predict_on_worker, chunks)
        for readings, outputs in stack.enter_context(closing(results)):
            for reading in readings:
                images.see(reading)
            if names := [reading.name for reading in readings if reading.failure is None]:
                yield names, outputs
            advance(len(readings))
    images.finish()


def _predict_on_worker(
    trained: TrainedModel, readers: Sequence[Callable[[], Reading]]
) -> tuple[list[Reading], tuple[np.ndarray, np.ndarray]]:
    readings = []

    def pixels() -> Iterator[np.ndarray]:
        for reading in map_ahead(lambda read: read(), readers):
            readings.append(reading._replace(pixels=np.empty(0)))  # They need not travel back.
            if reading.failure is None:
                yield reading.pixels

    return readings, trained.with_novelty(pixels(), len(readers))
