"""`embed` and `find_similar`: each scene's feature vector, and the scenes nearest to an image."""

import heapq
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from keras_rs.errors import KerasRSError
from keras_rs.inference.backbones import bare_backbone
from keras_rs.inference.inputs import Failures, Inputs, read_inputs
from keras_rs.inference.loading import Trained
from keras_rs.inference.saved import HUB, find_saved
from keras_rs.inference.trained import TrainedModel, open_trained
from keras_rs.models.registry import named_model
from keras_rs.outputs import PathLike, check_file, staged_file
from keras_rs.raster.options import ReadOptions
from keras_rs.scenes.loading import report_unreadable
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.tables import write_csv

_CHUNK = 256


def embed(
    model: Trained,
    inputs: Inputs | SceneSet,
    out: PathLike | IO[str] | None = None,
    *,
    overwrite: bool = False,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    nodata: float | None = None,
    skip_unreadable: bool = False,
    precision: str = "float32",
    **settings: Any,
) -> np.ndarray:
    """Computes each scene's feature vector: what the model's classifying layer takes.

    Args:
        model: A trained model, what `load_model` takes, or the name of a pretrained backbone such as
            "dinov2", which needs no labels. A backbone takes red, green and blue from 0 to 255.
        inputs: Images, folders, zip archives, manifests, arrays or a scene set.
        out: A file to write, with the arrays `paths` and `embeddings`. A `.csv` or a stream gets a table.
        overwrite: Replace that file.
        bands, scale, offset, nodata, skip_unreadable: As in `load_scenes`.
        precision: "int8" or "bfloat16" trades the last digits for speed.
        **settings: For a backbone's name: `weights`, the input's `size`, and others that shape it.

    Returns:
        A float32 array with a row per scene, in the order of `predict`'s rows. A scene with too few valid
        pixels has a row of NaN.

    Raises:
        KerasRSError: A file cannot be read, or the model is an export, which gives no features.

    Examples:
        >>> import keras_rs
        >>> vectors = keras_rs.embed("model.keras", "scenes")
        >>> len(vectors), vectors.dtype.name
        (24, 'float32')
    """
    if isinstance(out, str | os.PathLike):
        check_file(Path(out), overwrite)
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    failed: Failures = []
    embedder = open_embedder(model, precision, settings)
    _, vectors = _collect(stream_embeddings(embedder, inputs, options, failed), out)
    report_unreadable(failed, skip_unreadable)
    return vectors


def find_similar(
    model: Trained,
    image: PathLike | np.ndarray,
    inputs: Inputs | SceneSet,
    count: int = 10,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    nodata: float | None = None,
    skip_unreadable: bool = False,
    precision: str = "float32",
    **settings: Any,
) -> pd.DataFrame:
    """Lists the scenes whose feature vectors are nearest to an image's.

    Args:
        model, inputs: As in `embed`.
        image: A file or an array.
        count: How many scenes to list.
        out, overwrite, bands, scale, offset, nodata, skip_unreadable, precision, **settings: As in `embed`.

    Returns:
        The columns `path` and `similarity`, the nearest first. Similarity is the cosine of the two vectors.

    Raises:
        KerasRSError: A file cannot be read, or `image` is not one image with valid pixels.

    Examples:
        >>> import keras_rs
        >>> scenes = keras_rs.load_scenes("scenes")
        >>> nearest = keras_rs.find_similar("model.keras", scenes.paths[0], scenes, count=3)
        >>> nearest["similarity"].round(3).tolist()[0]
        1.0
    """
    if count < 1:
        raise KerasRSError(f"The number of scenes to list must be 1 or more; got {count}.")
    if out is not None:
        check_file(Path(out), overwrite)
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    failed: Failures = []
    embedder = open_embedder(model, precision, settings)
    query = _embed_query(embedder, image, options)
    rows: Iterable[tuple[str, np.ndarray]] = stream_embeddings(embedder, inputs, options, failed)
    if out is not None:
        rows = zip(*_collect(rows, out), strict=True)
    cosines = ((path, _cosine(vector, query)) for path, vector in rows if not np.isnan(vector[0]))
    nearest = heapq.nlargest(count, cosines, key=lambda pair: pair[1])
    report_unreadable(failed, skip_unreadable)
    return pd.DataFrame(nearest, columns=["path", "similarity"])


def open_embedder(model: Trained, precision: str, settings: Mapping[str, Any]) -> TrainedModel:
    """A trained that gives features, for a trained model or for a backbone's name."""
    if named_model(model) and not _is_trained(str(model)):
        return open_trained(bare_backbone(str(model), settings), precision, keep=True)
    if settings:
        raise KerasRSError(f"{next(iter(settings))} goes with a backbone's name, not with a trained model.")
    return open_trained(model, precision, keep=True)


def _is_trained(name: str) -> bool:
    """A run's folder may have the name of its model, and a repository may hold either kind."""
    if not name.startswith(HUB):
        return os.path.exists(os.path.join(name, "model.keras"))
    with suppress(KerasRSError):
        return bool(find_saved(name))
    return False


def stream_embeddings(
    embedder: TrainedModel, inputs: Inputs | SceneSet, options: ReadOptions, failed: Failures
) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each scene's name and vector, and adds the files that cannot be used to `failed`."""
    imagery = embedder.metadata.imagery
    scenes = read_inputs(inputs, imagery, options, failed, "Embedding")

    def pixels(paths: list[str]) -> Iterator[np.ndarray]:
        for scene in itertools.islice(scenes, _CHUNK):
            paths.append(scene.name)
            yield scene.pixels

    paths: list[str]
    while len(vectors := embedder.with_features(pixels(paths := []))[1]):
        if not vectors.shape[1]:  # Every scene was empty, so only a made-up one can tell the length.
            blank = np.broadcast_to(imagery.mean, (*imagery.tile_size, imagery.band_count))
            vectors = embedder.with_features([blank])[1].repeat(len(paths), axis=0) * np.nan
        yield from zip(paths, vectors, strict=True)


def _collect(
    rows: Iterable[tuple[str, np.ndarray]], out: PathLike | IO[str] | None
) -> tuple[list[str], np.ndarray]:
    """The names, and the vectors as one array. Both are written to `out`, if it is given."""
    paths, found = zip(*rows, strict=True)
    vectors = np.stack(found)
    table = pd.DataFrame(vectors, copy=False).rename(columns=lambda column: f"e_{column + 1}")
    table.insert(0, "path", paths)
    if isinstance(out, str | os.PathLike):
        with staged_file(Path(out)) as stage:
            if stage.suffix.lower() == ".csv":
                write_csv(table, stage)
            else:
                with stage.open("wb") as file:  # Given a name, NumPy would add a suffix.
                    np.savez(file, paths=np.array(paths, str), embeddings=vectors)
    elif out is not None:
        write_csv(table, out)
    return list(paths), vectors


def _embed_query(embedder: TrainedModel, image: PathLike | np.ndarray, options: ReadOptions) -> np.ndarray:
    name = image if isinstance(image, str | os.PathLike) else "The array"
    with closing(read_inputs([image], embedder.metadata.imagery, options, [], "Reading")) as scenes:
        first, *more = itertools.islice(scenes, 2)
    if more:
        raise KerasRSError(f"{name} holds several images. Give one to compare with.")
    probabilities, vectors = embedder.with_features([first.pixels])
    if np.isnan(probabilities).any():
        raise KerasRSError(f"{name} has too few valid pixels to compare with. Give another image.")
    return vectors[0]


def _cosine(first: np.ndarray, second: np.ndarray) -> np.floating:
    return np.clip(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30), -1, 1)
