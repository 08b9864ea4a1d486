"""Reads unlabelled images for a model: files, folders, archives and arrays."""

import os
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from keras_rs.errors import KerasRSError, UnreadableError, first_few, warn
from keras_rs.outputs import PathLike
from keras_rs.progress import progress
from keras_rs.raster.bands import choose_bands
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.ranges import RangeWatch, check_resolution, value_range
from keras_rs.raster.reader import Image, read_image
from keras_rs.raster.tags import BandContext
from keras_rs.scenes.decoding import array_image
from keras_rs.scenes.discovery.discover import discover
from keras_rs.scenes.loading import as_scenes, matched
from keras_rs.scenes.scene_set import SceneSet, records
from keras_rs.threads import map_ahead

Inputs = PathLike | np.ndarray | Iterable[PathLike | np.ndarray]
Failures = list[tuple[str, str]]
_CONTEXT_SAMPLE = 32
_LARGE = (
    "An image many times the size of the training scenes still gets one class. "
    "`keras-rs map` classifies it tile by tile."
)


class Item(NamedTuple):
    """An image to read, and its name in the results."""

    name: str
    source: Path | np.ndarray

    def read(self) -> Image:
        """The image as it is stored."""
        return (
            read_image(self.source)
            if isinstance(self.source, Path)
            else array_image(self.source, int(self.name))
        )


class Reading(NamedTuple):
    """What was seen of an image, or with `failure`, why it cannot be used."""

    name: str
    failure: str | None = None
    shape: tuple[int, ...] = ()
    dtype: str = ""
    value_range: np.ndarray | None = None
    ground_resolution: float | None = None
    note: str | None = None


class ReadScene(NamedTuple):
    """A scene in the model's bands and units, at its stored size, with NaN for what is missing."""

    name: str
    pixels: np.ndarray
    file: Path | None


@dataclass(frozen=True)
class Reader:
    """Reads images for a model. It can be sent to a worker."""

    imagery: Imagery
    options: ReadOptions
    context: BandContext

    @classmethod
    def of(cls, items: Sequence[Item], imagery: Imagery, options: ReadOptions) -> Self:
        """A reader that settles doubtful bands by a sample of the items."""
        return cls(imagery, options, BandContext.of(image.bands for image in sample_images(items)))

    def __call__(self, item: Item) -> tuple[Reading, np.ndarray | None]:
        try:
            image = item.read()
            choice = choose_bands(image.bands, self.context, self.options, self.imagery)
        except KerasRSError as error:
            return Reading(item.name, str(error)), None
        pixels, dtype = image.pixels.to_float(choice, self.options), image.pixels.values.dtype.name
        facts = pixels.shape[:2], dtype, value_range(pixels), image.ground_resolution, choice.note
        return Reading(item.name, None, *facts), pixels


class InputWatch:
    """Gathers what the user should know of the images, and says each thing once, at the end."""

    def __init__(self, reader: Reader, failed: Failures) -> None:
        self.imagery, self.failed = reader.imagery, failed
        self.ranges = RangeWatch(reader.imagery, reader.options)
        self.notes: defaultdict[str, list[str]] = defaultdict(list)
        self.placed: Reading | None = None
        self.count = 0

    def see(self, reading: Reading) -> None:
        """Takes note of one image."""
        if reading.failure is not None:
            self.failed.append((reading.name, reading.failure))
            return
        self.count += 1
        self.ranges.see(reading.name, reading.value_range, reading.dtype)
        if reading.note:
            self.notes[reading.note].append(reading.name)
        if self.placed is None and reading.ground_resolution:
            self.placed = reading
        if all(side >= 3 * tile for side, tile in zip(reading.shape, self.imagery.tile_size, strict=True)):
            self.notes[_LARGE].append(reading.name)

    def report(self) -> None:
        """Warns of what was seen. Raises if no image could be used."""
        if not self.count:
            raise KerasRSError(describe_failures(self.failed))
        for note, names in self.notes.items():
            warn(f"{first_few(names, 3)}: {note}")
        self.ranges.report()
        if first := self.placed:
            _check_resolution(first.name, first.ground_resolution, first.shape, self.imagery)


def list_items(inputs: Inputs, stack: ExitStack) -> list[Item]:
    """The images in `inputs`. An archive stays unpacked until `stack` closes."""
    is_one = isinstance(inputs, str | os.PathLike) or (
        isinstance(inputs, np.ndarray) and inputs.ndim in (2, 3)
    )
    sources: Any = [inputs] if is_one else inputs
    items: list[Item] = []
    for index, source in enumerate(sources):
        if isinstance(source, str | os.PathLike):
            listing = stack.enter_context(discover(Path(source), labelled=False))
            items += [Item(entry.name, entry.file.absolute()) for entry in listing.entries]
        else:
            items.append(Item(str(index), source))
    if not items:
        raise KerasRSError("There is nothing to classify. Give at least one image.")
    return items


def sample_images(items: Sequence[Item]) -> Iterator[Image]:
    """The readable ones of a few evenly spread items."""
    for item in items[:: 1 + len(items) // _CONTEXT_SAMPLE]:
        with suppress(UnreadableError):
            yield item.read()


def read_inputs(
    inputs: Inputs | SceneSet, imagery: Imagery, options: ReadOptions, failed: Failures, title: str
) -> Generator[ReadScene, None, None]:
    """Yields the scenes in order, with a progress bar. Images that cannot be used are added to `failed`."""
    if isinstance(inputs, SceneSet):
        yield from read_scenes(matched(as_scenes(inputs, options), imagery), imagery, title)
        return
    with ExitStack() as stack:
        items = list_items(inputs, stack)
        reader = Reader.of(items, imagery, options)
        watch, advance = InputWatch(reader, failed), stack.enter_context(progress(title, len(items)))
        for item, (reading, pixels) in zip(items, map_ahead(reader, items), strict=True):
            watch.see(reading)
            if pixels is not None:
                yield ReadScene(item.name, pixels, item.source if isinstance(item.source, Path) else None)
            advance()
    watch.report()


def read_scenes(scenes: SceneSet, imagery: Imagery, title: str) -> Iterator[ReadScene]:
    """Likewise for a set that has the model's bands."""
    first = records(scenes)[0]
    _check_resolution(first.path, first.ground_resolution, first.shape, imagery)
    with progress(title, len(scenes)) as advance:
        for index, path in enumerate(scenes.paths):
            yield ReadScene(path, scenes.pixels(index), Path(path) if os.path.isfile(path) else None)
            advance()


def describe_failures(failed: Sequence[tuple[str, str]]) -> str:
    """Names each file that could not be used, with the cause."""
    if len(failed) == 1:
        return "Cannot classify {}: {}.".format(*failed[0])
    return f"Cannot classify {len(failed)} files:" + "".join(f"\n  {name}: {cause}" for name, cause in failed)


def _check_resolution(name: str, resolution: float | None, shape: Sequence[int], imagery: Imagery) -> None:
    check_resolution(name, resolution, imagery, max(shape) / max(imagery.tile_size))
