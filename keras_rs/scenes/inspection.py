"""`inspect`: what is in a scene set, without TensorFlow."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from keras_rs.errors import KerasRSError, note
from keras_rs.outputs import PathLike
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.sources import is_image
from keras_rs.scenes.checks import check_consistency, duplicates, sparse_scenes
from keras_rs.scenes.decoding import decode_files
from keras_rs.scenes.discovery.discover import NoLabelsError
from keras_rs.scenes.discovery.listing import Listing
from keras_rs.scenes.loading import decode_tfds, is_tfds, list_files, published_bands
from keras_rs.scenes.scene import band_names
from keras_rs.scenes.scene_set import SceneSet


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
        labels_per_scene: For a multi-label set, how many scenes have each number of labels.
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
    labels_per_scene: dict[int, int] = field(default_factory=dict)


def inspect(
    data: PathLike,
    *,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    nodata: float | str | None = None,
    encoding: str | None = None,
    multi_label: bool = False,
    images: PathLike | None = None,
) -> Inspection:
    """Describes a scene set, a flat folder or one image. What would stop training is a note here.

    Args:
        data: A path or a name, as `load_scenes` takes it. Only "tfds:NAME" starts TensorFlow.
        bands, scale, offset, nodata, encoding, multi_label, images: As in `load_scenes`.

    Returns:
        The counts of classes, sizes and bands, the duplicates, and the files that are left out.

    Raises:
        KerasRSError: If there are no images, or a manifest cannot be understood.

    Examples:
        >>> import keras_rs
        >>> keras_rs.inspect("scenes").classes
        {'checks': 8, 'smooth': 8, 'stripes': 8}
    """
    options = ReadOptions.of(bands, scale, offset, nodata=nodata, encoding=encoding)
    if is_tfds(data):
        return _summary(decode_tfds(str(data), options), Listing(), [], labelled=True)

    def read(labelled: bool) -> Inspection:
        with list_files(data, options, labelled, multi_label, images) as listing:
            scenes, unreadable = decode_files(
                listing.entries, options, multi_label and labelled, published_bands(data), is_quick=True
            )
        return _summary(scenes, listing, unreadable, labelled)

    try:
        return read(labelled=not (isinstance(data, str | os.PathLike) and is_image(Path(data))))
    except NoLabelsError as error:
        note(str(error))
        return read(labelled=False)


def _summary(
    scenes: SceneSet, listing: Listing, unreadable: list[tuple[str, str]], labelled: bool
) -> Inspection:
    known = scenes.records
    try:
        if known:
            check_consistency(scenes)
    except KerasRSError as error:
        note(str(error))

    return Inspection(
        scene_count=len(known),
        classes=scenes.class_counts() | dict.fromkeys(listing.empty_classes, 0) if labelled else {},
        splits=dict(Counter(scene.split for scene in known if scene.split)),
        sizes=dict(Counter(scene.shape for scene in known).most_common()),
        bands=dict(Counter(band_names(scene) for scene in known).most_common()),
        dtypes=dict(Counter(scene.dtype for scene in known).most_common()),
        value_ranges=_value_ranges(scenes),
        duplicates=[[scene.path for scene in group] for group in duplicates(scenes)],
        skipped=listing.skipped
        + [(known[index].path, reason) for index, reason in sparse_scenes(scenes).items()],
        unreadable=unreadable,
        labels_per_scene=dict(sorted(Counter(map(len, scenes.classes)).items()))
        if scenes.multi_label
        else {},
    )


def _value_ranges(scenes: SceneSet) -> dict[str, tuple[float, float]]:
    ranges: dict[str, tuple[float, float]] = {}
    for index, scene in enumerate(scenes.records):
        values = scenes.stored(index)
        # An axis at a time, which NumPy does on whole rows at once.
        lows, highs = (extreme.reduce(extreme.reduce(values)).tolist() for extreme in (np.fmin, np.fmax))
        for name, low, high in zip(band_names(scene), lows, highs, strict=True):
            if not math.isnan(low):
                least, greatest = ranges.get(name, (low, high))
                ranges[name] = float(min(least, low)), float(max(greatest, high))
    return ranges
