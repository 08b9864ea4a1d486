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
from keras_rs.raster.options import ReadOptions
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

    def attempt(entry: Entry) -> tuple[Image, str, bytes] | str:
        try:
            image = read_image(entry.file, options)
        except UnreadableError as error:
            return str(error)
        if len(bands) == len(image.bands) and not any(band.key for band in image.bands):
            image = replace(image, bands=replace(image.bands, each=tuple(bands)))
        if is_quick:
            values = np.ascontiguousarray(_opaque_bands(image))
            return (
                image,
                f"{values.shape} {hashlib.sha1(values.data, usedforsecurity=False).hexdigest()}",
                b"",
            )
        return image, *_fingerprints(image)

    store, scenes, unreadable = ArrayStore(), [], []
    with progress("Reading the scenes", len(entries)) as advance:
        for entry, result in zip(entries, map_ahead(attempt, entries), strict=True):
            if isinstance(result, str):
                unreadable.append((entry.name, result))
            else:
                # The bare name: wrapper folders and the encoding must not change a split.
                scenes.append(_keep(entry, composed(PurePath(entry.name).stem), *result, store))
            advance()
    # As text, unlike the class names: fingerprints and the order of test scenes depend on it.
    scenes.sort(key=lambda scene: (scene.label, scene.key, scene.digest, composed(scene.path)))
    labels = {scene.label for scene in scenes}
    names = {name for label in labels for name in split_classes(label)} if multi_label else labels
    found = _scene_set(scenes, natural_order(names), store, options)
    return replace(found, multi_label=multi_label), unreadable


def decode_arrays(
    labelled: Iterable[tuple[np.ndarray, str, Split | None]], class_names: Sequence[str], options: ReadOptions
) -> SceneSet:
    """Makes a scene set of arrays (height x width, with or without bands), their labels and splits."""
    store, scenes = ArrayStore(), []
    for index, (array, label, split) in enumerate(labelled):
        image = array_image(array, index, options.keeps_fill)
        digest, look = _fingerprints(image)
        scenes.append(_keep(Entry(Path(), str(index), label, split), digest, image, digest, look, store))
    return _scene_set(scenes, list(class_names), store, options)


def decode_images(
    images: Iterable[tuple[Entry, Image]], class_names: Sequence[str], options: ReadOptions
) -> SceneSet:
    """Makes a scene set of images that are read already, in the given order."""
    store = ArrayStore()
    scenes = [_keep(entry, entry.name, image, *_fingerprints(image), store) for entry, image in images]
    return _scene_set(scenes, list(class_names), store, options)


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


def _opaque_bands(image: Image) -> np.ndarray:
    return image.pixels.values[..., : -1 if image.bands.alpha == "transparency" else None]


def _fingerprints(image: Image) -> tuple[str, bytes]:
    """What identifies its pixels, and what a copy of them shares."""
    values = _opaque_bands(image)
    pixels = Pixels(values).to_float(BandChoice(tuple(range(values.shape[2]))), ReadOptions())
    digest = hashlib.sha256(repr(pixels.shape).encode())
    digest.update(np.ascontiguousarray(pixels).data)
    return digest.hexdigest(), look_of(image.pixels.values, image.pixels.missing)


def _keep(entry: Entry, key: str, image: Image, digest: str, look: bytes, store: ArrayStore) -> Scene:
    values, missing = image.pixels.values, image.pixels.missing
    return Scene(
        path=entry.name,
        label=entry.label,
        split=entry.split,
        group=entry.group,
        key=key,
        digest=digest,
        shape=(values.shape[0], values.shape[1]),
        dtype=values.dtype.name,
        bands=image.bands,
        ground_resolution=image.ground_resolution,
        values_slot=store.append(values),
        missing_slot=None if missing is None else store.append(missing),
        look=look,
        footprint=Footprint.of(image.georeferencing),
    )


def _scene_set(
    scenes: list[Scene], class_names: list[str], store: ArrayStore, options: ReadOptions
) -> SceneSet:
    return SceneSet(
        scenes, class_names, store, options, BandContext.of(scene.bands for scene in scenes)
    ).with_bands()
