"""Works out how the files of a folder, a pattern or an archive make one raster."""

import datetime
import functools
import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from rasterio.enums import Resampling

from keras_rs.errors import UnreadableError, first_few
from keras_rs.raster import band_files
from keras_rs.raster.combined import Mosaic, Stack, ground_shown
from keras_rs.raster.names import find_same, identify, is_named, meanings, name_key, numbered
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.products import QualityFinder, quality_named
from keras_rs.raster.raster import Raster, RasterFile
from keras_rs.raster.sources import is_cube, open_dataset, variables_of
from keras_rs.raster.views import OpenFiles, Part, Screened, Warped, read_onto

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)
# Files that share this much of their ground are layers of one scene, not neighbouring sheets.
_SAME_GROUND = 0.9
_REMEDY = "name the ones that belong with a pattern in quotes, such as 'folder/*_B*.tif'"
_REMEDIES = (
    "if they are dates, put those in their names, as in 2021-07-01; "
    f"if they are sources, add one to the other by --with; else {_REMEDY}"
)


class _RepeatedError(UnreadableError):
    """Files of one place that cannot be the bands of one scene."""


class Assembly:
    """Puts the files of one RASTER together."""

    def __init__(self, files: Sequence[Path], is_chosen: bool, options: ReadOptions, open_files: OpenFiles):
        """Unless a pattern has chosen the files, those not named like the other bands are left out."""
        self._files = files
        self._is_chosen = is_chosen
        self._options = options
        self._open_files = open_files
        self._find_quality = QualityFinder()

    def raster(self) -> Raster:
        """Bands of one ground are stacked, sheets side by side are a mosaic, and dates follow each other."""
        if len(self._files) == 1 and not is_cube(self._files[0]):
            return self._screened(RasterFile(self._files[0]))
        images = _preferring(lambda path: not band_files.is_auxiliary(path), self._files)
        parts = _preferring(lambda part: not part.is_map, [p for path in images for p in self._parts(path)])
        used = _preferring(lambda part: part.place.is_placed, parts)
        _check_grids(used)
        grounds = [self._scenes(layers) for layers in _by_ground(used)]
        scenes = [self._screened(scene) for ground in grounds for scene in ground]
        pairs = (pair for ground in grounds for pair in itertools.combinations(ground, 2))
        if any(self._date(one) != self._date(other) and _overlap(one, other) for one, other in pairs):
            raster = self._series(scenes)
        else:
            raster = scenes[0] if len(scenes) == 1 else _mosaic(scenes)

        unused = {part.files[0] for part in parts}
        if len(grounds) > 1:  # A sheet may be named like a quality layer by chance.
            unused |= set(self._files).difference(images)
        read = set(map(os.path.abspath, raster.files))
        if left_out := sorted(path.name for path in unused if os.path.abspath(path) not in read):
            raster.notes = [
                *raster.notes,
                f"Left out, as neither band nor sheet: {first_few(left_out)}. "
                "A pattern can choose the files, and --with adds a layer.",
            ]
        return raster

    def _part(self, path: Path, **arguments: Any) -> Part:
        try:
            return Part(functools.partial(RasterFile, path, **arguments), self._open_files)
        except UnreadableError as error:
            raise UnreadableError(f"{path.name}: {error}") from None

    def _parts(self, path: Path) -> list[Raster]:
        """An image; or, of a NetCDF or HDF5 file, the variables of each date."""
        if not is_cube(path):
            return [self._part(path)]
        dated = defaultdict(list)
        for variable in variables_of(path):
            dates = _dates_of(path, variable)
            for date, bands in _grouped(range(len(dates)), dates.__getitem__).items():
                part = self._part(path, variable=variable, bands=bands)
                dated[date].append(_renamed(part, variable.rpartition("/")[2], date=date))
        if len(dated) > 1:  # What has no date belongs to none.
            dated.pop(None, None)
        return [self._variables(layers) for layers in dated.values()]

    def _variables(self, layers: Sequence[Raster]) -> Raster:
        bands = _preferring(lambda part: not quality_named(part.tags.names[0]), layers)
        names = [name for part in bands for name in part.tags.names]
        identities = identify(names, [identity for part in bands for identity in part.tags.identities])
        stack = Stack(bands, _finest(bands), names, identities)
        flags = [(part, 0, kind) for part in layers if (kind := quality_named(part.tags.names[0]))]
        return Screened(stack, flags) if flags and not self._options.keep_clouds else stack

    def _scenes(self, layers: Sequence[Raster], is_dated: bool = False) -> list[Raster]:
        """The scenes among files of one ground: one, unless they repeat each other's bands."""
        try:
            return [self._scene(layers, is_dated)]
        except _RepeatedError:
            by_date = _grouped(layers, self._date)
            by_date.pop(None, None)
            if not layers[0].place.is_placed and not is_cube(layers[0].files[0]):
                raise
            if len(by_date) > 1:
                return [scene for group in by_date.values() for scene in self._scenes(group, True)]
            scenes = [self._scene(group, is_dated) for group in _grouped(layers, _scene_name).values()]
            for one, other in itertools.combinations(scenes, 2):
                is_one_pass = one.tags.sensors and one.tags.identities == other.tags.identities
                if not (is_one_pass and one.tags.dates) and _overlap(one, other):
                    raise
            return scenes

    def _scene(self, layers: Sequence[Raster], is_dated: bool) -> Raster:
        """One file as it is, or band files as a stack."""
        if len(layers) == 1:
            return layers[0]
        bands = [part for part in layers if part.band_count == 1]
        # A composite may lie beside its bands; an orthophoto beside unrelated layers is unclear.
        kinds = {_product(part) or band_files.series_of(part.files[0]) for part in bands}
        is_unclear = self._is_chosen or len(bands) < 2 or len(kinds) > len(bands) / 2
        if len(bands) < len(layers) and is_unclear:
            why = "cover the same ground" if layers[0].place.is_placed else "have no georeferencing"
            raise _RepeatedError(
                f"{first_few((part.name for part in layers), 12)} {why}, and are not one band each; "
                f"give one file; {_REMEDIES}"
            )
        bands = _named_bands(bands, self._is_chosen or is_dated)
        names = [_band_name(part, index, bands) for index, part in enumerate(bands)]
        identities = identify(names, [part.tags.identities[0] for part in bands])
        gridded = _preferring(lambda part: not band_files.is_panchromatic(part.files[0]), bands)
        undated = [band_files.without_date(part.files[0].stem) for part in bands]
        # Among the bands of one date, `--nodata` is judged later, by all of them together.
        nodata = self._options.nodata if len(set(undated)) < len(undated) else None
        self._open_files.reserve(2 * len(bands))
        return Stack(bands, _finest(gridded), names, identities, undated, nodata)

    def _screened(self, scene: Raster) -> Raster:
        """The scene under its quality layers, which are files beside it or bands of its own."""
        if self._options.keep_clouds:
            return scene
        layers = [
            (scene, at, kind) for at, name in enumerate(scene.tags.names) if (kind := quality_named(name))
        ]
        for path, kind in self._find_quality(scene.files[0]):
            part = self._part(path, keep_palette=True)
            if part.band_count != kind.band_count or _misfit(part, scene):
                raise UnreadableError(
                    f"{path.name} is named like the quality layer of {scene.name}, but has other bands or "
                    "another grid; rename it, or pass --keep-clouds"
                )
            layers.append((part, 0, kind))
        return Screened(scene, layers) if layers else scene

    def _date(self, raster: Raster) -> str | None:
        """The date that its product gives, else a day, month or year in what tells the paths apart."""
        own = os.path.relpath(raster.files[0], self._root)
        return raster.tags.identities[0].date or band_files.date_in(own, loose=True)

    @functools.cached_property
    def _root(self) -> str:
        return os.path.commonpath([os.path.abspath(file.parent) for file in self._files])

    def _series(self, scenes: Sequence[Raster]) -> Raster:
        by_date = _grouped(scenes, self._date)
        dates = sorted(filter(None, by_date))
        mosaics = [_mosaic(by_date[date]) for date in dates]
        names = [name for mosaic in mosaics for name in mosaic.tags.names]
        identities = [
            identity._replace(date=date)
            for date, mosaic in zip(dates, mosaics, strict=True)
            for identity in mosaic.tags.identities
        ]
        kinds = [name_key(name) for mosaic in mosaics for name in meanings(mosaic.tags)]
        self._open_files.reserve(len(names) + len(dates))
        stack = Stack(mosaics, _finest(mosaics), names, identities, kinds, self._options.nodata)
        stack.notes = [
            f"Reading {len(dates)} dates, from {dates[0]} to {dates[-1]}, as {len(names)} bands. "
            "What one date lacks is interpolated from the others."
        ]
        return stack


def joined(first: Raster, others: Sequence[tuple[Path, Raster]], nodata: float | None) -> Stack:
    """A raster with the bands of others, which are resampled onto its grid."""
    parts: list[Raster] = [_mosaic([first])]
    names = list(parts[0].tags.names)
    identities = list(parts[0].tags.identities)
    for path, other in others:
        part = on_grid(_mosaic([other]), first, path, Resampling.bilinear)
        parts.append(part)
        for number, name in enumerate(part.tags.names, 1):
            own = path.stem if part.band_count == 1 else f"{path.stem} {number}"
            names.append(name if is_named(name) else own)
        taken = {identity.source for identity in identities}
        source = str(path) if path.name in taken else path.name
        identities += [identity._replace(source=source) for identity in part.tags.identities]
    return Stack(parts, parts[0], names, identities, nodata=nodata)


def on_grid(raster: Raster, grid: Raster, path: Path, resampling: Resampling) -> Raster:
    """The raster at `path` on another's grid."""
    own = raster.place
    if (own.shape, own.crs, own.transform) == (grid.shape, grid.place.crs, grid.place.transform):
        return raster
    if not all(place.crs and place.transform for place in (own, grid.place)):
        raise UnreadableError(
            f"{path} is on another grid, and one of the two lacks a CRS or a transform; assign or warp it"
        )
    warped = Warped(raster, grid.place, resampling)
    if not warped.shows(grid.clipped(None)):
        raise UnreadableError(f"{path} covers none of its ground; check the place and CRS of both")
    return warped


def _preferring(is_wanted: Callable[[Item], object], items: Sequence[Item]) -> list[Item]:
    """The wanted items, or all if none is."""
    return [item for item in items if is_wanted(item)] or list(items)


def _grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def _dates_of(path: Path, variable: str) -> list[str | None]:
    """The date of each of a variable's bands, if one of its dimensions is time."""
    with open_dataset(path, variable) as dataset:
        for key, text in dataset.tags().items():
            since = re.match(r"(day|hour|minute|second)s? since (\d+)-(\d+)-(\d+)(?:.(\d\d?):(\d\d))?", text)
            dimension = f"NETCDF_DIM_{key.removesuffix('#units').rpartition('/')[2]}"
            if since and dimension in dataset.tags(1):
                year, month, day, hour, minute = map(int, since.groups("0")[1:])
                start = datetime.datetime(year, month, day, hour, minute)
                step = datetime.timedelta(**{f"{since[1]}s": 1})
                counts = [float(dataset.tags(band)[dimension]) for band in dataset.indexes]
                return [(start + count * step).date().isoformat() for count in counts]
        return [None] * dataset.count


def _renamed(part: Raster, variable: str, date: str | None) -> Raster:
    """A variable's bands under its name."""
    names = [f"{variable} {number + 1}" for number in range(part.band_count)]
    if part.band_count == 1:
        names = [variable]
    identities = [identity._replace(date=date or identity.date) for identity in part.tags.identities]
    part.tags = replace(part.tags, names=tuple(names), identities=tuple(identities))
    return part


def _check_grids(parts: Sequence[Raster]) -> None:
    for part in parts[1:]:
        if fault := _misfit(part, parts[0]):
            raise UnreadableError(
                f"{parts[0].name} and {part.name} {fault}; add one to the other by --with, "
                f"warp them to one grid, or {_REMEDY}"
            )


def _misfit(part: Raster, first: Raster) -> str | None:
    """Why two parts cannot share a grid, if they cannot."""
    own = part.place
    if own.crs != first.place.crs or (own.transform is None) != (first.place.transform is None):
        return "have different coordinate systems"
    if not own.is_parallel(first.place):
        return "are rotated against each other"
    if own.transform is None and not _is_placed_alike(part, first):
        return "differ in shape or place, and have no map grid"
    return None


def _is_placed_alike(part: Raster, other: Raster) -> bool:
    """Without transforms: whether they have the same proportions or, if they are placed, the same centre."""
    if not part.place.is_placed:
        down, across = np.divide(part.shape, other.shape)
        return bool(abs(down - across) * min(other.shape) <= max(1, down))
    centre = np.array(part.shape[::-1])[:, None] / 2
    size = np.array(other.shape[::-1])[:, None]
    return bool(np.allclose(other.place.to_pixels(*part.place.to_world(*centre)) / size, 0.5, atol=0.05))


def _by_ground(parts: Sequence[Raster]) -> list[list[Raster]]:
    """Groups the parts that cover the same ground."""
    bounds = np.array([part.place.bounds(parts[0].place) for part in parts])
    areas = np.prod(bounds[:, 2:] - bounds[:, :2], axis=1)
    products = np.array([_product(part) for part in parts])
    groups: dict[int, list[Raster]] = {}
    for part, own, area, product in zip(parts, bounds, areas, products, strict=True):
        sides = np.minimum(bounds[:, 2:], own[2:]) - np.maximum(bounds[:, :2], own[:2])
        shared = np.prod(sides.clip(0), axis=1)
        is_same = shared > _SAME_GROUND * np.maximum(areas, area)
        if product:  # The bands of one product may be cropped differently.
            is_same |= (products == product) & (2 * shared > np.minimum(areas, area))
        groups.setdefault(int(is_same.argmax()), []).append(part)
    return list(groups.values())


def _overlap(one: Raster, other: Raster) -> bool:
    """Whether two scenes with one bounding box show the same ground, and not each its own part of it."""
    if one.files == other.files:  # The dates of one cube.
        return True
    # One band of a stack will do.
    pair = [_mosaic([scene.parts[0] if isinstance(scene, Stack) else scene]) for scene in (one, other)]
    counts = np.zeros(3, int)
    for window in one.spread_windows(4):
        shown = np.zeros((2, window.height, window.width), bool)
        for is_shown, scene in zip(shown, pair, strict=True):
            if found := read_onto(scene, one.place, window):
                is_shown[found[0]] = ground_shown(found[1].values, found[1].missing) > 1
        counts += *shown.sum(axis=(1, 2)), shown.all(axis=0).sum()
    return bool(2 * counts[2] >= min(counts[:2]))


def _product(part: Raster) -> str:
    """What a band file's name shares with the other bands of its scene; nothing for any other file."""
    path = part.files[0]
    return f"{band_files.product_of(path)}*" if band_files.band_in(path) and part.band_count == 1 else ""


def _scene_name(part: Raster) -> tuple[str, str]:
    """What the files of one scene share. Sentinel-2 has a folder for each resolution."""
    return re.sub(r"R\d+m$", "", str(part.files[0].parent)), _product(part) or part.name


def _named_bands(parts: Sequence[Raster], is_chosen: bool) -> list[Raster]:
    """The band files in order. Of a band that comes at several resolutions, the finest."""
    named = [part for part in parts if band_files.band_in(part.files[0])]
    series, count = Counter(band_files.series_of(part.files[0]) for part in parts).most_common(1)[0]
    if not is_chosen and len(named) > 1:
        parts = named
    elif not is_chosen and count > max(2, len(parts) / 2):
        parts = [part for part in parts if band_files.series_of(part.files[0]) == series]

    def order(part: Raster) -> tuple[int, list[str]]:
        return band_files.band_order(part.files[0])

    bands = []
    for _, group in itertools.groupby(sorted(parts, key=order), order):
        best, *others = sorted(group, key=lambda part: part.place.pixel_area)
        if others and others[0].place.pixel_area < 1.5 * best.place.pixel_area:
            raise _RepeatedError(
                f"{best.name} and {others[0].name} are the same band of one place; {_REMEDIES}"
            )
        bands.append(best)
    return bands


def _band_name(part: Raster, index: int, parts: Sequence[Raster]) -> str:
    """By the file's name, else by its band's description, else by what sets the file's name apart."""
    own = part.tags.names[0]
    if band := band_files.band_in(part.files[0]):
        return band
    if is_named(own) and [other.tags.names[0] for other in parts].count(own) == 1:
        return own
    shared = set.intersection(*(set(other.files[0].stem.split("_")) for other in parts))
    rest = "_".join(word for word in part.files[0].stem.split("_") if word not in shared)
    return rest if rest.replace("_", "").isalpha() else numbered(index)


def _mosaic(sheets: Sequence[Raster]) -> Mosaic:
    """The sheets as one. Of a single sheet, this takes off any transparency."""
    finest = _finest(sheets)
    least = finest.place.pixel_area
    sheets = sorted(sheets, key=lambda sheet: round(sheet.place.pixel_area / least, 1))
    mosaic = Mosaic(sheets, finest, _has_transparency(sheets))
    first = sheets[0]
    wanted = sorted(map(name_key, filter(is_named, mosaic.tags.names)))
    for sheet, choice in zip(sheets, mosaic.choices, strict=True):
        own = sorted(map(name_key, filter(is_named, sheet.tags.names[: mosaic.band_count])))
        is_other = len(own) == len(wanted) and own != wanted
        if first.tags.sensors and sheet.tags.sensors and first.tags.sensors != sheet.tags.sensors:
            is_other = not find_same(mosaic.tags, sheet.tags)
        if len(choice.indexes) != mosaic.band_count or is_other:
            raise UnreadableError(
                f"{first.name} ({first_few(first.tags.names, 13)}) and {sheet.name} "
                f"({first_few(sheet.tags.names, 13)}) are neither sheets with the same bands nor bands of "
                f"the same ground; {_REMEDY}"
            )
    if coarser := [sheet.name for sheet in sheets if sheet.place.pixel_area > 1.1 * least]:
        mosaic.notes = [*mosaic.notes, f"Enlarged to the finest sheet's resolution: {first_few(coarser)}."]
    return mosaic


def _finest(parts: Sequence[Raster]) -> Raster:
    least = min(part.place.pixel_area for part in parts)
    return next(part for part in parts if part.place.pixel_area < least * 1.001)


def _has_transparency(sheets: Sequence[Raster]) -> bool:
    """Whether the sheets' alpha bands are masks, by the vote of a few."""
    tagged = [sheet for sheet in sheets if sheet.tags.colours[-1] == "alpha"]
    votes = [sheet.alpha() for sheet in tagged[:: 1 + len(tagged) // 5]]
    return votes.count("transparency") >= votes.count("data")
