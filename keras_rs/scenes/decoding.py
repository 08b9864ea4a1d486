"""Decodes listed files or arrays into a scene set."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path, PurePath

import numpy as np

from keras_rs.errors import KerasRSError, UnreadableError
from keras_rs.progress import progress
from keras_rs.raster.bands import Band
from keras_rs.raster.choice import BandChoice, BandContext
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import Image, Pixels, read_image
from keras_rs.raster.survey import level_of, sentinels_in
from keras_rs.raster.tags import Bands
from keras_rs.scenes.class_names import natural_order, split_classes
from keras_rs.scenes.discovery.listing import Entry, Split, composed
from keras_rs.scenes.ground import Footprint
from keras_rs.scenes.looks import look_of
from keras_rs.scenes.scene import Scene
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.scenes.store import ArrayStore
from keras_rs.threads import map_ahead


def decode_files(
    entries: Sequence[Entry],
    options: ReadOptions,
    multi_label: bool = False,
    bands: Sequence[Band] = (),
    is_quick: bool = False,
) -> tuple[SceneSet, list[tuple[str, str]]]:
    """Returns the readable scenes, and the name of each other file with the cause.

    `bands` says what the bands are, for a data set whose files do not. With `is_quick`, the scenes show
    their duplicates, but are not to be split or scored.
    """
    store = ArrayStore()

    def attempt(entry: Entry) -> Scene | str:
        try:
            image = read_image(entry.file, options)
        except UnreadableError as error:
            return str(error)
        if len(bands) == len(image.bands) and not any(band.key for band in image.bands):
            image = replace(image, bands=replace(image.bands, each=tuple(bands)))
        # The bare name: wrapper folders and the encoding must not change a split.
        return _scene(entry, image, store, composed(PurePath(entry.name).stem), is_quick)

    scenes = []
    unreadable = []
    with progress("Reading the scenes", len(entries)) as advance:
        for entry, result in zip(entries, map_ahead(attempt, entries), strict=True):
            if isinstance(result, str):
                unreadable.append((entry.name, result))
            else:
                scenes.append(result)
            advance()
    # As text, unlike the class names: fingerprints and the order of test scenes depend on it.
    scenes.sort(key=lambda scene: (scene.label, scene.key, scene.digest, composed(scene.path)))
    names = {name for scene in scenes for name in split_classes(scene.label, multi_label)}
    return replace(_scene_set(scenes, natural_order(names), options), multi_label=multi_label), unreadable


def decode_arrays(
    labelled: Iterable[tuple[np.ndarray, str, Split | None]], class_names: Sequence[str], options: ReadOptions
) -> SceneSet:
    """Makes a scene set of arrays (height x width, with or without bands), their labels and splits."""
    store = ArrayStore()
    scenes = [
        _scene(Entry(Path(), str(index), label, split), array_image(array, index, options.keeps_fill), store)
        for index, (array, label, split) in enumerate(labelled)
    ]
    return _scene_set(scenes, class_names, options)


def decode_images(
    images: Iterable[tuple[Entry, Image]], class_names: Sequence[str], options: ReadOptions
) -> SceneSet:
    """Makes a scene set of images that are read already, in the given order."""
    store = ArrayStore()
    scenes = [_scene(entry, image, store, entry.name) for entry, image in images]
    return _scene_set(scenes, class_names, options)


def array_image(array: np.ndarray, index: int, keeps_fill: bool = False) -> Image:
    """An array as an image. Masked values are missing, as are those like -9999 unless `keeps_fill`."""
    values = np.asarray(array)
    if values.ndim not in (2, 3) or values.dtype.kind not in "uif" or not values.size:
        raise KerasRSError(
            f"Image {index} must be numbers, height x width x bands; "
            f"got {values.dtype} of shape {values.shape}."
        )
    values = np.atleast_3d(values)
    height, width, count = values.shape
    if (height <= 4 and min(width, count) > 16) or height < width == count > 16:
        raise KerasRSError(f"Image {index} has shape {values.shape}. Put the bands last, with np.moveaxis.")
    pixels = Pixels(values)
    if np.ma.is_masked(array):
        pixels = pixels.without(np.ma.getmaskarray(array).reshape(values.shape))
    holes = {} if keeps_fill else sentinels_in(values)
    for is_hole in holes.values():
        pixels = pixels.without(is_hole)
    unnamed = Bands.tagged([None] * count, [None] * count)
    return Image(pixels, replace(unnamed, level=level_of(values, pixels.missing), fill=tuple(holes)))


def _scene(
    entry: Entry, image: Image, store: ArrayStore, key: str | None = None, is_quick: bool = False
) -> Scene:
    """Without a `key`, the pixels rank it in a split."""
    missing = image.pixels.missing
    slots = tuple(store.append(array) for array in (image.pixels.values, missing) if array is not None)
    values = store[slots[0]]  # Its bands now lie side by side, which makes all that follows faster.
    hashed = values[..., : -1 if image.bands.alpha == "transparency" else None]
    if not is_quick:  # Runs store the hash of the floats, which takes four times as long.
        hashed = Pixels(hashed).to_float(BandChoice(tuple(range(hashed.shape[2]))), ReadOptions())
    digest = hashlib.new("sha1" if is_quick else "sha256", repr(hashed.shape).encode(), usedforsecurity=False)
    digest.update(np.ascontiguousarray(hashed).data)
    return Scene(
        path=entry.name,
        label=entry.label,
        split=entry.split,
        group=entry.group,
        key=digest.hexdigest() if key is None else key,
        digest=digest.hexdigest(),
        look=b"" if is_quick else look_of(values, missing),
        footprint=Footprint.of(image.georeferencing),
        shape=(values.shape[0], values.shape[1]),
        dtype=values.dtype.name,
        bands=image.bands,
        ground_resolution=image.ground_resolution,
        store=store,
        slots=slots,
    )


def _scene_set(scenes: list[Scene], class_names: Sequence[str], options: ReadOptions) -> SceneSet:
    context = BandContext.of(scene.bands for scene in scenes)
    return SceneSet(scenes, list(class_names), options, context).with_bands()
