"""The base of the TFDS builders in `datasets/`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from keras_rs.errors import KerasRSError
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.decoding import decode_files
from keras_rs.scenes.discovery.catalogue import CATALOGUE
from keras_rs.scenes.discovery.discover import discover
from keras_rs.scenes.discovery.tfds import without_cloud as without_cloud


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
        for index, scene in enumerate(scenes.records):
            name = Path(scene.path).relative_to(folder).as_posix()
            image = scenes.pixels(index).astype(np.uint8)
            yield name, {"image": image, "label": scene.label, "filename": name}
