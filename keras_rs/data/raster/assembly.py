"""Works out how the files of a folder or a pattern make one raster."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TypeVar

import numpy as np

from keras_rs.data.raster import band_files
from keras_rs.data.raster.combined import Mosaic, Part, Stack
from keras_rs.data.raster.names import is_named, name_key, numbered
from keras_rs.data.raster.raster import Raster, RasterFile
from keras_rs.errors import UnreadableError, first_few

Item = TypeVar("Item")
# Files that share this much of their ground are layers of one scene, not neighbouring sheets.
_SAME_GROUND = 0.9
_REMEDY = "name the ones that belong with a pattern in quotes, such as 'folder/*_B*.tif'"


def assemble(files: Sequence[Path], is_chosen: bool) -> Raster:
    """Stacks the files that cover the same ground, and mosaics what lies side by side.

    Unless a pattern has chosen the files, those that are not named like the other bands are left out.
    """
    images = _preferring(lambda path: not band_files.is_auxiliary(path), files)
    parts = _preferring(lambda part: not part.is_map, [_part(path) for path in images])
    used = _preferring(lambda part: part.place.is_placed, parts)
    _check_grids(used)
    sheets = [_sheet(layers, is_chosen) for layers in _by_ground(used)]
    raster = sheets[0].open() if len(sheets) == 1 else _mosaic(sheets)
    unused = {part.files[0] for part in parts}.difference(raster.files)
    if len(sheets) > 1:  # A sheet may be named like a quality layer by chance.
        unused |= set(files).difference(images)
    if left_out := sorted(path.name for path in unused):
        raster.notes = [
            *raster.notes,
            f"Left out, as neither band nor sheet: {first_few(left_out)}. A pattern can choose the files.",
        ]
    return raster


def _preferring(is_wanted: Callable[[Item], object], items: Sequence[Item]) -> list[Item]:
    """The wanted items, or all if none is."""
    return [item for item in items if is_wanted(item)] or list(items)


def _part(path: Path) -> Part:
    try:
        return Part.of(functools.partial(RasterFile, path))
    except UnreadableError as error:
        raise UnreadableError(f"{path.name}: {error}") from None


def _check_grids(parts: Sequence[Part]) -> None:
    first = parts[0]
    for part in parts[1:]:
        if part.place.crs != first.place.crs or (part.place.transform is None) != (
            first.place.transform is None
        ):
            fault = "have different coordinate systems"
        elif not part.is_parallel(first.place):
            fault = "are rotated against each other"
        elif part.place.transform is None and not _is_placed_alike(part, first):
            fault = "differ in shape or place, and have no map grid"
        else:
            continue
        raise UnreadableError(f"{first.name} and {part.name} {fault}; warp them to one grid, or {_REMEDY}")


def _is_placed_alike(part: Part, other: Part) -> bool:
    """Without transforms: whether they have the same proportions or, if they are placed, the same centre."""
    if not part.place.is_placed:
        down, across = np.divide(part.place.shape, other.place.shape)
        return bool(abs(down - across) * min(other.place.shape) <= max(1, down))
    centre, size = np.array(part.place.shape[::-1])[:, None] / 2, np.array(other.place.shape[::-1])[:, None]
    return bool(np.allclose(other.place.to_pixels(*part.place.to_world(*centre)) / size, 0.5, atol=0.05))


def _by_ground(parts: Sequence[Part]) -> list[list[Part]]:
    """Groups the parts that cover the same ground."""
    bounds = np.array([part.bounds(parts[0].place) for part in parts])
    areas = np.prod(bounds[:, 2:] - bounds[:, :2], axis=1)
    products = np.array([_product(part) for part in parts])
    groups: dict[int, list[Part]] = {}
    for part, own, area, product in zip(parts, bounds, areas, products, strict=True):
        sides = np.minimum(bounds[:, 2:], own[2:]) - np.maximum(bounds[:, :2], own[:2])
        shared = np.prod(sides.clip(0), axis=1)
        is_same = shared > _SAME_GROUND * np.maximum(areas, area)
        if product:  # The bands of one product may be cropped differently.
            is_same |= (products == product) & (2 * shared > np.minimum(areas, area))
        groups.setdefault(int(is_same.argmax()), []).append(part)
    return list(groups.values())


def _product(part: Part) -> str:
    """What a band file's name shares with the other bands of its scene; nothing for any other file."""
    path = part.files[0]
    return f"{band_files.product_of(path)}*" if band_files.band_in(path) and len(part.tags.names) == 1 else ""


def _sheet(layers: Sequence[Part], is_chosen: bool) -> Part:
    """One file as it is, or band files as a stack."""
    if len(layers) == 1:
        return layers[0]
    bands = [part for part in layers if len(part.tags.names) == 1]
    # A composite may lie beside its bands; an orthophoto beside unrelated layers is unclear.
    are_series = (
        len({_product(part) or band_files.series_of(part.files[0]) for part in bands}) <= len(bands) / 2
    )
    if len(bands) < len(layers) and (is_chosen or len(bands) < 2 or not are_series):
        why = "cover the same ground" if layers[0].place.is_placed else "have no georeferencing"
        raise UnreadableError(
            f"{first_few((part.name for part in layers), 12)} {why}, and are not one band each; "
            f"give one file, or {_REMEDY}"
        )
    bands = _named_bands(bands, is_chosen)
    names = [_band_name(part, index, bands) for index, part in enumerate(bands)]
    on_grid = _preferring(lambda part: not band_files.is_panchromatic(part.files[0]), bands)
    return Part.of(functools.partial(Stack, bands, names, _finest(on_grid)))


def _named_bands(parts: Sequence[Part], is_chosen: bool) -> list[Part]:
    """The band files in order. Of a band that comes at several resolutions, the finest."""
    named = [part for part in parts if band_files.band_in(part.files[0])]
    series, count = Counter(band_files.series_of(part.files[0]) for part in parts).most_common(1)[0]
    if not is_chosen and len(named) > 1:
        parts = named
    elif not is_chosen and count > max(2, len(parts) / 2):
        parts = [part for part in parts if band_files.series_of(part.files[0]) == series]

    def order(part: Part) -> tuple[int, list[str]]:
        return band_files.band_order(part.files[0])

    bands = []
    for _, group in itertools.groupby(sorted(parts, key=order), order):
        best, *others = sorted(group, key=lambda part: part.pixel_area)
        if others and others[0].pixel_area < 1.5 * best.pixel_area:
            raise UnreadableError(
                f"{best.name} and {others[0].name} are the same band of one place; {_REMEDY}"
            )
        bands.append(best)
    return bands


def _band_name(part: Part, index: int, parts: Sequence[Part]) -> str:
    """By the file's name, else by its band's description, else by what sets the file's name apart."""
    own = part.tags.names[0]
    if band := band_files.band_in(part.files[0]):
        return band
    if is_named(own) and [other.tags.names[0] for other in parts].count(own) == 1:
        return own
    shared = set.intersection(*(set(other.files[0].stem.split("_")) for other in parts))
    rest = "_".join(word for word in part.files[0].stem.split("_") if word not in shared)
    return rest if rest.replace("_", "").isalpha() else numbered(index)


def _mosaic(sheets: Sequence[Part]) -> Mosaic:
    finest = _finest(sheets)
    sheets = sorted(sheets, key=lambda sheet: round(sheet.pixel_area / finest.pixel_area, 1))
    mosaic = Mosaic(sheets, finest, _has_transparency(sheets))
    first, count = sheets[0], mosaic.band_counts[0]
    for sheet, own_count in zip(sheets, mosaic.band_counts, strict=True):
        names = [sorted(map(name_key, filter(is_named, part.tags.names[:count]))) for part in (first, sheet)]
        if own_count != count or (len(names[0]) == len(names[1]) and names[0] != names[1]):
            raise UnreadableError(
                f"{first.name} ({first_few(first.tags.names, 13)}) and {sheet.name} "
                f"({first_few(sheet.tags.names, 13)}) are neither sheets with the same bands nor bands of "
                f"the same ground; {_REMEDY}"
            )
    if coarser := [sheet.name for sheet in sheets if sheet.pixel_area > 1.1 * finest.pixel_area]:
        mosaic.notes = [*mosaic.notes, f"Enlarged to the finest sheet's resolution: {first_few(coarser)}."]
    return mosaic


def _finest(parts: Sequence[Part]) -> Part:
    least = min(part.pixel_area for part in parts)
    return next(part for part in parts if part.pixel_area < least * 1.001)


def _has_transparency(sheets: Sequence[Part]) -> bool:
    """Whether the sheets' alpha bands are masks, by the vote of a few."""
    tagged, votes = [sheet for sheet in sheets if sheet.tags.colours[-1] == "alpha"], []
    for sheet in tagged[:: 1 + len(tagged) // 5]:
        with closing(sheet.open()) as raster:
            votes.append(raster.alpha())
    return votes.count("transparency") >= votes.count("data")
