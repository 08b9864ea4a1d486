"""`load_scenes`: from whatever users have to a scene set."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.outputs import PathLike
from keras_rs.raster.bands import named
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.ranges import UnitCheck, sample_pixels
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.arrays import check_pairing, from_memory, is_labelled, is_random
from keras_rs.scenes.checks import check_consistency, deviations, sparse_scenes
from keras_rs.scenes.class_names import SEPARATOR, natural_order, spelling_key, split_classes
from keras_rs.scenes.decoding import decode_arrays, decode_files
from keras_rs.scenes.discovery.catalogue import CATALOGUE, catalogued
from keras_rs.scenes.discovery.discover import discover
from keras_rs.scenes.discovery.download import fetch
from keras_rs.scenes.discovery.listing import Listing, split_named
from keras_rs.scenes.frames import listed_rows, rows_of
from keras_rs.scenes.scene_set import SceneSet

if TYPE_CHECKING:
    import tensorflow as tf

SceneSource: TypeAlias = "SceneSet | PathLike | pd.DataFrame | tuple[Any, Any] | tf.data.Dataset"
READ_ONCE = (
    "The tf.data.Dataset gives other images in each pass, as with random crops, but is read once. Only train "
    "draws them anew, for a model that trains in epochs, and if validation scenes are given apart."
)


def load_scenes(
    source: "PathLike | pd.DataFrame | np.ndarray | Sequence[Any] | tf.data.Dataset",
    labels: Sequence[Any] | np.ndarray | None = None,
    *,
    class_names: Sequence[str] | None = None,
    groups: Sequence[Any] | np.ndarray | Callable[[str], Any] | None = None,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    nodata: float | str | None = None,
    skip_unreadable: bool = False,
    multi_label: bool = False,
    images: PathLike | None = None,
    encoding: str | None = None,
) -> SceneSet:
    """Reads labelled scenes, and decodes each once.

    Args:
        source: A folder of class folders, a CSV manifest, a DataFrame with a manifest's columns, a zip
            archive, a catalogue name such as "uc_merced", "tfds:NAME", or a Hugging Face data set or its
            Parquet files. Or images with the bands last: arrays, `(images, labels)`, or a `tf.data.Dataset`
            of `(image, label)`, batched or not.
        labels: For arrays, each one's class: a name, an index into `class_names`, or a one-hot row.
            With `multi_label`, a row of 0 and 1, or a list of names.
        class_names: For arrays and data sets, the classes in order. By default a data set's own
            `class_names`, else the sorted labels.
        groups: Each array's group, such as its field or city, or a function from a file's path to its group.
            A split keeps a group on one side.
        bands: The bands to take, counted from 1 or by name.
        scale: Each value becomes `value * scale + offset`.
        offset: See `scale`.
        nodata: A stored value that marks missing pixels, where the files do not say so.
        skip_unreadable: Leave out unreadable files, where the default is to refuse the set.
        multi_label: A scene may have several labels, or none.
        images: For a manifest, the folder below which its images lie.
        encoding: A manifest's encoding, such as "cp1252". By default it is detected.

    Returns:
        The scenes. Those with too few valid pixels to classify are left out, with a note.

    Raises:
        KerasRSError: If the source is no scene set, a file is unreadable, or the scenes do not fit together.

    Examples:
        >>> import keras_rs
        >>> scenes = keras_rs.load_scenes("scenes")
        >>> len(scenes), scenes.class_names
        (24, ['checks', 'smooth', 'stripes'])
        >>> pixels = [scenes.pixels(0), scenes.pixels(8)]
        >>> keras_rs.load_scenes(pixels, [["trees", "water"], ["trees"]], multi_label=True).targets.tolist()
        [[1.0, 1.0], [1.0, 0.0]]
    """
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata, encoding=encoding)
    if _is_in_files(source) and (labels is not None or class_names is not None or np.iterable(groups)):
        raise KerasRSError(
            "`labels`, `class_names` and a list of `groups` go with arrays. Files get theirs from "
            "folders or a manifest's columns."
        )
    scenes = _load(source, options, multi_label, images, labels, class_names, groups)
    if is_random(source, scenes):
        note(READ_ONCE)
    return scenes


def reading_options(arguments: dict[str, Any], allows_others: bool = False) -> ReadOptions:
    """Takes those of `load_scenes`'s arguments that say how pixels and tables are read out of `arguments`."""
    names = ("bands", "scale", "offset", "skip_unreadable", "nodata", "encoding")
    options = ReadOptions.of(*(arguments.pop(name, getattr(ReadOptions, name)) for name in names))
    if arguments and not allows_others:
        raise TypeError(f"There is no argument {first_few(arguments)}. For reading: {', '.join(names)}.")
    return options


def as_scenes(
    data: SceneSource, options: ReadOptions, *, multi_label: bool = False, images: PathLike | None = None
) -> SceneSet:
    """`data` if it is a scene set, else the scenes that it names or holds. `(train, test)` is one set."""
    if is_split_pair(data):
        pair: Any = data
        return _joined(*(as_scenes(part, options, multi_label=multi_label, images=images) for part in pair))
    if not isinstance(data, SceneSet):
        return _load(data, options, multi_label, images)
    is_misread = multi_label and not data.multi_label and any(SEPARATOR in name for name in data.class_names)
    if is_misread or images or options.bands is not None or options.rescales or options.nodata is not None:
        raise KerasRSError(
            "These scenes are read already. Give `bands`, `scale`, `offset`, `nodata`, `images` and "
            "`multi_label=True` to load_scenes."
        )
    return replace(data, multi_label=True) if multi_label else data


def is_split_pair(data: Any) -> bool:
    """Whether `data` is `(train, test)`: a tuple of two sets in memory, or two paths that are named so."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        return False
    if all(isinstance(part, str | os.PathLike) for part in data):
        first, second = (split_named(Path(part).stem) for part in data)
        return first == "train" and second in ("validation", "test")
    if all(isinstance(part, SceneSet) for part in data):  # With no class in common, they are two data sets.
        classes, others = ({spelling_key(name) for name in part.class_names} for part in data)
        return isinstance(data, tuple) and bool(classes & others)
    return isinstance(data, tuple) and all(isinstance(part, SceneSet) or is_labelled(part) for part in data)


def is_tfds(source: object) -> bool:
    """Whether `source` names a data set of TensorFlow Datasets, and so is no path."""
    return isinstance(source, str) and source.startswith("tfds:")


def _is_in_files(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or rows_of(source) is not None


def _load(
    source: Any,
    options: ReadOptions,
    multi_label: bool,
    images: PathLike | None,
    labels: Any = None,
    class_names: Sequence[str] | None = None,
    groups: Any = None,
) -> SceneSet:
    if _is_in_files(source):
        return _grouped(load_files(source, options, multi_label=multi_label, images=images), groups)
    if images is not None:
        raise KerasRSError("`images` is the folder of a manifest's files. Give arrays as (images, labels).")
    return _validated(_grouped(from_memory(source, labels, class_names, multi_label, options), groups))


def _grouped(scenes: SceneSet, groups: Any) -> SceneSet:
    if groups is None:
        return scenes
    names = list(map(groups, scenes.paths) if callable(groups) else groups)
    if len(names) != len(scenes):
        raise KerasRSError(f"`groups` needs one for each of the {len(scenes)} images; got {len(names)}.")
    return scenes.changed("group", (None if pd.isna(name) is True else str(name) for name in names))


def _joined(training: SceneSet, test: SceneSet) -> SceneSet:
    """Both as one set, which keeps them apart as its given split."""
    if (training.options, training.multi_label) != (test.options, test.multi_label):
        raise KerasRSError("The training and test scenes were read differently. Give both the same options.")
    check_pairing(test, training.class_names, training.label_kind)
    test = test.spelled_as(training.class_names)
    names = list(dict.fromkeys([*training.class_names, *test.class_names]))
    joined = replace(training, records=[*training.records, *test.records], class_names=names)
    splits = ["validation" if scene.split == "validation" else "train" for scene in training.records]
    joined = joined.changed("split", splits + ["test"] * len(test))
    check_consistency(joined)
    return replace(joined, held_out=(), rest=None)


def local_path(source: PathLike) -> Path:
    """A path, or the folder of the catalogue's set of that name, which is downloaded if need be."""
    known = catalogued(source)
    return fetch(known) if known else Path(source)


def list_files(
    source: Any, options: ReadOptions, labelled: bool, multi_label: bool, images: PathLike | None
) -> AbstractContextManager[Listing]:
    """The scenes at a path, of a catalogue's name or in a table. Their files last as long as the context."""
    folder = None if images is None else local_path(images)
    source = local_path(source) if isinstance(source, str | os.PathLike) else source
    rows = rows_of(source)
    if rows is None:
        return discover(source, labelled, multi_label=multi_label, images=folder, encoding=options.encoding)
    return listed_rows(rows, labelled, multi_label, folder)


def decode_source(
    source: Any,
    options: ReadOptions,
    labelled: bool,
    multi_label: bool,
    images: PathLike | None,
    is_quick: bool = False,
) -> tuple[SceneSet, Listing, list[tuple[str, str]]]:
    """All scenes of "tfds:NAME" or of what `list_files` takes, their listing, and the unreadable files."""
    if is_tfds(source):
        from keras_rs.scenes.discovery.tfds import read_tfds  # It imports TensorFlow.

        name = source.removeprefix("tfds:")
        class_names, examples = read_tfds(name)
        scenes = decode_arrays(examples, class_names, options)
        return replace(scenes, multi_label=multi_label, published=CATALOGUE.get(name)), Listing(), []
    published = catalogued(source) if isinstance(source, str | os.PathLike) else None
    # The catalogue names the bands where the files do not. They hold reflectance x 10,000.
    bands = named(published.band_names, scale=1e-4) if published and published.band_names else ()
    with list_files(source, options, labelled, multi_label, images) as listing:
        scenes, unreadable = decode_files(listing.entries, options, multi_label and labelled, bands, is_quick)
    return replace(scenes, published=published, label_kind="text"), listing, unreadable


def load_files(
    source: Any,
    options: ReadOptions,
    labelled: bool = True,
    *,
    multi_label: bool = False,
    images: PathLike | None = None,
) -> SceneSet:
    """The sound scenes of what `decode_source` takes."""
    scenes, listing, unreadable = decode_source(source, options, labelled, multi_label, images)
    report_unreadable(unreadable, options.skip_unreadable and len(scenes) > 0)
    scenes = _validated(scenes)
    if labelled and scenes.published and (differences := deviations(scenes, scenes.published)):
        note(f"This copy of {scenes.published.title} has {differences}, so published results do not compare.")
    listed = {name for entry in listing.entries for name in split_classes(entry.label, multi_label)}
    counts = scenes.class_counts()
    if empty := natural_order(name for name in {*listing.empty_classes, *listed} if not counts.get(name)):
        note(f"Left out, because they have no scenes: the classes {first_few(map(repr, empty), 20)}.")
    return replace(scenes, class_names=[name for name in counts if name not in empty])


def load_unlabelled(source: SceneSource, options: ReadOptions, imagery: Imagery) -> SceneSet:
    """Reads scenes whose labels do not matter, with the bands of `imagery`. Refuses other units."""
    if _is_in_files(source):
        source = load_files(source, options, labelled=False)
    scenes = source if isinstance(source, SceneSet) else as_scenes(source, options)
    scenes = scenes.with_bands(imagery)
    check = UnitCheck(imagery, scenes.options)
    for index, scene in enumerate(scenes.records):
        check.see(scene.path, sample_pixels(scenes.pixels(index), 256), scene.dtype, scene.choice)
    check.refuse()
    return scenes


def report_unreadable(unreadable: Sequence[tuple[str, str]], skip: bool) -> None:
    """Names every unreadable file: in a note if they may be skipped, else in an error."""
    lines = "".join(f"\n  {name}: {cause}" for name, cause in unreadable)
    if unreadable and skip:
        note(f"Skipped {len(unreadable)} unreadable file(s):{lines}")
    elif unreadable:
        raise KerasRSError(
            f"Cannot read {len(unreadable)} file(s). Mend them, or pass `skip_unreadable=True`:{lines}"
        )


def _validated(scenes: SceneSet) -> SceneSet:
    sparse = sparse_scenes(scenes)
    paths = scenes.paths
    if len(sparse) == len(scenes):
        raise KerasRSError(
            f"Every scene is mostly nodata: in {paths[0]}, {sparse[0]}. "
            "Check the files' nodata value and masks."
        )
    for reason in sorted(set(sparse.values())):
        note(f"Left out, because {reason}: {first_few(paths[at] for at in sparse if sparse[at] == reason)}.")
    scenes = scenes.subset(index for index in range(len(scenes)) if index not in sparse)
    check_consistency(scenes)
    return _without_copied_footprints(scenes)


def _without_copied_footprints(scenes: SceneSet) -> SceneSet:
    """A script that cuts chips may give them all one transform, which says nothing of their ground."""
    origins = [scene.footprint and scene.footprint.origin for scene in scenes.records]
    origin, count = Counter(origins).most_common(1)[0]
    labels = {scene.label for scene, at in zip(scenes.records, origins, strict=True) if at == origin}
    if origin is None or 2 * count <= len(scenes) or len(labels) < 2:
        return scenes
    note(f"{count} scenes of several classes have the same coordinates, so those do not count for the split.")
    footprints = [
        None if at == origin else scene.footprint for scene, at in zip(scenes.records, origins, strict=True)
    ]
    return scenes.changed("footprint", footprints)
