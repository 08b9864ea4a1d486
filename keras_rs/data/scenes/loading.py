"""`load_scenes`: from whatever users have to a scene set."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_rs.data.discovery.catalogue import catalogued
from keras_rs.data.discovery.discover import discover
from keras_rs.data.discovery.download import fetch
from keras_rs.data.discovery.listing import composed
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.raster.ranges import RangeWatch, value_range
from keras_rs.data.scenes.checks import check_consistency, deviations, empty_scenes
from keras_rs.data.scenes.decoding import decode_arrays, decode_files
from keras_rs.data.scenes.scene_set import SceneSet, class_counts, read_options, records, with_bands
from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.outputs import PathLike


def load_scenes(
    source: PathLike | np.ndarray | Sequence[np.ndarray],
    labels: Sequence[Any] | np.ndarray | None = None,
    *,
    class_names: Sequence[str] | None = None,
    bands: Sequence[int] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
) -> SceneSet:
    """Reads labelled scenes, and decodes each once.

    Args:
        source: A folder of class folders, a CSV manifest, a zip archive, a catalogue name such as
            "uc_merced", "tfds:NAME", or arrays with the bands last.
        labels: For arrays, each one's class: a name, or an index into `class_names`.
        class_names: For arrays, the classes in order. By default the sorted labels.
        bands: The bands to take, counted from 1.
        scale, offset: Each value becomes `value * scale + offset`.
        skip_unreadable: Warn of unreadable files, where the default is to refuse the set.
    """
    options = ReadOptions.of(bands, scale, offset, skip_unreadable)
    if not isinstance(source, str | os.PathLike):
        return _validated(_from_arrays(source, labels, class_names, options))
    if labels is not None or class_names is not None:
        raise KerasRSError(
            "labels and class_names go with arrays. Files get theirs from folders or a manifest."
        )
    if isinstance(source, str) and source.startswith("tfds:"):
        from keras_rs.data.discovery.tfds import read_tfds  # It imports TensorFlow.

        names, examples = read_tfds(source.removeprefix("tfds:"))
        return _validated(decode_arrays(examples, names, options))
    if known := catalogued(source):
        scenes = load_files(fetch(known), options)
        if differences := deviations(scenes, known):
            warn(
                f"This copy of {known.title} has {differences}, so its results do not compare with "
                "published ones."
            )
        return replace(scenes, _train_ratio=known.train_ratio)
    return load_files(Path(source), options)


def as_scenes(data: SceneSet | PathLike, options: ReadOptions) -> SceneSet:
    """`data` if it is a scene set, else the scenes that it names."""
    if not isinstance(data, SceneSet):
        return load_scenes(
            data,
            bands=options.bands,
            scale=options.scale,
            offset=options.offset,
            skip_unreadable=options.skip_unreadable,
        )
    if options.bands is not None or options.rescales:
        raise KerasRSError("These scenes are read already. Give bands, scale and offset to load_scenes.")
    return data


def load_files(source: Path, options: ReadOptions, labelled: bool = True) -> SceneSet:
    """Reads the scenes at a path."""
    with discover(source, labelled) as listing:
        scenes, unreadable = decode_files(listing.entries, options)
    report_unreadable(unreadable, options.skip_unreadable and len(scenes) > 0)
    scenes = _validated(scenes)
    counts = class_counts(scenes)
    empty = sorted(
        {*listing.empty_classes, *(entry.label for entry in listing.entries if not counts.get(entry.label))}
    )
    if empty:
        warn(f"Left out, because they have no scenes: the classes {first_few(map(repr, empty), 20)}.")
    return replace(scenes, class_names=[name for name, count in counts.items() if count])


def load_unlabelled(source: SceneSet | PathLike, options: ReadOptions, imagery: Imagery) -> SceneSet:
    """Reads scenes whose labels do not matter, with the bands of `imagery`."""
    return matched(
        source if isinstance(source, SceneSet) else load_files(Path(source), options, labelled=False), imagery
    )


def matched(scenes: SceneSet, imagery: Imagery) -> SceneSet:
    """The scenes with the bands of `imagery`. Warns if their values are far from it."""
    scenes = with_bands(scenes, imagery)
    watch = RangeWatch(imagery, read_options(scenes))
    for index, scene in enumerate(records(scenes)):
        watch.see(scene.path, value_range(scenes.pixels(index)), scene.dtype)
    watch.report()
    return scenes


def report_unreadable(unreadable: Sequence[tuple[str, str]], skip: bool) -> None:
    """Names every unreadable file: in a warning if they may be skipped, else in an error."""
    lines = "".join(f"\n  {name}: {cause}" for name, cause in unreadable)
    if unreadable and skip:
        warn(f"Skipped {len(unreadable)} unreadable file(s):{lines}")
    elif unreadable:
        raise KerasRSError(
            f"Cannot read {len(unreadable)} file(s). Mend them, or pass --skip-unreadable:{lines}"
        )


def _validated(scenes: SceneSet) -> SceneSet:
    empty = set(empty_scenes(scenes))
    if len(empty) == len(scenes):
        raise KerasRSError("Every pixel of every scene is nodata. Check the files' nodata value and masks.")
    if empty:
        paths = scenes.paths
        warn(
            f"Left out, because every pixel is nodata: {first_few(paths[index] for index in sorted(empty))}."
        )
        scenes = scenes.subset(index for index in range(len(scenes)) if index not in empty)
    check_consistency(scenes)
    return scenes


def _from_arrays(
    images: Any,
    labels: Sequence[Any] | np.ndarray | None,
    class_names: Sequence[str] | None,
    options: ReadOptions,
) -> SceneSet:
    given = np.asarray([] if labels is None else labels)
    if given.shape != (len(images),) or not len(images):
        raise KerasRSError(
            f"Give one label for each of the {len(images)} images; got labels of shape {given.shape}."
        )
    if any(label is None or label != label for label in given.tolist()):
        raise KerasRSError("Some labels are missing (None or NaN). Leave those images out.")
    names = [composed(str(name)) for name in (np.unique(given) if class_names is None else class_names)]
    if len(set(names)) < len(names):
        raise KerasRSError(f"The class names repeat: {first_few(names, 20)}. Give each once.")
    if class_names is not None and given.dtype.kind in "iu":
        texts = [names[label] if 0 <= label < len(names) else f"index {label}" for label in given]
    else:
        texts = [composed(str(label)) for label in given]
    if unknown := sorted(set(texts) - set(names)):
        raise KerasRSError(f"class_names has no entry for the labels {first_few(unknown)}. Add them.")
    return decode_arrays(zip(images, texts, [None] * len(texts), strict=True), names, options)
