"""`predict`: class probabilities for files, as a table."""

import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.data.discovery.discover import discover
from keras_rs.data.raster.bands import BandContext, ReadOptions, choose_bands
from keras_rs.data.raster.ranges import RangeWatch, check_resolution, value_range
from keras_rs.data.raster.reader import Image, read_image
from keras_rs.data.scenes.decoding import array_image
from keras_rs.data.scenes.loading import as_scenes, matched
from keras_rs.data.scenes.scene_set import SceneSet, records
from keras_rs.data.threads import map_ahead
from keras_rs.errors import KerasRSError, UnreadableError, warn
from keras_rs.inference.loading import Trained
from keras_rs.inference.predictor import Predictor
from keras_rs.inference.workers import connect, map_on_cluster
from keras_rs.outputs import PathLike
from keras_rs.progress import progress

Inputs = PathLike | np.ndarray | Iterable[PathLike | np.ndarray]
Item = tuple[str, Path | np.ndarray]
_CHUNK, _COMPANY_SAMPLE = 128, 32


def predict(
    model: Trained,
    inputs: Inputs | SceneSet,
    *,
    bands: Sequence[int] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    nodata: float | None = None,
    precision: str = "float32",
    scheduler: Any = None,
) -> pd.DataFrame:
    """Classifies scenes.

    Args:
        model: A trained model, or what `load_model` takes.
        inputs: Images, folders, zip archives, manifests, arrays or a scene set.
        bands, scale, offset: As in `load_scenes`.
        precision: "bfloat16" trades the last digits for speed.
        scheduler: A Dask scheduler's address, or a `Client`, to spread the files over.

    Returns:
        The columns `path`, `predicted`, `confidence` and `p_CLASS`. An empty scene has no class. Files
        that cannot be used are named in a warning, and in the table's `attrs["failed"]`.
    """
    predictor, options = Predictor(model, precision), ReadOptions.of(bands, scale, offset)
    if isinstance(inputs, SceneSet):
        return predict_scenes(predictor, matched(as_scenes(inputs, options), predictor.metadata.imagery))
    failed: list[tuple[str, str]] = []
    table = pd.concat(stream_predictions(predictor, inputs, options, failed, scheduler), ignore_index=True)
    if failed:
        warn(describe_failures(failed))
    table.attrs["failed"] = failed
    return table


def prediction_table(
    paths: Sequence[str], probabilities: np.ndarray, class_names: Sequence[str]
) -> pd.DataFrame:
    """The table of predictions. A row of NaN gets no class."""
    best = [None if np.isnan(row[0]) else class_names[row.argmax()] for row in probabilities]
    columns = {f"p_{name}": probabilities[:, index] for index, name in enumerate(class_names)}
    return pd.DataFrame(
        {"path": list(paths), "predicted": best, "confidence": probabilities.max(axis=1), **columns}
    )


def predict_scenes(predictor: Predictor, scenes: SceneSet) -> pd.DataFrame:
    """The predictions for scenes that have the model's bands."""

    def read() -> Iterator[np.ndarray]:
        with progress("Predicting", len(scenes)) as advance:
            for index in range(len(scenes)):
                yield scenes.pixels(index)
                advance()

    imagery, first = predictor.metadata.imagery, records(scenes)[0]
    check_resolution(first.path, first.ground_resolution, imagery, max(first.shape) / max(imagery.tile_size))
    return prediction_table(scenes.paths, predictor(read()), predictor.class_names)


def describe_failures(failed: Sequence[tuple[str, str]]) -> str:
    """Names each file that could not be used, with the cause."""
    if len(failed) == 1:
        return "Cannot classify {}: {}.".format(*failed[0])
    return f"Cannot classify {len(failed)} files:" + "".join(f"\n  {name}: {cause}" for name, cause in failed)


@dataclass
class _Chunk:
    """The result for some files. `seen` has each one's name, value range and type."""

    probabilities: np.ndarray = field(default_factory=lambda: np.empty(0))
    seen: list[tuple[str, np.ndarray | None, str]] = field(default_factory=list)
    failed: list[tuple[str, str]] = field(default_factory=list)
    notes: set[str] = field(default_factory=set)
    extent: tuple[str, float | None, int] | None = None


def stream_predictions(
    predictor: Predictor,
    inputs: Inputs,
    options: ReadOptions,
    failed: list[tuple[str, str]],
    scheduler: Any = None,
) -> Iterator[pd.DataFrame]:
    """Yields the predictions a part at a time, and adds the files that cannot be used to `failed`."""
    imagery = predictor.metadata.imagery
    with ExitStack() as stack:
        items = _list_items(inputs, stack)
        function = functools.partial(_predict_chunk, options=options, band_context=_band_context(items))
        tasks = (items[start : start + _CHUNK] for start in range(0, len(items), _CHUNK))
        if scheduler is None:
            chunks: Iterable[_Chunk] = (function(predictor, task) for task in tasks)
        else:
            chunks = stack.enter_context(
                closing(map_on_cluster(connect(scheduler, stack), predictor, function, tasks))
            )
        watch, notes, extent = RangeWatch(imagery, options), set(), None
        advance = stack.enter_context(progress("Predicting", len(items)))
        for chunk in chunks:
            failed += chunk.failed
            notes |= chunk.notes
            extent = extent or chunk.extent
            for facts in chunk.seen:
                watch.see(*facts)
            if chunk.seen:
                yield prediction_table(
                    [facts[0] for facts in chunk.seen], chunk.probabilities, predictor.class_names
                )
            advance(len(chunk.seen) + len(chunk.failed))
    if len(failed) == len(items):
        raise KerasRSError(describe_failures(failed))
    for note in sorted(notes):
        warn(note)
    watch.report()
    if extent is not None:
        check_resolution(extent[0], extent[1], imagery, extent[2] / max(imagery.tile_size))


def _list_items(inputs: Inputs, stack: ExitStack) -> list[Item]:
    is_one = isinstance(inputs, str | os.PathLike) or (
        isinstance(inputs, np.ndarray) and inputs.ndim in (2, 3)
    )
    sources: Any = [inputs] if is_one else inputs
    items: list[Item] = []
    for index, source in enumerate(sources):
        if isinstance(source, str | os.PathLike):
            listing = stack.enter_context(discover(Path(source), labelled=False))
            items += [(entry.name, entry.file.absolute()) for entry in listing.entries]
        else:
            items.append((str(index), source))
    if not items:
        raise KerasRSError("There is nothing to classify. Give at least one image.")
    return items


def _read(item: Item) -> Image:
    name, source = item
    return read_image(source) if isinstance(source, Path) else array_image(source, int(name))


def _band_context(items: Sequence[Item]) -> BandContext:
    found = []
    for item in items[:: 1 + len(items) // _COMPANY_SAMPLE]:
        with suppress(UnreadableError):
            found.append(_read(item).bands)
    return BandContext.of(found)


def _predict_chunk(
    predictor: Predictor, items: Sequence[Item], options: ReadOptions, band_context: BandContext
) -> _Chunk:
    imagery, chunk, has_pixels = predictor.metadata.imagery, _Chunk(), []

    def attempt(item: Item) -> tuple[Image, np.ndarray, str | None] | str:
        try:
            image = _read(item)
            choice = choose_bands(image.bands, band_context, options, imagery)
        except KerasRSError as error:
            return str(error)
        return image, image.pixels.to_float(choice, options), choice.note

    def scenes() -> Iterator[np.ndarray]:
        for (name, _), result in zip(items, map_ahead(attempt, items), strict=True):
            if isinstance(result, str):
                chunk.failed.append((name, result))
                continue
            image, pixels, note = result
            bounds = value_range(pixels)
            chunk.seen.append((name, bounds, image.pixels.values.dtype.name))
            chunk.notes |= {note} if note else set()
            if chunk.extent is None and image.ground_resolution:
                chunk.extent = name, image.ground_resolution, max(pixels.shape[:2])
            if min(np.divide(pixels.shape[:2], imagery.tile_size)) >= 3:
                chunk.notes.add(
                    "Some images are many times the size of the training scenes, and each gets one class. "
                    "`keras-rs map` classifies them tile by tile."
                )
            has_pixels.append(bounds is not None or not np.isnan(pixels).all())
            if has_pixels[-1]:
                yield pixels

    found = predictor(scenes())
    probabilities = np.full((len(has_pixels), found.shape[1]), np.nan, np.float32)
    probabilities[np.array(has_pixels, bool)] = found
    return replace(chunk, probabilities=probabilities)
