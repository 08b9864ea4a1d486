"""Runs a saved LPCNN in NumPy. TensorFlow takes as long to start as this takes for a thousand scenes."""

import functools
import io
import itertools
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from keras_rs.classifier.metadata import Metadata
from keras_rs.data.threads import map_ahead, one_blas_thread
from keras_rs.inference.runtimes import Outputs, filled_and_resized
from keras_rs.inference.runtimes.chains import Chain, is_chain, read_chain
from keras_rs.inference.runtimes.kernels import average_pool
from keras_rs.inference.saved import Saved, read_config

# The prepared pixels in a batch. More would fall out of a CPU's cache.
_BATCH_PIXELS = 2**16


def open_in_numpy(saved: Saved) -> "NumPyRuntime | None":
    """The model in NumPy, or None if it is one for TensorFlow. So is any on a machine with a GPU."""
    if saved.format != "keras" or shutil.which("nvidia-smi"):
        return None
    with suppress(OSError, zipfile.BadZipFile, LookupError, ValueError, TypeError):  # Keras names any damage.
        config = read_config(saved.path)["config"]
        preparation = config["preparation"]
        is_plain = (
            preparation["class_name"] == "ScenePreparation" and None not in preparation["config"]["size"]
        )
        if is_plain and config["views"] == 1 and is_chain(config["network"]):
            chain = read_chain(config["network"], _read_weights(saved.path))
            return NumPyRuntime(preparation["config"], chain, saved.metadata)
    return None


class NumPyRuntime:
    """What `SceneClassifier` computes, from its file."""

    resizes = True

    def __init__(self, preparation: dict[str, Any], chain: Chain, metadata: Metadata) -> None:
        self._chain, self._metadata = chain, metadata
        self._size, self._downscale = tuple(preparation["size"]), preparation["downscale"]
        self._fill, self._centre, self._spread = (
            np.array(preparation[key], np.float32) for key in ("fill", "centre", "spread")
        )
        self._batch_size = max(_BATCH_PIXELS * self._downscale**2 // int(np.prod(self._size)), 1)
        # Once glibc has freed so large a block, it keeps smaller ones, and they cost no more page faults.
        np.empty(30 * 2**20, np.uint8)

    def run(self, scenes: Iterator[np.ndarray], features: bool, per_cell: bool = False) -> Iterator[Outputs]:
        """For each batch of the scenes, the probabilities and, if asked for, the feature vectors."""
        batches = iter(lambda: list(itertools.islice(scenes, self._batch_size)), [])
        with one_blas_thread():  # Each core has a batch of its own.
            yield from (outputs[: 1 + features] for outputs in map_ahead(self._classify, batches))

    def _classify(self, scenes: list[np.ndarray]) -> list[np.ndarray]:
        prepared = np.moveaxis(np.stack([self._prepare(scene) for scene in scenes], axis=1), 0, -1)
        with np.errstate(all="ignore"):  # The predictor refuses what is not finite.
            maps = functools.reduce(lambda x, function: function(x), self._chain.trunk, prepared)
            logits = functools.reduce(lambda x, function: function(x), self._chain.head, maps)
            return [self._activate(logits / self._metadata.temperature), maps.mean(axis=(1, 2))]

    def _prepare(self, scene: np.ndarray) -> np.ndarray:
        """As `ScenePreparation`, but with the bands first, where NumPy is much faster."""
        scene = filled_and_resized(scene, self._fill, self._size)
        bands = np.ascontiguousarray(np.moveaxis(scene, -1, 0))
        return (average_pool(bands, self._downscale) - self._centre[:, None, None]) / self._spread[
            :, None, None
        ]

    def _activate(self, logits: np.ndarray) -> np.ndarray:
        if self._metadata.multi_label:
            return 1 / (1 + np.exp(-logits))
        powers = np.exp(logits - logits.max(axis=1, keepdims=True))
        return powers / powers.sum(axis=1, keepdims=True)


def _read_weights(path: Path) -> dict[str, list[np.ndarray]]:
    """Each layer's weights, by the layer's name. Only what the file itself holds is read."""
    weights: dict[str, list[np.ndarray]] = {}

    def read(place: str, entry: h5py.HLObject) -> None:
        is_weight = isinstance(entry, h5py.Dataset) and not (entry.external or entry.is_virtual)
        if is_weight and place.startswith("layers/functional/"):
            weights.setdefault(entry.parent.attrs["name"], []).append(entry[()])

    with zipfile.ZipFile(path) as archive, h5py.File(io.BytesIO(archive.read("model.weights.h5"))) as file:
        file.visititems(read)  # In the order of their names, and not through links.
    return weights
