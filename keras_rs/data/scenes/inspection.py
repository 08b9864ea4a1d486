"""`inspect`: what is in a scene set, without TensorFlow."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_rs.data.discovery.catalogue import catalogued
from keras_rs.data.discovery.discover import discover
from keras_rs.data.discovery.download import fetch
from keras_rs.data.discovery.folders import NoLabelsError
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.raster.sources import IMAGE_SUFFIXES
from keras_rs.data.scenes.checks import check_consistency, duplicates, empty_scenes
from keras_rs.data.scenes.decoding import decode_files
from keras_rs.data.scenes.scene_set import band_names, class_counts, records
from keras_rs.errors import KerasRSError, warn
from keras_rs.outputs import PathLike


@dataclass(frozen=True)
class Inspection:
    """What `inspect` found.

    Attributes:
        scene_count: The readable scenes.
        classes, splits, sizes, bands, dtypes: Scenes per class, given split, (height, width), tuple of
            band names and stored type.
        value_ranges: The least and greatest value of each band, by name.
        duplicates: Groups of paths with identical pixels.
        skipped, unreadable: Paths, each with the reason.
    """

    scene_count: int
    classes: dict[str, int]
    splits: dict[str, int]
    sizes: dict[tuple[int, int], int]
    bands: dict[tuple[str, ...], int]
    dtypes: dict[str, int]
    value_ranges: dict[str, tuple[float, float]]
    duplicates: list[list[str]]
    skipped: list[tuple[str, str]]
    unreadable: list[tuple[str, str]]


def inspect(
    data: PathLike, *, bands: Sequence[int] | None = None, scale: float = 1.0, offset: float = 0.0
) -> Inspection:
    """Describes a scene set, a flat folder or one image. What would stop training is a warning here."""
    if str(data).startswith("tfds:"):
        raise KerasRSError("inspect looks at files, and TFDS keeps records. Use load_scenes in Python.")
    known, options = catalogued(data), ReadOptions.of(bands, scale, offset)
    source = fetch(known) if known else Path(data)
    try:
        return _inspect(source, options, labelled=source.suffix.lower() not in IMAGE_SUFFIXES)
    except NoLabelsError as error:
        warn(str(error))
        return _inspect(source, options, labelled=False)


def _inspect(source: Path, options: ReadOptions, labelled: bool) -> Inspection:
    with discover(source, labelled) as listing:
        scenes, unreadable = decode_files(listing.entries, options)
    known = records(scenes)
    try:
        if known:
            check_consistency(scenes)
    except KerasRSError as error:
        warn(str(error))

    ranges: dict[str, tuple[float, float]] = {}
    for index, scene in enumerate(known):
        for name, plane in zip(band_names(scene), np.moveaxis(scenes.pixels(index), -1, 0), strict=True):
            low, high = float(np.fmin.reduce(plane, axis=None)), float(np.fmax.reduce(plane, axis=None))
            if not np.isnan(low):
                least, greatest = ranges.get(name, (low, high))
                ranges[name] = min(least, low), max(greatest, high)
    return Inspection(
        scene_count=len(known),
        classes=class_counts(scenes) | dict.fromkeys(listing.empty_classes, 0) if labelled else {},
        splits=dict(Counter(scene.split for scene in known if scene.split)),
        sizes=dict(Counter(scene.shape for scene in known).most_common()),
        bands=dict(Counter(band_names(scene) for scene in known).most_common()),
        dtypes=dict(Counter(scene.dtype for scene in known).most_common()),
        value_ranges=ranges,
        duplicates=[[scene.path for scene in group] for group in duplicates(scenes)],
        skipped=listing.skipped
        + [(known[index].path, "every pixel is nodata") for index in empty_scenes(scenes)],
        unreadable=unreadable,
    )
