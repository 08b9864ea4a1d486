"""Reads image classification sets of TensorFlow Datasets."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import filelock
import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils import gcs_utils

from keras_rs.errors import KerasRSError, first_line
from keras_rs.scenes.discovery.listing import SPLIT_NAMES, Split


@contextmanager
def without_cloud() -> Iterator[None]:
    """Keeps TFDS from looking for a data set in Google Cloud Storage. It has no public switch."""
    was_disabled, gcs_utils._is_gcs_disabled = gcs_utils._is_gcs_disabled, True
    try:
        yield
    finally:
        gcs_utils._is_gcs_disabled = was_disabled


def _prepared(name: str, root: str) -> tfds.core.DatasetBuilder:
    """Prepares a data set. The workers of a cluster may share its folder, so they take turns."""
    with nullcontext() if "://" in root else filelock.FileLock(Path(root, ".keras-rs.lock")):
        builder = tfds.builder(name)  # Anew, to see what another worker has prepared meanwhile.
        builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
    return builder


def read_tfds(name: str) -> tuple[list[str], Iterator[tuple[np.ndarray, str, Split | None]]]:
    """A TFDS data set's classes, and each of its images with its label and its split."""
    try:
        with without_cloud():
            builder = tfds.builder(name)
            if not builder.is_prepared():
                builder = _prepared(name, str(builder.data_dir_root))
    except Exception as error:  # TFDS, its downloader and its builders share no base class.
        raise KerasRSError(
            f"Cannot load tfds:{name}: {first_line(error)[:200]}. Check the name, and TFDS_DATA_DIR."
        ) from error
    features = builder.info.features
    image_key, label_key = (builder.info.supervised_keys or ("image", "label"))[:2]
    has_both = image_key in features and label_key in features
    if not (has_both and isinstance(features[label_key], tfds.features.ClassLabel)):
        raise KerasRSError(
            f"tfds:{name} is not an image classification set. Choose one with an image and a class label."
        )
    names = features[label_key].names
    return names, (
        (example[image_key], names[example[label_key]], SPLIT_NAMES.get(split))
        for split in [split for split in builder.info.splits if split in SPLIT_NAMES] or builder.info.splits
        for example in builder.as_dataset(split).as_numpy_iterator()
        if example[label_key] >= 0  # A competition's test images have the label -1.
    )
