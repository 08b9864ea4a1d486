"""Reads image classification sets of TensorFlow Datasets, and is the base of our own builders."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils import gcs_utils

from keras_rs.data.discovery.catalogue import CATALOGUE
from keras_rs.data.discovery.discover import discover
from keras_rs.data.discovery.listing import SPLIT_NAMES
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.decoding import decode_arrays, decode_files
from keras_rs.data.scenes.scene_set import SceneSet, records
from keras_rs.errors import KerasRSError, first_line


@contextmanager
def without_cloud() -> Iterator[None]:
    """Keeps TFDS from looking for a data set in Google Cloud Storage."""
    was_disabled, gcs_utils._is_gcs_disabled = gcs_utils._is_gcs_disabled, True
    try:
        yield
    finally:
        gcs_utils._is_gcs_disabled = was_disabled


def load_tfds(name: str, options: ReadOptions) -> SceneSet:
    """The labelled images of a TFDS data set, with its split if it has several."""
    try:
        with without_cloud():
            builder = tfds.builder(name)
            if not builder.is_prepared():
                builder.download_and_prepare(
                    download_config=tfds.download.DownloadConfig(try_download_gcs=False)
                )
    except Exception as error:  # TFDS, its downloader and its builders share no base class.
        raise KerasRSError(
            f"Cannot load tfds:{name}: {first_line(error)[:200]}. Check the name, and TFDS_DATA_DIR."
        ) from error
    features = builder.info.features
    image_key, label_key = (builder.info.supervised_keys or ("image", "label"))[:2]
    if (
        image_key not in features
        or label_key not in features
        or not isinstance(features[label_key], tfds.features.ClassLabel)
    ):
        raise KerasRSError(
            f"tfds:{name} is not an image classification set. Choose one with an image and a class label."
        )
    names, splits = features[label_key].names, []

    def labelled() -> Iterator[tuple[np.ndarray, str]]:
        for split in [split for split in builder.info.splits if split in SPLIT_NAMES] or builder.info.splits:
            for example in builder.as_dataset(split).as_numpy_iterator():
                if example[label_key] >= 0:  # A competition's test images have the label -1.
                    splits.append(SPLIT_NAMES.get(split))
                    yield example[image_key], names[example[label_key]]

    scenes = decode_arrays(labelled(), names, options)
    return replace(
        scenes,
        _scenes=[replace(scene, split=split) for scene, split in zip(records(scenes), splits, strict=True)],
    )


class CatalogueBuilder(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """A TFDS builder for the catalogue's RGB set of the same name, from the manual folder."""

    def _info(self) -> tfds.core.DatasetInfo:
        known = CATALOGUE[self.name]
        features = {
            "image": tfds.features.Image(),
            "label": tfds.features.ClassLabel(names=known.classes),
            "filename": tfds.features.Text(),
        }
        return tfds.core.DatasetInfo(
            builder=self,
            description=f"{known.title}: {known.scene_count:,} scenes in {len(known.classes)} classes.",
            features=tfds.features.FeaturesDict(features),
            supervised_keys=("image", "label"),
            homepage=known.url,
            citation=known.citation,
        )

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        return {"train": self._generate_examples(Path(dl_manager.manual_dir, self.name))}

    def _generate_examples(self, folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
        with discover(folder) as listing:
            scenes, unreadable = decode_files(listing.entries, ReadOptions())
        if unreadable:
            raise KerasRSError("Cannot read {}: {}. Unpack the data set again.".format(*unreadable[0]))
        for index, scene in enumerate(records(scenes)):
            name = Path(scene.path).relative_to(folder).as_posix()
            yield (
                name,
                {"image": scenes.pixels(index).astype(np.uint8), "label": scene.label, "filename": name},
            )
