"""`embed` and `find_similar`: each scene's feature vector, and the scenes nearest to an image."""

import heapq
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from keras_rs.classifier.array_preparation import made_up_scenes
from keras_rs.errors import KerasRSError
from keras_rs.inference.backbones import bare_backbone
from keras_rs.inference.images import Images, Inputs, in_chunks, open_images
from keras_rs.inference.load_model import Trained
from keras_rs.inference.saved import HUB, find_saved
from keras_rs.inference.trained import TrainedModel
from keras_rs.models.registry import named_model
from keras_rs.outputs import PathLike, check_file, staged_file
from keras_rs.scenes.loading import reading_options
from keras_rs.tables import write_csv

_CHUNK = 256


def embed(
    model: Trained,
    inputs: Inputs,
    out: PathLike | IO[str] | None = None,
    *,
    overwrite: bool = False,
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
        precision: "int8" or "bfloat16" trades the last digits for speed.
        **settings: `bands`, `scale`, `offset`, `nodata`, `skip_unreadable` and `encoding`, as in
            `load_scenes`. For a backbone's name also `weights`, the input's `size`, and others that shape it.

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
    options = reading_options(settings, allows_others=True)
    embedder = _open_embedder(model, precision, settings)
    with open_images(inputs, embedder.metadata.imagery, options) as images:
        if isinstance(out, str | os.PathLike):
            check_file(Path(out), overwrite, [embedder.path, *images.files])
        _, vectors = _collect(_embeddings(embedder, images), out)
    return vectors


def find_similar(
    model: Trained,
    image: PathLike | np.ndarray,
    inputs: Inputs,
    count: int = 10,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    precision: str = "float32",
    **settings: Any,
) -> pd.DataFrame:
    """Lists the scenes whose feature vectors are nearest to an image's.

    Args:
        model, inputs: As in `embed`.
        image: A file or an array.
        count: How many scenes to list.
        out, overwrite, precision, **settings: As in `embed`.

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
    options = reading_options(settings, allows_others=True)
    embedder = _open_embedder(model, precision, settings)
    name = image if isinstance(image, str | os.PathLike) else "The array"
    imagery = embedder.metadata.imagery
    with open_images([image], imagery, options) as example, open_images(inputs, imagery, options) as images:
        if len(example) > 1:
            raise KerasRSError(f"{name} holds several images. Give one to compare with.")
        if out is not None:
            check_file(Path(out), overwrite, [embedder.path, *example.files, *images.files])
        [(_, query)] = _embeddings(embedder, example)
        if np.isnan(query[0]):
            raise KerasRSError(f"{name} has too few valid pixels to compare with. Give another image.")
        rows: Iterable[tuple[str, np.ndarray]] = _embeddings(embedder, images)
        if out is not None:
            rows = zip(*_collect(rows, out), strict=True)
        cosines = ((path, _cosine(vector, query)) for path, vector in rows if not np.isnan(vector[0]))
        nearest = heapq.nlargest(count, cosines, key=lambda pair: pair[1])
    return pd.DataFrame(nearest, columns=["path", "similarity"])


def _open_embedder(model: Trained, precision: str, settings: Mapping[str, Any]) -> TrainedModel:
    """A trained model, or a backbone by its name, whose features are kept."""
    if named_model(model) and not _is_trained(str(model)):
        return TrainedModel(bare_backbone(str(model), settings), precision, keep=True)
    if settings:
        raise KerasRSError(f"{next(iter(settings))} goes with a backbone's name, not with a trained model.")
    return TrainedModel(model, precision, keep=True)


def _is_trained(name: str) -> bool:
    """A run's folder may have the name of its model, and a repository may hold either kind."""
    if not name.startswith(HUB):
        return os.path.exists(os.path.join(name, "model.keras"))
    with suppress(KerasRSError):
        return bool(find_saved(name))
    return False


def _embeddings(embedder: TrainedModel, images: Images) -> Iterator[tuple[str, np.ndarray]]:
    """Each usable scene's name and vector."""
    readings = images.read("Computing embeddings")
    for paths, (_, vectors) in in_chunks(readings, _CHUNK, lambda x: embedder.with_features(x, len(images))):
        if not vectors.shape[1]:  # Every scene was empty, so only a made-up one can tell the length.
            _, example = embedder.with_features(made_up_scenes(embedder.metadata.imagery, [1]))
            vectors = np.full((len(paths), example.shape[1]), np.nan, np.float32)
        yield from zip(paths, vectors, strict=True)


def _collect(
    rows: Iterable[tuple[str, np.ndarray]], out: PathLike | IO[str] | None
) -> tuple[list[str], np.ndarray]:
    """The names, and the vectors as one array. Both are written to `out`, if it is given."""
    paths, each = zip(*rows, strict=True)
    vectors = np.stack(each)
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


def _cosine(first: np.ndarray, second: np.ndarray) -> np.floating:
    return np.clip(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30), -1, 1)
