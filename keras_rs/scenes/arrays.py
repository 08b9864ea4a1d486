"""Scene sets from what is in memory: arrays with their labels, or a `tf.data.Dataset`."""

import itertools
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from keras_rs.errors import KerasRSError, first_few
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.class_names import (
    SEPARATOR,
    checked_names,
    join_classes,
    merge_spellings,
    natural_order,
    split_classes,
)
from keras_rs.scenes.decoding import decode_arrays
from keras_rs.scenes.discovery.listing import composed
from keras_rs.scenes.scene_set import SceneSet

_COMPARED_IMAGES = 32
Names = Sequence[str] | None
_EXPECTED = (
    "Give a path, a catalogue name, a pandas DataFrame, a Hugging Face data set, (images, labels) as arrays, "
    "or a tf.data.Dataset of (image, label)."
)


def from_memory(
    source: Any, labels: Any, class_names: Names, multi_label: bool, options: ReadOptions
) -> SceneSet:
    """Decodes images and labels, given apart, as a pair, or as a data set."""
    is_data_set = is_dataset(source)
    if is_data_set:
        if labels is not None:
            raise KerasRSError("A tf.data.Dataset brings its own labels. Leave out `labels`.")
        labels = []
        class_names = getattr(source, "class_names", None) if class_names is None else class_names
        source = _dataset_images(source, labels)
    else:
        if labels is None and isinstance(source, tuple | list) and len(source) == 2:
            source, labels = source
        labels = list(labels) if isinstance(labels, Iterator) else labels
        _check_counts(source, labels)
    scenes = decode_arrays(((image, "", None) for image in source), [], options)
    if not len(scenes):
        raise KerasRSError(f"There are no images. {_EXPECTED}")

    if class_names is None and len(getattr(labels, "columns", ())) > 1:  # A DataFrame of 0 and 1.
        class_names = list(labels.columns)
    names = None if class_names is None else checked_names(class_names)
    if multi_label and any(SEPARATOR in name or not name for name in names or ()):
        raise KerasRSError(f"With `multi_label`, a class name cannot be empty or hold {SEPARATOR!r}.")
    rows = _rows(labels)
    scenes = replace(scenes, multi_label=multi_label)
    if names is not None:
        scenes = replace(scenes, label_kind="given")
    elif any(isinstance(value, str) for row in rows for value in row):
        scenes = replace(scenes, label_kind="text")
    elif is_data_set:
        scenes = replace(scenes, label_kind="index")
    if _is_indicator_matrix(rows, multi_label):
        return _with_indicators(scenes, np.array(rows), names)
    return _with_labels(scenes, rows, names)


def check_pairing(scenes: SceneSet, class_names: Sequence[str], label_kind: str | None) -> None:
    """Refuses to pair a data set's indexes with named classes, unless those are the same numbers in order."""
    if {scenes.label_kind, label_kind} in ({"index", "text"}, {"index", "given"}):
        names = sorted({*scenes.class_names, *class_names})  # As Keras numbers folders: 0, 1, 10, 2.
        if names != [str(index) for index in range(len(names))]:
            raise KerasRSError(
                "One side's labels are the indexes of a tf.data.Dataset, and nothing tells which of the "
                "other's classes they stand for. Read that data set with load_scenes and `class_names`."
            )


def is_random(source: Any, scenes: SceneSet) -> bool:
    """Whether `source` is a `tf.data.Dataset` whose next pass begins with images that are not in `scenes`."""
    if not is_dataset(source):
        return False
    images = itertools.islice(_dataset_images(source, []), _COMPARED_IMAGES)
    again = decode_arrays(((image, "", None) for image in images), [], scenes.options)
    return not {scene.digest for scene in again.records} <= {scene.digest for scene in scenes.records}


def as_arrays(x: Any, y: Any = None, rank: int | None = None) -> tuple[Any, Any]:
    """The inputs and targets in a scene set or in one pass of a `tf.data.Dataset`. Others stay as they are.

    `rank` is that of a batch of inputs, if it is known.
    """
    if isinstance(x, SceneSet):
        x = x.to_dataset(256, shuffle=False)
    if not is_dataset(x):
        return x, y
    import keras

    if y is not None:
        raise KerasRSError("A scene set or a tf.data.Dataset brings its own targets. Leave out y.")
    elements = [item if isinstance(item, tuple) else (item,) for item in _one_pass(x)]
    if not elements or len(elements[0]) > 2:
        raise KerasRSError("The tf.data.Dataset must give pairs (x, y), and at least one.")
    shapes = [np.shape(array) for array in keras.tree.flatten(elements[0])]
    share_first_axis = len(shapes[0]) > 1 and len({shape[:1] for shape in shapes}) == 1
    is_batched = len(shapes[0]) == rank if rank else share_first_axis
    join = np.concatenate if is_batched else np.stack
    inputs, *targets = keras.tree.map_structure(lambda *parts: join(parts), *elements)
    return inputs, targets[0] if targets else None


def _one_pass(dataset: Any) -> Iterator[Any]:
    if dataset.cardinality() == sys.modules["tensorflow"].data.INFINITE_CARDINALITY:
        raise KerasRSError("This tf.data.Dataset never ends. Leave out its repeat().")
    return dataset.as_numpy_iterator()


def is_labelled(source: Any) -> bool:
    """Whether it is a `tf.data.Dataset`, or a pair of several images and their labels."""
    if isinstance(source, tuple) and len(source) == 2 and hasattr(source[0], "__len__"):
        return len(source[0]) > 0 and np.ndim(source[0][0]) >= 2
    return is_dataset(source)


def is_dataset(source: object) -> bool:
    """Whether it is a `tf.data.Dataset`."""
    tf = sys.modules.get("tensorflow")  # Whoever has a data set has imported it.
    return tf is not None and isinstance(source, tf.data.Dataset)


def _check_counts(images: Any, labels: Any) -> None:
    if not hasattr(images, "__len__") or isinstance(images, Mapping | bytes | set):
        raise KerasRSError(f"Cannot read scenes from a {type(images).__name__}. {_EXPECTED}")
    count = sum(1 for _ in _by_scene(labels)) if np.iterable(labels) and not isinstance(labels, str) else 0
    if count != len(images):
        raise KerasRSError(
            f"Give one label for each of the {len(images)} images, as (images, labels); got {count}. "
            f"{_EXPECTED}"
        )


def _dataset_images(dataset: Any, labels: list[Any]) -> Iterator[np.ndarray]:
    """Yields each image of one pass, and adds its label to `labels`: a second pass may be shuffled anew."""
    import tensorflow as tf

    spec = dataset.element_spec
    is_record = isinstance(spec, Mapping) and {"image", "label"} <= spec.keys()
    keys: tuple[Any, Any] = ("image", "label") if is_record else (0, 1)
    is_pair = is_record or (isinstance(spec, tuple) and len(spec) == 2)
    if not is_pair or not all(isinstance(spec[key], tf.TensorSpec) for key in keys):
        raise KerasRSError(
            "The elements of a tf.data.Dataset must be (image, label). Make them so with map()."
        )
    for element in _one_pass(dataset):
        image, label = (np.asarray(element[key]) for key in keys)
        # Three axes are one image with its bands, or a batch of images without.
        is_batch = image.ndim > 3 or (
            image.ndim == 3 and label.shape[:1] == image.shape[:1] and (label.ndim > 1 or image.shape[2] > 16)
        )
        if is_batch:
            _check_counts(image, label)
        labels.extend(label if is_batch else [label])
        yield from image if is_batch else [image]


def _by_scene(labels: Any) -> Any:
    """A DataFrame would give its columns' names."""
    return labels.to_numpy() if hasattr(labels, "to_numpy") else labels


def _rows(labels: Any) -> list[list[Any]]:
    """Each scene's labels, as a list."""
    rows = []
    for label in _by_scene(labels):
        values = np.asarray(list(label) if isinstance(label, set | frozenset) else label)
        if values.ndim > 1:
            raise KerasRSError(
                f"A label has the shape {values.shape}. Give classes per scene, not per pixel."
            )
        row = values.ravel().tolist()
        rows.append([value.decode(errors="replace") if isinstance(value, bytes) else value for value in row])
    # Only NaN differs from itself, and pandas's NA is not even unequal.
    if any(value is None or (value == value) is not True for row in rows for value in row):
        raise KerasRSError("Some labels are missing (None or NaN). Leave those images out.")
    return rows


def _is_indicator_matrix(rows: list[list[Any]], multi_label: bool) -> bool:
    widths = {len(row) for row in rows}
    if len(widths) == 1 and widths.pop() > 1 and all(value in (0, 1) for row in rows for value in row):
        return True
    if not multi_label and any(len(row) != 1 for row in rows):
        raise KerasRSError(
            "Give one label for each image: a name, an index or a one-hot row. "
            "For several, pass `multi_label=True` to load_scenes."
        )
    if any(isinstance(value, float) and value % 1 for row in rows if multi_label for value in row):
        raise KerasRSError("The labels hold fractions. Give 0 or 1 for each class.")
    return False


def _with_indicators(scenes: SceneSet, matrix: np.ndarray, names: list[str] | None) -> SceneSet:
    names = [str(index) for index in range(matrix.shape[1])] if names is None else names
    if len(names) != matrix.shape[1]:
        raise KerasRSError(
            f"The labels have {matrix.shape[1]} columns, but there are {len(names)} class_names."
        )
    counts = matrix.sum(axis=1)
    if not scenes.multi_label and (counts != 1).any():
        index = np.argmax(counts != 1)
        raise KerasRSError(
            f"Image {index} has {counts[index]:g} labels. If scenes may have several or none, "
            "pass `multi_label=True` to load_scenes."
        )
    labels = [join_classes(names[index] for index in np.flatnonzero(row)) for row in matrix]
    return scenes.relabelled(labels, names)


def _with_labels(scenes: SceneSet, rows: list[list[Any]], names: list[str] | None) -> SceneSet:
    texts = [[_name(value, names) for value in row] for row in rows]
    if scenes.multi_label:
        texts = [[name.strip() for text in row for name in split_classes(text)] for row in texts]
    found = [name for row in texts for name in row]
    if names is not None:
        if unknown := sorted(set(found) - set(names)):
            raise KerasRSError(f"`class_names` has no entry for the labels {first_few(unknown)}. Add them.")
        return scenes.relabelled([join_classes(row) for row in texts], names)
    spelling = merge_spellings(found)
    labels = [join_classes(spelling[name] for name in row) for row in texts]
    return scenes.relabelled(labels, natural_order(set(spelling.values())))


def _name(value: Any, names: list[str] | None) -> str:
    """A label's class. With `names`, a whole number is an index into them."""
    text = composed(str(value))
    if names is None or isinstance(value, str):
        return text
    if type(value) is int or (text not in names and isinstance(value, float | bool) and value % 1 == 0):
        return names[int(value)] if 0 <= value < len(names) else f"index {value}"
    return text
