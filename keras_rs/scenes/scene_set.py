"""A set of labelled scenes, decoded once."""

import hashlib
import json
import numbers
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

import numpy as np

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.raster.choice import BandChoice, BandContext, choose_bands, described
from keras_rs.raster.grouping import grouped
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.pictures import thumbnail
from keras_rs.raster.ranges import sample_pixels
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.class_names import checked_names, join_classes, respellings, split_classes
from keras_rs.scenes.discovery.catalogue import DataSet
from keras_rs.scenes.discovery.listing import Split, split_named
from keras_rs.scenes.display import count_table, scene_grid
from keras_rs.scenes.ground import Ground, ground_numbers, linked, sharing
from keras_rs.scenes.scene import Scene
from keras_rs.scenes.splits import choose_shots, deal_folds, hold_out

if TYPE_CHECKING:
    import tensorflow as tf
    from matplotlib.figure import Figure

_STATISTICS_PIXELS = 2_000_000


@dataclass(frozen=True, repr=False, eq=False)
class SceneSet:
    """Labelled scenes. Get one from `keras_rs.load_scenes`. A notebook shows it as a table of its classes.

    Attributes:
        class_names: The classes, in the order of `labels` and `targets`.
        multi_label: Whether a scene may have several classes, or none.
        left_out: How many test scenes were left out, because they are the same ground as training scenes.

    Examples:
        >>> import keras_rs
        >>> scenes = keras_rs.load_scenes("scenes")
        >>> scenes.pixels(0).shape, scenes.class_names[scenes.labels[0]]
        ((32, 32, 3), 'checks')
    """

    records: Sequence[Scene]
    class_names: list[str]
    options: ReadOptions
    band_context: BandContext
    published: DataSet | None = None
    multi_label: bool = False
    left_out: int = 0
    # What the splits that led to this set held out for testing, and what `shots` left out.
    held_out: tuple["SceneSet", ...] = ()
    rest: "SceneSet | None" = None
    # The classes were found in text, given as a list, or are the indexes of a tf.data.Dataset.
    label_kind: Literal["text", "given", "index"] | None = None
    # A stored run goes on with its split, which may have linked scenes only by equal pixels and groups.
    links_exactly: bool = False

    def __len__(self) -> int:
        return len(self.records)

    def __repr__(self) -> str:
        return f"<SceneSet: {self._caption()}>"

    def _caption(self) -> str:
        caption = f"{len(self)} {'multi-label ' * self.multi_label}scenes in {len(self.class_names)} classes"
        groups = set(self.groups) - {None}
        return f"{caption} and {len(groups)} groups" if groups else caption

    def _repr_html_(self) -> str:
        """For a notebook: the scenes of each class, in all and in each part of a given split."""
        parts = {"scenes": self}
        if self.has_given_split:
            parts |= {split: self._part(split) for split in self._given_splits()}
        caption = self._caption()
        if self.records:
            height, width = statistics.mode(scene.shape for scene in self.records)
            first = self.records[0]
            caption += f"; usually {width} x {height} px; {first.dtype}; {', '.join(first.band_names)}"
        return count_table(caption, {name: part.class_counts() for name, part in parts.items()})

    @property
    def paths(self) -> list[str]:
        """Each scene's file, or its index if it came from an array."""
        return [scene.path for scene in self.records]

    @property
    def groups(self) -> list[str | None]:
        """The name of each scene's group, or None. A split keeps a group on one side."""
        return [scene.group for scene in self.records]

    @property
    def classes(self) -> list[list[str]]:
        """The names of each scene's classes: one, unless the set is multi-label."""
        return [split_classes(scene.label, self.multi_label) for scene in self.records]

    @property
    def has_given_split(self) -> bool:
        """Whether folders or a manifest have split the scenes already."""
        return len(self._given_splits()) > 1

    @property
    def default_ratio(self) -> float:
        """The share of the scenes that `split` trains on unless told otherwise."""
        return self.published.train_ratio if self.published else 0.8

    @property
    def labels(self) -> np.ndarray:
        """Each scene's index into `class_names`. Multi-label scenes have only `targets`."""
        if self.multi_label:
            raise KerasRSError("These scenes have several labels each, so no one index. Use `targets`.")
        indexes = {name: index for index, name in enumerate(self.class_names)}
        return np.array([indexes[scene.label] for scene in self.records], np.int64)

    @property
    def targets(self) -> np.ndarray:
        """Scenes x classes as float32, with 1 where a scene has a class and 0 elsewhere."""
        indexes = {name: index for index, name in enumerate(self.class_names)}
        targets = np.zeros((len(self), len(indexes)), np.float32)
        for row, names in zip(targets, self.classes, strict=True):
            row[[indexes[name] for name in names]] = 1
        return targets

    def pixels(self, index: int) -> np.ndarray:
        """One scene as float32, height x width x bands, with NaN for missing values."""
        scene = self.records[index]
        return scene.pixels.to_float(scene.choice, self.options)

    def stored(self, index: int) -> np.ndarray:
        """The values of `pixels`, in their stored type and without a copy if they need no other change."""
        scene = self.records[index]
        as_they_are = BandChoice(tuple(range(len(scene.bands))))
        is_plain = replace(scene.choice, note=None, has_known_units=False) == as_they_are
        if is_plain and not scene.may_have_gaps and not self.options.rescales:
            return scene.pixels.values
        return self.pixels(index)

    def subset(self, indexes: Iterable[int]) -> Self:
        """The scenes at `indexes`. They share this set's cache and class names."""
        return replace(self, records=[self.records[index] for index in indexes])

    def split(
        self,
        train_ratio: float | None = None,
        seed: int = 0,
        *,
        shots: int | None = None,
        block: float | None = None,
        include_seen: bool = False,
    ) -> tuple[Self, Self]:
        """Splits into training and test scenes.

        A split given by folders or a manifest comes first. Otherwise the same ground stays on one side, and
        each class gives `train_ratio` of its scenes to training, as nearly as that allows.

        Args:
            train_ratio: The share to train on. By default the data set's published one, else 0.8.
            seed: Settles which scenes are held out.
            shots: Keep only so many training scenes of each class. The test scenes stay the same, and
                `train` takes the other training scenes as `unlabelled="rest"`.
            block: Keep georeferenced scenes together in squares of so many metres, in place of a given split.
            include_seen: Keep the test scenes that are the same ground as a training scene, as those of a
                given split or at the edge of a block may be.

        Returns:
            The training scenes and the test scenes.

        Raises:
            KerasRSError: If an argument is out of range, or all test scenes repeat training scenes.

        Examples:
            >>> import keras_rs
            >>> [len(part) for part in keras_rs.load_scenes("scenes").split(0.75)]
            [18, 6]
            >>> [len(part) for part in keras_rs.load_scenes("scenes").split(0.75, shots=2)]
            [6, 6]
        """
        if train_ratio is not None and not 0 < train_ratio <= 1:
            raise KerasRSError(f"The training ratio must be above 0 and at most 1; got {train_ratio}.")
        if block is not None or not self.has_given_split:
            scenes = self._without_given_split()
            held = scenes._hold_out(train_ratio or self.default_ratio, seed, block)
            return scenes._sides(held, seed, shots, may_leak=block is not None and not include_seen)
        side = self._given_splits()[-1]
        if side == "validation":
            note("The given split has no test scenes, so its validation scenes are held out as the test.")
        if train_ratio is not None:
            note(f"The scenes come with a split of their own, so the ratio {train_ratio} is not used.")
        held = {index for index, scene in enumerate(self.records) if scene.split == side}
        return self._sides(held, seed, shots, may_leak=not include_seen)

    def folds(
        self, count: int, seed: int = 0, *, shots: int | None = None, block: float | None = None
    ) -> list[tuple[Self, Self]]:
        """Splits for cross-validation, which tests each scene once and keeps the same ground in one fold.

        Args:
            count: The number of folds. They take the place of a given split.
            seed, shots, block: As in `split`.

        Returns:
            The training scenes and the test scenes of each fold.

        Raises:
            KerasRSError: If the scenes lie in fewer places than there are folds.

        Examples:
            >>> import keras_rs
            >>> [len(test) for train, test in keras_rs.load_scenes("scenes").folds(4)]
            [6, 6, 6, 6]
        """
        _check_count("folds", count, 2)
        scenes = self._without_given_split()
        folds = deal_folds(self.records, self.ground_numbers(block), count, seed, self.multi_label)
        return [scenes._sides(held, seed, shots, may_leak=block is not None) for held in folds]

    def set_aside(self, ratio: float, seed: int) -> tuple[Self, Self | None]:
        """The scenes to fit, and those to validate on: a given split's, or else this share."""
        held = {index for index, scene in enumerate(self.records) if scene.split == "validation"}
        if not 0 < len(held) < len(self):
            held = self._hold_out(1 - ratio, seed)
        kept, validation = self._divided(held)
        return kept, validation if held else None

    def ground_numbers(self, block: float | None = None, exact: bool = False) -> np.ndarray:
        """A number for each scene, which those of the same ground share, or of a block of so many metres.

        `exact` links scenes only by equal pixels and by groups.
        """
        if exact or self.links_exactly:
            digests = [scene.digest for scene in self.records]
            return linked(len(self), [sharing(digests), sharing(self.groups)])
        if block is None:
            return ground_numbers(self.records)
        if not block > 0:
            raise KerasRSError(f"`block` is a length in metres, above 0; got {block}.")
        if unplaced := [scene.path for scene in self.records if scene.footprint is None]:
            raise KerasRSError(
                f"`block` needs each scene's own georeferencing, which these lack: {first_few(unplaced, 3)}. "
                "Give the scenes groups in its place."
            )
        blocks = [scene.footprint and scene.footprint.block(block) for scene in self.records]
        return ground_numbers(self.records, blocks)

    def without(self, ground: Ground) -> Self:
        """The scenes that are not the same ground. The others are added to `left_out`."""
        is_held = ground.holds(self.records)
        kept = self.subset(np.flatnonzero(~is_held).tolist())
        return replace(kept, left_out=self.left_out + int(is_held.sum()))

    def unseen(self, ground: Ground) -> Self:
        """The test scenes that may be scored, given the ground that a training has seen."""
        kept = self.without(ground)
        if len(self) and not len(kept):
            raise KerasRSError(
                f"All {len(self)} scenes to score were seen in training or validation: they are those scenes "
                "or copies, overlap them, or share a group's name with them. Give other scenes, or pass "
                "`include_seen=True` for a training accuracy."
            )
        if count := len(self) - len(kept):
            note(f"Left out {count} of the {len(self)} scenes to score, because training has seen them.")
        return kept

    def _hold_out(self, ratio: float, seed: int, block: float | None = None) -> set[int]:
        if ratio == 1:
            return set()
        return hold_out(self.records, self.ground_numbers(block), ratio, seed, self.multi_label)

    def _sides(self, held: set[int], seed: int, shots: int | None, may_leak: bool) -> tuple[Self, Self]:
        training, test = self._divided(held)
        training = replace(training, held_out=(*self.held_out, test))
        if may_leak and not self.links_exactly:
            test = test.unseen(Ground.of(training.records))
        if shots is None:
            return training, test
        _check_count("shots", shots, 1)
        # A given split's validation scenes would be more labels than were asked for.
        free = [index for index, scene in enumerate(training.records) if scene.split != "validation"]
        chosen = choose_shots(training.subset(free).records, shots, seed, self.multi_label)
        rest, few = training._divided({free[index] for index in chosen})
        return replace(few, rest=rest), test

    def _divided(self, indexes: set[int]) -> tuple[Self, Self]:
        """The scenes that are not at `indexes`, and those that are."""
        return self.subset(i for i in range(len(self)) if i not in indexes), self.subset(sorted(indexes))

    def _given_splits(self) -> list[Split]:
        given = {scene.split for scene in self.records}
        return [split for split in get_args(Split) if split in given]

    def _without_given_split(self) -> Self:
        if not self.has_given_split:
            return self
        note("The scenes are split anew, and the split that they came with is not used.")
        return self.changed("split", [None] * len(self))

    def _part(self, split: str | None) -> Self:
        """One part of a given split. Without a name it is all scenes, unless that mixes training and test."""
        given = self._given_splits()
        if split is None:
            if "train" in given and "test" in given:
                raise KerasRSError('These scenes came with a split. Choose a part, such as `split="train"`.')
            return self
        side = split_named(str(split))
        if side not in given:
            parts = ", ".join(map(repr, given))
            remedy = f"Choose from {parts}" if parts else "Make a split with train, test = scenes.split()"
            raise KerasRSError(f"These scenes came with no split {split!r}. {remedy}.")
        return self.subset(index for index, scene in enumerate(self.records) if scene.split == side)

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

        part = self._part(split)
        if class_names is not None:
            part = part.numbered_by(checked_names(class_names), "`class_names` has no entry for the labels")
        is_held_out = split is not None and part.records[0].split != "train"
        dataset = scene_dataset(
            part.stored,
            part.targets if part.multi_label else part.labels,
            self.describe(),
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
        _check_count("per_class", per_class, 1)
        imagery = self.describe()
        random = np.random.default_rng(seed)
        shown = {
            name: sorted(random.permutation(np.flatnonzero(column))[:per_class])
            for name, column in zip(self.class_names, self.targets.T, strict=True)
            if column.any()
        }
        return scene_grid(shown, lambda index: thumbnail(self.pixels(index), imagery))

    def class_counts(self) -> dict[str, int]:
        """The number of scenes in each class."""
        counts = Counter(name for names in self.classes for name in names)
        return {name: counts[name] for name in self.class_names}

    def describe(self) -> Imagery:
        """The usual bands and size of the scenes, and the statistics of an even sample of their pixels."""
        if not self.records:
            raise KerasRSError("There are no scenes. Hold some out, with a training ratio below 1.")
        share = max(16, _STATISTICS_PIXELS // len(self))
        sample = np.concatenate([sample_pixels(self.pixels(index), share) for index in range(len(self))])
        if not len(sample):
            raise KerasRSError("No pixel has a value in every band. Leave out the empty bands with `bands`.")
        resolutions = [scene.ground_resolution for scene in self.records if scene.ground_resolution]
        resolution = statistics.median(resolutions) if resolutions else None
        height = statistics.median_high(scene.shape[0] for scene in self.records)
        width = statistics.median_high(scene.shape[1] for scene in self.records)
        dtype = statistics.mode(scene.dtype for scene in self.records)
        chosen = [(scene.bands, scene.choice) for scene in self.records]
        return described(chosen, self.options, (height, width), dtype, resolution).measured(sample)

    def fingerprint(self) -> str:
        """A hash of the pixels, labels, groups and reading options. Paths have no part in it."""
        options = self.options
        facts = [(scene.label, scene.digest, scene.group, scene.choice.indexes) for scene in self.records]
        # Runs store it, so an option counts only where it is used.
        added = {"multi_label": self.multi_label or None, "nodata": options.nodata}
        used = [item for item in added.items() if item[1] is not None]
        return hashlib.sha256(json.dumps([facts, options.scale, options.offset, *used]).encode()).hexdigest()

    def changed(self, field: str, values: Iterable[Any]) -> Self:
        """The same scenes, each with another value for a field of its record."""
        pairs = zip(self.records, values, strict=True)
        return replace(self, records=[replace(scene, **{field: value}) for scene, value in pairs])

    def relabelled(self, labels: Sequence[str], class_names: list[str]) -> Self:
        """The same scenes with other labels."""
        return replace(self.changed("label", labels), class_names=class_names)

    def spelled_as(self, known: Iterable[str]) -> Self:
        """The scenes with their classes spelled as the `known` ones are, such as a model's. Others stay."""
        new = respellings(self.class_names, known)
        if not new:
            return self
        labels = [join_classes(new.get(name, name) for name in names) for names in self.classes]
        return self.relabelled(labels, list(dict.fromkeys(new.get(name, name) for name in self.class_names)))

    def numbered_by(self, class_names: Sequence[str], lack: str, remedy: str = "") -> Self:
        """The scenes with these classes, in this order. Any other is refused, between `lack` and `remedy`."""
        scenes = self.spelled_as(class_names)
        present = [name for name, count in scenes.class_counts().items() if count]
        if unknown := [repr(name) for name in present if name not in class_names]:
            raise KerasRSError(f"{lack} {first_few(unknown, 20)}. {remedy}".strip())
        return replace(scenes, class_names=list(class_names))

    def with_bands(self, imagery: Imagery | None = None) -> Self:
        """The scenes with their bands chosen, for a model if its imagery is given."""
        choices = {}
        for bands, alike in grouped(self.records, lambda scene: scene.bands).items():
            try:
                choices[bands] = choose_bands(bands, self.band_context, self.options, imagery)
            except KerasRSError as error:
                raise KerasRSError(f"{alike[0].path}: {error}.") from None
        scenes = self.changed("choice", (choices[scene.bands] for scene in self.records))
        noted = grouped(scenes.records, lambda scene: scene.choice.note)
        for message in sorted(filter(None, noted)):
            note(f"{first_few((scene.path for scene in noted[message]), 3)}: {message}")
        return scenes


def _check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, numbers.Integral) or value < least:
        raise KerasRSError(f"`{name}` must be a whole number, {least} or more; got {value!r}.")
