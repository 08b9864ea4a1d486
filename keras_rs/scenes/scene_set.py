"""A set of labelled scenes, decoded once."""

import hashlib
import json
import numbers
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, get_args

import numpy as np

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.raster.bands import BandChoice, choose_bands
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.reader import Pixels
from keras_rs.raster.tags import BandContext, Bands
from keras_rs.scenes.class_names import checked_names, join_classes, respellings, split_classes
from keras_rs.scenes.discovery.catalogue import DataSet
from keras_rs.scenes.discovery.listing import Split, split_named
from keras_rs.scenes.display import count_table, scene_grid, thumbnail
from keras_rs.scenes.scene import Scene, band_names, measure_imagery
from keras_rs.scenes.splits import choose_shots, hold_out, warn_of_leaks
from keras_rs.scenes.store import ArrayStore

if TYPE_CHECKING:
    import tensorflow as tf
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class SceneSet:
    """Labelled scenes. Get one from `keras_rs.load_scenes`. A notebook shows it as a table of its classes.

    Attributes:
        class_names: The classes, in the order of `labels` and `targets`.
        multi_label: Whether a scene may have several classes, or none.

    Examples:
        >>> import keras_rs
        >>> scenes = keras_rs.load_scenes("scenes")
        >>> scenes.pixels(0).shape, scenes.class_names[scenes.labels[0]]
        ((32, 32, 3), 'checks')
    """

    _scenes: Sequence[Scene]
    class_names: list[str]
    _store: ArrayStore
    _options: ReadOptions
    _band_context: BandContext
    _published: DataSet | None = None
    multi_label: bool = False
    # What the splits that led to this set held out for testing, and what `shots` left out.
    _held_out: tuple["SceneSet", ...] = ()
    _rest: "SceneSet | None" = None
    _has_text_labels: bool = False

    def __len__(self) -> int:
        return len(self._scenes)

    def __repr__(self) -> str:
        return f"<SceneSet: {len(self)} scenes in {len(self.class_names)} classes>"

    def _repr_html_(self) -> str:
        """For a notebook: the scenes of each class, in all and in each part of a given split."""
        given = {scene.split for scene in self._scenes} if has_given_split(self) else ()
        parts = {split: _part(self, split) for split in get_args(Split) if split in given}
        caption = f"{len(self)} {'multi-label ' * self.multi_label}scenes in {len(self.class_names)} classes"
        if self._scenes:
            height, width = statistics.mode(scene.shape for scene in self._scenes)
            first = self._scenes[0]
            caption += f"; usually {width} x {height} px; {first.dtype}; {', '.join(band_names(first))}"
        return count_table(
            caption, {name: class_counts(part) for name, part in ({"scenes": self} | parts).items()}
        )

    @property
    def paths(self) -> list[str]:
        """Each scene's file, or its index if it came from an array."""
        return [scene.path for scene in self._scenes]

    @property
    def labels(self) -> np.ndarray:
        """Each scene's index into `class_names`. Multi-label scenes have only `targets`."""
        if self.multi_label:
            raise KerasRSError("These scenes have several labels each, so no one index. Use `targets`.")
        indexes = {name: index for index, name in enumerate(self.class_names)}
        return np.array([indexes[scene.label] for scene in self._scenes], np.int64)

    @property
    def targets(self) -> np.ndarray:
        """Scenes x classes as float32, with 1 where a scene has a class and 0 elsewhere."""
        indexes = {name: index for index, name in enumerate(self.class_names)}
        targets = np.zeros((len(self), len(indexes)), np.float32)
        for row, names in zip(targets, scene_classes(self), strict=True):
            row[[indexes[name] for name in names]] = 1
        return targets

    def pixels(self, index: int) -> np.ndarray:
        """One scene as float32, height x width x bands, with NaN for missing values."""
        scene = self._scenes[index]
        missing = None if scene.missing_slot is None else self._store[scene.missing_slot]
        return Pixels(self._store[scene.values_slot], missing).to_float(scene.choice, self._options)

    def subset(self, indexes: Iterable[int]) -> Self:
        """The scenes at `indexes`. They share this set's cache and class names."""
        return replace(self, _scenes=[self._scenes[index] for index in indexes])

    def split(
        self, train_ratio: float | None = None, seed: int = 0, *, shots: int | None = None
    ) -> tuple[Self, Self]:
        """Splits into training and test scenes.

        A split given by folders or a manifest comes first. Otherwise groups and identical images stay
        on one side, and each class gives `train_ratio` of its scenes to training, as nearly as that
        allows.

        Args:
            train_ratio: The share to train on. By default the data set's published one, else 0.8.
            seed: Settles which scenes are held out.
            shots: Keep only so many training scenes of each class. The test scenes stay the same, and
                `train` takes the other training scenes as `unlabelled="rest"`.

        Returns:
            The training scenes and the test scenes.

        Raises:
            KerasRSError: If the ratio is not above 0 and at most 1, or `shots` is below 1.

        Examples:
            >>> import keras_rs
            >>> [len(part) for part in keras_rs.load_scenes("scenes").split(0.75)]
            [18, 6]
            >>> [len(part) for part in keras_rs.load_scenes("scenes").split(0.75, shots=2)]
            [6, 6]
        """
        if train_ratio is not None and not 0 < train_ratio <= 1:
            raise KerasRSError(f"The training ratio must be above 0 and at most 1; got {train_ratio}.")
        if shots is not None and not (isinstance(shots, numbers.Integral) and shots >= 1):
            raise KerasRSError(f"shots must be a whole number, 1 or more; got {shots!r}.")
        given = {scene.split for scene in self._scenes}
        if given == {"train", "validation"}:
            warn("The given split has no test scenes, so its validation scenes are held out as the test.")
        if has_given_split(self):
            if train_ratio is not None:
                warn(f"The scenes come with a split of their own, so the ratio {train_ratio} is not used.")
            side = "test" if "test" in given else "validation"
            held = {index for index, scene in enumerate(self._scenes) if scene.split == side}
            warn_of_leaks(self._scenes, held)
        else:
            held = hold_out(self._scenes, train_ratio or default_ratio(self), seed, self.multi_label)
        training, test = self._divided(held)
        training = replace(training, _held_out=(*self._held_out, test))
        if shots is None:
            return training, test
        # A given split's validation scenes would be more labels than were asked for.
        free = [index for index, scene in enumerate(training._scenes) if scene.split != "validation"]
        chosen = choose_shots(records(training.subset(free)), shots, seed, self.multi_label)
        rest, few = training._divided({free[index] for index in chosen})
        return replace(few, _rest=rest), test

    def _divided(self, indexes: set[int]) -> tuple[Self, Self]:
        """The scenes that are not at `indexes`, and those that are."""
        return self.subset(i for i in range(len(self)) if i not in indexes), self.subset(sorted(indexes))

    def to_dataset(
        self,
        batch_size: int,
        patch_ratio: float | Sequence[float] | None = None,
        patches_per_scene: int = 1,
        seed: int = 0,
        *,
        split: str | None = None,
        shuffle: bool | None = None,
        class_names: Sequence[str] | None = None,
        size: int | Sequence[int] | None = None,
    ) -> "tf.data.Dataset":
        """Batches of raw float32 pixels and their labels, for your own `fit`.

        Args:
            batch_size: The scenes in a batch. The last batch may have fewer.
            patch_ratio: Cut a random large patch with this share of each side, anew in each pass. Of
                several ratios, one is drawn for each batch.
            patches_per_scene: How often a pass visits each scene.
            seed: Settles the order and the patches.
            split: "train", "validation" or "test": only that part of a split that came with the scenes.
            shuffle: Shuffle anew in each pass. The default is True, except for the validation and test parts.
            class_names: The classes to number the labels by, such as those of the training scenes.
            size: The side, or the height and width, to resize to. By default the set's usual size.

        Returns:
            Pairs of images and class indexes, or of images and `targets` for a multi-label set. Missing
            pixels are filled from the valid ones. The attribute `class_names` names the classes.

        Raises:
            KerasRSError: If there is no such split, or `class_names` lacks a scene's class.

        Examples:
            >>> import keras_rs
            >>> train, test = keras_rs.load_scenes("scenes").split(0.75)
            >>> batches = test.to_dataset(6, shuffle=False, class_names=train.class_names, size=16)
            >>> images, labels = next(batches.as_numpy_iterator())
            >>> images.shape, labels.tolist()
            ((6, 16, 16, 3), [0, 0, 1, 1, 2, 2])
        """
        from keras_rs.scenes.pipeline import scene_dataset

        part = _part(self, split)
        part = part if class_names is None else _numbered_by(part, class_names)
        is_held_out = split is not None and records(part)[0].split != "train"
        dataset = scene_dataset(
            part.pixels,
            part.targets if part.multi_label else part.labels,
            describe(self),
            batch_size,
            patch_ratio=patch_ratio,
            patches_per_scene=patches_per_scene,
            shuffle=not is_held_out if shuffle is None else shuffle,
            size=size,
            seed=seed,
        )
        dataset.class_names = list(part.class_names)
        return dataset

    def plot(self, per_class: int = 4, seed: int = 0) -> "Figure":
        """A grid of a few scenes of each class, in natural colour where the bands allow it.

        Args:
            per_class: The most scenes to show of a class.
            seed: Settles which ones.

        Returns:
            A Matplotlib figure. `savefig` writes it.

        Examples:
            >>> import keras_rs
            >>> len(keras_rs.load_scenes("scenes").plot(per_class=2).axes)
            6
        """
        if per_class < 1:
            raise KerasRSError(f"per_class must be 1 or more; got {per_class}.")
        imagery, random = describe(self), np.random.default_rng(seed)
        shown = {
            name: sorted(random.permutation(np.flatnonzero(column))[:per_class])
            for name, column in zip(self.class_names, self.targets.T, strict=True)
            if column.any()
        }
        return scene_grid(shown, lambda index: thumbnail(self.pixels(index), imagery))


def _part(scenes: SceneSet, split: str | None) -> SceneSet:
    """One part of a given split. Without a name it is all of them, which deserves a warning."""
    given = Counter(scene.split for scene in records(scenes))
    if split is None:
        if "train" in given and "test" in given:
            warn(
                f"The {given['test']} test scenes of the given split are mixed with its training scenes. "
                'Pass split="train" to keep them out of training.'
            )
        return scenes
    side = split_named(str(split))
    if side is None or side not in given:
        parts = ", ".join(repr(name) for name in get_args(Split) if name in given)
        remedy = f"Choose from {parts}" if parts else "Make a split with `train, test = scenes.split()`"
        raise KerasRSError(f"These scenes came with no split {split!r}. {remedy}.")
    return scenes.subset(index for index, scene in enumerate(records(scenes)) if scene.split == side)


def _numbered_by(scenes: SceneSet, class_names: Sequence[str]) -> SceneSet:
    names = checked_names(class_names)
    scenes = with_class_names(scenes, names)
    if unknown := [name for name, count in class_counts(scenes).items() if count and name not in names]:
        raise KerasRSError(
            f"class_names has no entry for the labels {first_few(map(repr, unknown))}. Add them."
        )
    return replace(scenes, class_names=names)


def records(scenes: SceneSet) -> Sequence[Scene]:
    """What is known about each scene."""
    return scenes._scenes


def scene_classes(scenes: SceneSet) -> list[list[str]]:
    """The names of each scene's classes: one, unless the set is multi-label."""
    return [split_classes(scene.label) if scenes.multi_label else [scene.label] for scene in records(scenes)]


def relabelled(
    scenes: SceneSet, labels: Sequence[str], class_names: list[str], multi_label: bool
) -> SceneSet:
    """The same scenes with other labels."""
    known = [replace(scene, label=label) for scene, label in zip(records(scenes), labels, strict=True)]
    return replace(scenes, _scenes=known, class_names=class_names, multi_label=multi_label)


def with_class_names(scenes: SceneSet, known: Iterable[str]) -> SceneSet:
    """The scenes with their classes spelled as the `known` ones are, such as a model's. Others stay."""
    new = respellings(scenes.class_names, known)
    if not new:
        return scenes
    labels = [join_classes(new.get(name, name) for name in names) for names in scene_classes(scenes)]
    class_names = list(dict.fromkeys(new.get(name, name) for name in scenes.class_names))
    return relabelled(scenes, labels, class_names, scenes.multi_label)


def held_out_from(scenes: SceneSet) -> Sequence[SceneSet]:
    """The test scenes of each split whose training side these scenes are on."""
    return scenes._held_out


def left_out_by_shots(scenes: SceneSet) -> SceneSet | None:
    """The training scenes that `split` left out, if it had `shots`."""
    return scenes._rest


def set_aside(scenes: SceneSet, ratio: float, seed: int) -> tuple[SceneSet, SceneSet | None]:
    """The scenes to fit, and those to validate on: a given split's, or else this share."""
    held = {index for index, scene in enumerate(records(scenes)) if scene.split == "validation"}
    if not 0 < len(held) < len(scenes):
        held = hold_out(records(scenes), 1 - ratio, seed, scenes.multi_label)
    kept, validation = scenes._divided(held)
    return kept, validation if held else None


def with_given_split(training: SceneSet, test: SceneSet) -> SceneSet:
    """Both as one set, which keeps them apart as its given split."""
    if (training._options, training.multi_label) != (test._options, test.multi_label):
        raise KerasRSError(
            "The training and the test scenes were read differently. Give both the same options."
        )
    test = with_class_names(test, training.class_names)
    store = training._store if training._store is test._store else ArrayStore()

    def moved(scene: Scene, source: ArrayStore, split: Split) -> Scene:
        if source is not store:
            missing = None if scene.missing_slot is None else store.append(source[scene.missing_slot])
            scene = replace(scene, values_slot=store.append(source[scene.values_slot]), missing_slot=missing)
        return replace(scene, split=split)

    known = [
        moved(scene, training._store, "validation" if scene.split == "validation" else "train")
        for scene in records(training)
    ]
    known += [moved(scene, test._store, "test") for scene in records(test)]
    names = list(dict.fromkeys([*training.class_names, *test.class_names]))
    return replace(training, _scenes=known, class_names=names, _store=store, _held_out=(), _rest=None)


def has_given_split(scenes: SceneSet) -> bool:
    """Whether folders or a manifest have split the scenes already."""
    return len({scene.split for scene in records(scenes)}) > 1


def default_ratio(scenes: SceneSet) -> float:
    """The share of the scenes that a split trains on unless told otherwise."""
    return scenes._published.train_ratio if scenes._published else 0.8


def has_text_labels(scenes: SceneSet) -> bool:
    """Whether the classes were found from labels in text, and not from numbers or a given list."""
    return scenes._has_text_labels


def catalogue_name(scenes: SceneSet) -> str | None:
    """The name under which the scenes were loaded from the catalogue, if they were."""
    return scenes._published.name if scenes._published else None


def read_options(scenes: SceneSet) -> ReadOptions:
    """The options with which the scenes are read."""
    return scenes._options


def with_bands(scenes: SceneSet, imagery: Imagery | None = None) -> SceneSet:
    """The scenes with their bands chosen, for a model if one is given."""
    choices: dict[Bands, BandChoice] = {}
    for scene in records(scenes):
        if scene.bands not in choices:
            try:
                choices[scene.bands] = choose_bands(
                    scene.bands, scenes._band_context, scenes._options, imagery
                )
            except KerasRSError as error:
                raise KerasRSError(f"{scene.path}: {error}.") from None
    noted = defaultdict(list)
    for scene in records(scenes):
        noted[choices[scene.bands].note].append(scene.path)
    for note in sorted(filter(None, noted)):
        warn(f"{first_few(noted[note], 3)}: {note}")
    return replace(scenes, _scenes=[replace(scene, choice=choices[scene.bands]) for scene in records(scenes)])


def describe(scenes: SceneSet) -> Imagery:
    """Measures the scenes, on an even sample of their pixels."""
    return measure_imagery(records(scenes), scenes.pixels, scenes._options)


def fingerprint(scenes: SceneSet) -> str:
    """A hash of the pixels, labels, groups and reading options. Paths have no part in it."""
    options = scenes._options
    facts = [(scene.label, scene.digest, scene.group, scene.choice.indexes) for scene in records(scenes)]
    # Fingerprints are stored, so an option counts only where it is used.
    added = {"multi_label": scenes.multi_label or None, "nodata": options.nodata}
    used = [item for item in added.items() if item[1] is not None]
    return hashlib.sha256(json.dumps([facts, options.scale, options.offset, *used]).encode()).hexdigest()


def class_counts(scenes: SceneSet) -> dict[str, int]:
    """The number of scenes in each class."""
    counts = Counter(name for names in scene_classes(scenes) for name in names)
    return {name: counts[name] for name in scenes.class_names}
