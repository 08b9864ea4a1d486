"""Reads the images that a model is to classify: files, folders, archives, tables, arrays or a scene set."""

import functools
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any, NamedTuple, TypeVar

import numpy as np

from keras_rs.errors import KerasRSError, first_few, note, warn
from keras_rs.outputs import PathLike
from keras_rs.progress import progress
from keras_rs.raster.choice import BandContext, choose_bands
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.ranges import UnitCheck, sample_pixels
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import Image, read_image
from keras_rs.scenes.decoding import array_image
from keras_rs.scenes.frames import rows_of
from keras_rs.scenes.loading import as_scenes, list_files, report_unreadable
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.threads import map_ahead

Inputs = PathLike | np.ndarray | Iterable[PathLike | np.ndarray] | SceneSet
Outputs = TypeVar("Outputs")
_SAMPLED_IMAGES = 32
_SAMPLED_PIXELS = 256
_LARGE = (
    "An image many times the size of the training scenes still gets one class. "
    "`keras-rs map` classifies it tile by tile."
)
_choose_bands = functools.lru_cache(maxsize=64)(choose_bands)  # Most files have the same bands.


class Reading(NamedTuple):
    """A scene in the model's bands and units, with NaN for what is missing; or why it cannot be used.

    Attributes:
        extent: The metres along its longer side, if it is georeferenced.
        units: A sample of its pixels, their stored type and how they were read, as `UnitCheck` takes them.
    """

    name: str
    pixels: np.ndarray = np.empty((0, 0, 0))
    file: Path | None = None
    extent: float | None = None
    units: Any = None
    notes: Sequence[str | None] = ()
    failure: str | None = None


class Images:
    """The images in `inputs`. An archive stays unpacked until `stack` closes.

    Values in other units than the model's are refused: at once if a sample of the images shows it.

    Attributes:
        readers: For each image, a function that gives its `Reading`.
        files: The sources and files that are read, which no output may replace.
        failed: The name of each image that could not be used, with the cause.
    """

    def __init__(self, inputs: Inputs, imagery: Imagery, options: ReadOptions, stack: ExitStack) -> None:
        self.imagery = imagery
        self.files: list[Any] = []
        self.failed: list[tuple[str, str]] = []
        self._notes: defaultdict[str, list[str]] = defaultdict(list)
        self._first_on_ground: Reading | None = None
        if isinstance(inputs, SceneSet):
            scenes = as_scenes(inputs, options).with_bands(imagery)
            options = scenes.options
            self.files = [Path(path) for path in scenes.paths]
            self.readers = [functools.partial(_read_scene, scenes, index) for index in range(len(scenes))]
        else:
            sources = self._list(inputs, options, stack)
            bands = []
            for name, source in _sample(sources):
                with suppress(KerasRSError):  # It is named when its turn comes.
                    bands.append(_image(name, source, imagery, options).bands)
            context = BandContext.of(bands)
            self.readers = [functools.partial(_read, *pair, imagery, options, context) for pair in sources]
        self.units = UnitCheck(imagery, options)
        for read in _sample(self.readers):
            self._judge(read())
        self.units.refuse()

    def __len__(self) -> int:
        return len(self.readers)

    def read(self, title: str) -> Iterator[Reading]:
        """The usable scenes in order, read ahead in threads, with a progress bar."""
        with progress(title, len(self)) as advance:
            for reading in map_ahead(lambda read: read(), self.readers):
                self.see(reading)
                if reading.failure is None:
                    yield reading
                advance()
        self.finish()

    def see(self, reading: Reading) -> None:
        """Takes note of an image that was read, here or on a worker."""
        if reading.failure is not None:
            self.failed.append((reading.name, reading.failure))
        self._judge(reading)
        for text in filter(None, reading.notes):
            self._notes[text].append(reading.name)
        if self._first_on_ground is None and reading.extent:
            self._first_on_ground = reading

    def finish(self) -> None:
        """Says once what was seen of the images. Raises if none could be used, or if their units misfit."""
        if len(self.failed) == len(self):
            raise KerasRSError(self.failures())
        self.units.refuse()
        for text, names in self._notes.items():
            note(f"{first_few(names, 3)}: {text}")
        first = self._first_on_ground
        trained = (self.imagery.ground_resolution or 0) * max(self.imagery.tile_size)
        if first and first.extent and trained and not 2 / 3 < first.extent / trained < 3 / 2:
            warn(
                f"{PurePath(first.name).name} covers {first.extent:,.0f} m of ground, and the training "
                f"scenes covered {trained:,.0f} m. Classes that depend on the size of things may be wrong."
            )

    def failures(self) -> str:
        """Names each file that could not be used, with the cause."""
        if len(self.failed) == 1:
            return "Cannot classify {}: {}.".format(*self.failed[0])
        lines = [f"\n  {name}: {cause}" for name, cause in self.failed]
        return f"Cannot classify {len(lines)} files:{''.join(lines)}"

    def _judge(self, reading: Reading) -> None:
        if reading.units is not None:
            name = f"Image {reading.name}" if reading.name.isdecimal() else reading.name
            self.units.see(name, *reading.units)

    def _list(self, inputs: Any, options: ReadOptions, stack: ExitStack) -> list[tuple[str, Any]]:
        is_one = _is_listed(inputs) or getattr(inputs, "ndim", 4) in (2, 3)
        sources: list[tuple[str, Path | np.ndarray]] = []
        for index, source in enumerate([inputs] if is_one else inputs):
            if _is_listed(source):
                listing = stack.enter_context(list_files(source, options, False, False, None))
                sources += [(entry.name, entry.file.absolute()) for entry in listing.entries]
                self.files.append(Path(source) if isinstance(source, str) else source)
                self.files += [entry.file for entry in listing.entries]
            else:
                sources.append((str(index), source))
        if not sources:
            raise KerasRSError("There is nothing to classify. Give at least one image.")
        return sources


@contextmanager
def open_images(inputs: Inputs, imagery: Imagery, options: ReadOptions) -> Iterator[Images]:
    """The images in `inputs`. Unreadable ones are reported at the end: in an error, unless skipped."""
    with ExitStack() as stack:
        images = Images(inputs, imagery, options, stack)
        yield images
    report_unreadable(images.failed, options.skip_unreadable)


def _is_listed(source: object) -> bool:
    """Whether it is a path or a table, and neither pixels nor a list of sources."""
    if isinstance(source, str | os.PathLike):
        return True
    return not isinstance(source, list | tuple) and rows_of(source) is not None


def _sample(items: list[Any]) -> list[Any]:
    return items[:: 1 + len(items) // _SAMPLED_IMAGES]


def _image(name: str, source: Any, imagery: Imagery, options: ReadOptions) -> Image:
    if isinstance(source, Path):
        return read_image(source, options, imagery)
    return array_image(source, int(name), options.keeps_fill or imagery.keeps_fill)


def _read(name: str, source: Any, imagery: Imagery, options: ReadOptions, context: BandContext) -> Reading:
    try:
        image = _image(name, source, imagery, options)
        choice = _choose_bands(image.bands, context, options, imagery)
    except KerasRSError as error:
        return Reading(name, failure=str(error))
    pixels = image.pixels.to_float(choice, options)
    file = source if isinstance(source, Path) else None
    extent = image.ground_resolution and image.ground_resolution * max(pixels.shape[:2])
    units = sample_pixels(pixels, _SAMPLED_PIXELS), image.pixels.values.dtype.name, choice
    is_large = min(np.divide(pixels.shape[:2], imagery.tile_size)) >= 3
    return Reading(name, pixels, file, extent, units, [choice.note, _LARGE if is_large else None])


def _read_scene(scenes: SceneSet, index: int) -> Reading:
    scene = scenes.records[index]
    pixels = scenes.pixels(index)
    file = Path(scene.path) if os.path.isfile(scene.path) else None
    extent = scene.ground_resolution and scene.ground_resolution * max(scene.shape)
    units = sample_pixels(pixels, _SAMPLED_PIXELS), scene.dtype, scene.choice
    return Reading(scene.path, pixels, file, extent, units)


def in_chunks(
    readings: Iterator[Reading], size: int, compute: Callable[[Iterator[np.ndarray]], Outputs]
) -> Iterator[tuple[list[str], Outputs]]:
    """The names of `size` scenes at a time, and what `compute` makes of their pixels as they come."""

    def pixels(first: Reading, names: list[str]) -> Iterator[np.ndarray]:
        for reading in itertools.chain([first], itertools.islice(readings, size - 1)):
            names.append(reading.name)
            yield reading.pixels

    for first in readings:
        names: list[str] = []
        yield names, compute(pixels(first, names))
