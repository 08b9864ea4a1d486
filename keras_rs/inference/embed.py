"""`embed` and `find_similar`: each scene's feature vector, and the scenes nearest to an image."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.loading import report_unreadable
from keras_rs.data.scenes.scene_set import SceneSet
from keras_rs.errors import KerasRSError
from keras_rs.inference.backbones import bare_backbone
from keras_rs.inference.inputs import Failures, Inputs, ReadScene, read_inputs
from keras_rs.inference.loading import Trained
from keras_rs.inference.predictor import Predictor, open_predictor
from keras_rs.models.registry import MODELS
from keras_rs.outputs import PathLike, check_file, staged_file

_CHUNK = 256


class Embeddings(NamedTuple):
    """Some scenes' names, and a row of features for each."""

    paths: list[str]
    vectors: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """The columns `path`, `e_1`, `e_2` and so on."""
        table = pd.DataFrame(self.vectors).rename(columns=lambda column: f"e_{column + 1}")
        table.insert(0, "path", self.paths)
        return table


def embed(
    model: Trained,
    inputs: Inputs | SceneSet,
    out: PathLike | None = None,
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
        out: An `.npz` file to write, with the arrays `paths` and `embeddings`.
        overwrite: Replace that file.
        bands, scale, offset, nodata, skip_unreadable: As in `load_scenes`.
        precision: "bfloat16" trades the last digits for speed.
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
    if out is not None:
        check_file(Path(out), overwrite)
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    failed: Failures = []
    found = joined(stream_embeddings(open_embedder(model, precision, settings), inputs, options, failed))
    report_unreadable(failed, skip_unreadable)
    if out is not None:
        save_embeddings(found, Path(out))
    return found.vectors


def find_similar(
    model: Trained,
    image: PathLike | np.ndarray,
    inputs: Inputs | SceneSet,
    count: int = 10,
    *,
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
        bands, scale, offset, nodata, skip_unreadable, precision, **settings: As in `embed`.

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
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    failed: Failures = []
    embedder = open_embedder(model, precision, settings)
    query = embed_query(embedder, image, options)
    table = nearest(query, stream_embeddings(embedder, inputs, options, failed), count)
    report_unreadable(failed, skip_unreadable)
    return table


def open_embedder(model: Trained, precision: str, settings: Mapping[str, Any]) -> Predictor:
    """A predictor that gives features, for a trained model or for a backbone's name."""
    # A run's folder may have the name of its model.
    if isinstance(model, str) and model in MODELS and not os.path.exists(os.path.join(model, "model.keras")):
        return open_predictor(bare_backbone(model, settings), precision)
    if settings:
        raise KerasRSError(f"{next(iter(settings))} goes with a backbone's name, not with a trained model.")
    predictor = open_predictor(model, precision)
    if predictor.is_export:
        raise KerasRSError("An export gives probabilities, and no features. Give its .keras model.")
    return predictor


def stream_embeddings(
    embedder: Predictor, inputs: Inputs | SceneSet, options: ReadOptions, failed: Failures
) -> Iterator[Embeddings]:
    """Yields the vectors a part at a time, and adds the files that cannot be used to `failed`."""
    scenes = read_inputs(inputs, embedder.metadata.imagery, options, failed, "Embedding")

    def pixels(first: ReadScene, paths: list[str]) -> Iterator[np.ndarray]:
        for scene in itertools.chain([first], itertools.islice(scenes, _CHUNK - 1)):
            paths.append(scene.name)
            yield scene.pixels

    for first in scenes:
        paths: list[str] = []
        yield Embeddings(paths, embedder.with_features(pixels(first, paths))[1])


def joined(parts: Iterator[Embeddings]) -> Embeddings:
    """The parts as one. Each is freed once it is copied, so that the result is not held twice."""
    waiting = list(parts)
    paths = [path for part in waiting for path in part.paths]
    vectors, end = (
        np.empty((len(paths), max(part.vectors.shape[1] for part in waiting)), np.float32),
        len(paths),
    )
    while waiting:
        rows = waiting.pop().vectors
        # A part whose every scene is empty does not know the width.
        vectors[end - len(rows) : end] = rows if rows.shape[1] == vectors.shape[1] else np.nan
        end -= len(rows)
    return Embeddings(paths, vectors)


def save_embeddings(found: Embeddings, path: Path) -> None:
    """Writes a file that NumPy opens without pickle, under exactly this name."""
    with staged_file(path) as stage, stage.open("wb") as file:
        np.savez(file, paths=np.array(found.paths, str), embeddings=found.vectors)


def embed_query(embedder: Predictor, image: PathLike | np.ndarray, options: ReadOptions) -> np.ndarray:
    """The vector of the one image that others are compared with."""
    scenes = list(
        itertools.islice(read_inputs([image], embedder.metadata.imagery, options, [], "Reading"), 2)
    )
    name = image if isinstance(image, str | os.PathLike) else "The array"
    if len(scenes) > 1:
        raise KerasRSError(f"{name} holds several images. Give one to compare with.")
    probabilities, vectors = embedder.with_features([scenes[0].pixels])
    if np.isnan(probabilities).any():
        raise KerasRSError(f"{name} has too few valid pixels to compare with. Give another image.")
    return vectors[0]


def nearest(query: np.ndarray, parts: Iterator[Embeddings], count: int) -> pd.DataFrame:
    """The `count` scenes with the largest cosine to `query`. Only they are kept."""
    best: list[tuple[str, float]] = []
    for paths, vectors in parts:
        if vectors.shape[1] == len(query):
            lengths = np.linalg.norm(vectors, axis=1) * np.linalg.norm(query)
            cosines = (vectors @ query / np.maximum(lengths, 1e-30)).clip(-1, 1)
            best += [pair for pair in zip(paths, cosines, strict=True) if not np.isnan(pair[1])]
            best = sorted(best, key=lambda pair: -pair[1])[:count]
    return pd.DataFrame(best, columns=["path", "similarity"])
