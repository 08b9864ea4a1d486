"""`inspect`: what is in a scene set, without TensorFlow."""

import functools
import math
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_rs.errors import KerasRSError, note
from keras_rs.outputs import PathLike
from keras_rs.raster.sources import is_image
from keras_rs.scenes.checks import check_consistency, duplicates, sparse_scenes
from keras_rs.scenes.discovery.discover import NoLabelsError
from keras_rs.scenes.loading import decode_source, reading_options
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
    labels_per_scene: dict[int, int]


def inspect(
    data: PathLike, *, multi_label: bool = False, images: PathLike | None = None, **reading: Any
) -> Inspection:
    """Describes a scene set, a flat folder or one image. What would stop training is a note here.

    Args:
        data: A path or a name, as `load_scenes` takes it. Only "tfds:NAME" starts TensorFlow.
        multi_label, images, **reading: As in `load_scenes`, such as `bands` and `nodata`.

    Returns:
        The counts of classes, sizes and bands, the duplicates, and the files that are left out.

    Raises:
        KerasRSError: If there are no images, or a manifest cannot be understood.

    Examples:
        >>> import keras_rs
        >>> keras_rs.inspect("scenes").classes
        {'checks': 8, 'smooth': 8, 'stripes': 8}
    """
    options = reading_options(reading)
    labelled = not (isinstance(data, str | os.PathLike) and is_image(Path(data)))
    decode = functools.partial(decode_source, multi_label=multi_label, images=images, is_quick=True)
    try:
        scenes, listing, unreadable = decode(data, options, labelled)
    except NoLabelsError as error:
        note(str(error))
        labelled = False
        scenes, listing, unreadable = decode(data, options, labelled)
    known = scenes.records
    try:
        if known:
            check_consistency(scenes)
    except KerasRSError as error:
        note(str(error))
    sparse = [(known[index].path, reason) for index, reason in sparse_scenes(scenes).items()]
    label_counts = Counter(map(len, scenes.classes if scenes.multi_label else ()))
    return Inspection(
        scene_count=len(known),
        classes=scenes.class_counts() | dict.fromkeys(listing.empty_classes, 0) if labelled else {},
        splits=dict(Counter(scene.split for scene in known if scene.split)),
        sizes=dict(Counter(scene.shape for scene in known).most_common()),
        bands=dict(Counter(scene.band_names for scene in known).most_common()),
        dtypes=dict(Counter(scene.dtype for scene in known).most_common()),
        value_ranges=_value_ranges(scenes),
        duplicates=[[scene.path for scene in group] for group in duplicates(scenes)],
        skipped=listing.skipped + sparse,
        unreadable=unreadable,
        labels_per_scene=dict(sorted(label_counts.items())),
    )


def _value_ranges(scenes: SceneSet) -> dict[str, tuple[float, float]]:
    ranges: dict[str, tuple[float, float]] = {}
    for index, scene in enumerate(scenes.records):
        values = scenes.stored(index)
        # An axis at a time, which NumPy does on whole rows at once.
        lows, highs = (extreme.reduce(extreme.reduce(values)).tolist() for extreme in (np.fmin, np.fmax))
        for name, low, high in zip(scene.band_names, lows, highs, strict=True):
            if not math.isnan(low):
                least, greatest = ranges.get(name, (low, high))
                ranges[name] = float(min(least, low)), float(max(greatest, high))
    return ranges
