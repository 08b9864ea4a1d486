"""Works out how files, dates and sheets make one raster."""

import datetime
import functools
import itertools
import math
import os
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import Resampling

from keras_rs.errors import UnreadableError, first_few
from keras_rs.raster import band_files
from keras_rs.raster.bands import Band, dates_of, identified, numbered, sensors_of
from keras_rs.raster.combined import PATTERN_REMEDY, Interpolated, Mosaic, Stack, finest, ground_shown
from keras_rs.raster.fill import Unfilled
from keras_rs.raster.grouping import Item, grouped
from keras_rs.raster.locations import Address, Source, source_name
from keras_rs.raster.products import QualityFinder, looks_like_quality, quality_named
from keras_rs.raster.providers import Quality
from keras_rs.raster.raster import Raster, RasterFile
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.sources import is_cube, offline, open_dataset, variables_of
from keras_rs.raster.views import Part, Screened, Warped, read_onto

# Files that share this much of their ground are layers of one scene, not neighbouring sheets.
_SAME_GROUND = 0.9
_REMEDIES = (
    "if they are dates, put those in their names, as in 2021-07-01; "
    f"if they are sources, add one to the other by `with_rasters`; else {PATTERN_REMEDY}"
)


class _RepeatedError(UnreadableError):
    """Files of one place that cannot be the bands of one scene."""


class Assembly:
    """Puts a raster together: files and variables make scenes, and scenes make a mosaic or a series."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self._open_files: dict[Part, Raster] = {}

    def of_files(self, locations: Sequence[Path | Address], is_chosen: bool) -> Raster:
        """Unless a pattern has chosen the files, those not named like the other bands are left out."""
        by_path = {one.path if isinstance(one, Address) else one: one for one in locations}
        files = list(by_path)
        find_quality = QualityFinder(files)

        def cleaned(scene: Raster) -> Raster:
            layers = [] if self.options.keep_clouds else find_quality(scene.files[0])
            barred = self.options.label_files
            return self.cleaned(scene, [(by_path.get(f, f), kind) for f, kind in layers if f not in barred])

        if len(files) == 1 and not is_cube(files[0]):
            return self.of_scenes([cleaned(self._paged(RasterFile(locations[0])))])
        images = _preferring(lambda path: not band_files.is_auxiliary(path), files)
        parts = [part for path in images for part in self._parts(by_path[path])]
        parts = _preferring(lambda part: not part.is_map, parts)
        parts = _preferring(lambda part: part.place.is_placed, parts)
        root = os.path.commonpath([os.path.abspath(file.parent) for file in files])
        for part in parts:
            if not dates_of(part.tags):  # Then a day, a month or a year in what tells the paths apart.
                date = band_files.date_in(os.path.relpath(part.files[0], root), loose=True)
                part.tags = part.tags.with_all(date=date)
        by_crs = grouped(parts, lambda part: part.place.crs)
        grounds = [ground for same in by_crs.values() for ground in _by_ground(same)]
        scenes = [cleaned(scene) for layers in grounds for scene in self._scenes(layers, is_chosen)]
        raster = self.of_scenes(scenes)

        read = set(map(os.path.abspath, raster.files))
        unread = [path for path in files if os.path.abspath(path) not in read]
        if not (self.options.keep_clouds or all(isinstance(scene, Screened) for scene in scenes)):
            _refuse_quality([path for path in unread if looks_like_quality(path.stem)])
        # Among sheets, one may be named like a quality layer by chance.
        if left_out := sorted(path.name for path in unread if path in images or len(grounds) > 1):
            hint = f"Left out, as neither band nor sheet: {first_few(left_out)}. `with_rasters` adds a layer."
            raster.notes = [*raster.notes, hint]
        return raster

    def of_variables(self, layers: Sequence[Raster]) -> Raster:
        """The variables of one date as a scene. One of them may be its quality layer."""
        kinds = {part: kind for part in layers if (kind := quality_named(part.tags[0].name))}
        parts = _preferring(lambda part: part not in kinds, layers)
        bands = identified([band for part in parts for band in part.tags])
        scene = self.cleaned(Stack(parts, finest(parts), bands))
        flags = [(part, 0, kind) for part, kind in kinds.items()]
        return Screened(scene, flags) if flags and not self.options.keep_clouds else scene

    def of_scenes(self, scenes: Sequence[Raster]) -> Raster:
        """Scenes of one ground on several dates are a series, and any others a mosaic."""
        raster = scenes[0]
        if len(scenes) > 1:
            _restore_tags(scenes)
            scenes = _in_one_crs(scenes)
            pairs = (pair for ground in _by_ground(scenes) for pair in itertools.combinations(ground, 2))
            is_series = any(_date(one) != _date(other) and _overlap(one, other) for one, other in pairs)
            raster = _series(scenes) if is_series else Mosaic(scenes)
        return Interpolated(raster, self.options.nodata_value) if len(dates_of(raster.tags)) > 1 else raster

    def cleaned(self, scene: Raster, files: Sequence[tuple[Path | Address, Quality | None]] = ()) -> Raster:
        """The scene without undeclared fill, and under its quality layers: these files, or its own bands."""
        if isinstance(scene, Screened | Unfilled):
            return scene
        kinds = [quality_named(band.name) for band in scene.tags]
        layers = [(scene, index, kind) for index, kind in enumerate(kinds) if kind]
        if not (self.options.keeps_fill or scene.tags.origin):
            scene = Unfilled(scene)
        if self.options.keep_clouds:
            return scene
        for location, kind in files:
            if kind is not None:
                part = self.part(location, keep_palette=True)
                if part.band_count != kind.band_count or _misfit(part, scene):
                    raise UnreadableError(
                        f"{location.name} is named like the quality layer of {scene.name}, but has other "
                        "bands or another grid; rename it, or pass `keep_clouds=True`"
                    )
                layers.append((part, 0, kind))
        if not layers:
            _refuse_quality([location for location, _ in files])
        return Screened(scene, layers) if layers else scene

    def part(self, location: Path | Address, **arguments: Any) -> Part:
        """A file that is opened when it is read."""
        try:
            return Part(functools.partial(RasterFile, location, **arguments), self._open_files)
        except UnreadableError as error:
            raise UnreadableError(f"{location.name}: {error}") from None

    def _paged(self, file: Raster) -> Raster:
        """A TIFF with the bands of all its pages."""
        if len(file.pages) < 2:
            return file
        file.close()
        pages = [self.part(file.files[0], variable=page) for page in file.pages]
        for page in pages:
            page.place = file.place
        bands = enumerate(band for page in pages for band in page.tags)
        named = [band if band.key else replace(band, name=numbered(at)) for at, band in bands]
        return Stack(pages, file, named)

    def _parts(self, location: Path | Address) -> list[Raster]:
        """An image; or, of a NetCDF or HDF5 file, the variables of each date."""
        if isinstance(location, Address) or not is_cube(location):
            return [self._paged(self.part(location))]
        dated = defaultdict(list)
        for variable in variables_of(location):
            dates = _dates_of(location, variable)
            for date, bands in grouped(range(len(dates)), dates.__getitem__).items():
                part = self.part(location, variable=variable, bands=bands)
                name = variable.rpartition("/")[2]
                names = [f"{name} {at + 1}" for at in range(len(bands))] if bands[1:] else [name]
                each = [
                    replace(b, name=n, date=date or b.date) for b, n in zip(part.tags, names, strict=True)
                ]
                part.tags = replace(part.tags, each=tuple(each))
                dated[date].append(part)
        if len(dated) > 1:  # What has no date belongs to none.
            dated.pop(None, None)
        return [self.of_variables(layers) for layers in dated.values()]

    def _scenes(self, layers: Sequence[Raster], is_chosen: bool, is_dated: bool = False) -> list[Raster]:
        """The scenes among files of one ground: one, unless they repeat each other's bands."""
        try:
            return [self._scene(layers, is_chosen, is_dated)]
        except _RepeatedError:
            by_date = grouped(layers, _date)
            by_date.pop(None, None)
            if not layers[0].place.is_placed and not is_cube(layers[0].files[0]):
                raise
            if len(by_date) > 1:
                return [scene for group in by_date.values() for scene in self._scenes(group, is_chosen, True)]
            groups = grouped(layers, _scene_name).values()
            scenes = [self._scene(group, is_chosen, is_dated) for group in groups]
            for one, other in itertools.combinations(scenes, 2):
                is_one_pass = sensors_of(one.tags) and _date(one) and one.tags.each == other.tags.each
                if not is_one_pass and _overlap(one, other):
                    raise
            return scenes

    def _scene(self, layers: Sequence[Raster], is_chosen: bool, is_dated: bool) -> Raster:
        """One file as it is, or band files as a stack."""
        if len(layers) == 1 and not (is_dated and _product(layers[0])):
            return layers[0]
        parts = [part for part in layers if part.band_count == 1]
        # A composite may lie beside its bands; an orthophoto beside unrelated layers is unclear.
        kinds = {_product(part) or band_files.series_of(part.files[0]) for part in parts}
        is_unclear = is_chosen or len(parts) < 2 or len(kinds) > len(parts) / 2
        if len(parts) < len(layers) and is_unclear:
            why = "cover the same ground" if layers[0].place.is_placed else "have no georeferencing"
            raise _RepeatedError(
                f"{first_few((part.name for part in layers), 12)} {why}, and are not one band each; "
                f"give one file; {_REMEDIES}"
            )
        parts = _named_bands(parts, is_chosen or is_dated)
        bands = _file_bands(parts)
        # The dates of a map and of a model of elevation make no series.
        are_unlike = len({band.key for band in bands} - {""}) == len(bands) and len(dates_of(bands)) > 1
        if not is_dated and (are_unlike or any(len(date) < len("2021-07-01") for date in dates_of(bands))):
            bands = [replace(band, date=None) for band in bands]
        gridded = _preferring(lambda part: not band_files.is_panchromatic(part.files[0]), parts)
        return Stack(parts, finest(gridded), identified(bands))


def _series(scenes: Sequence[Raster]) -> Raster:
    by_date = grouped(scenes, _date)
    mosaics = {date: Mosaic(by_date[date]) for date in sorted(filter(None, by_date))}
    bands = [band for date, mosaic in mosaics.items() for band in mosaic.tags.with_all(date=date)]
    parts = list(mosaics.values())
    return Stack(parts, finest(parts), bands)


def _date(raster: Raster) -> str | None:
    return raster.tags[0].date


def _refuse_quality(files: Sequence[Path | Address]) -> None:
    if files:
        raise UnreadableError(
            f"{first_few((file.name for file in files), 3)} looks like a quality layer, but its codes or its "
            "scene are not known; give the clouds as a `mask`, or pass `keep_clouds=True`"
        )


def _restore_tags(scenes: Sequence[Raster]) -> None:
    """Gives a scene without scale tags those of the others, unless its values are physical ones."""
    tagged: dict[tuple[str, int], list[tuple[Band, Raster]]] = defaultdict(list)
    for scene in scenes:
        for index, band in enumerate(scene.tags):
            if not band.scaling.is_identity:
                tagged[band.kind, 0 if band.kind else index].append((band, scene))
    level = functools.cache(lambda scene: scene.bands().level or 1)
    for scene in scenes if tagged else ():
        bands = list(scene.tags)
        for index, band in enumerate(bands):
            others = tagged.get((band.kind, 0 if band.kind else index))
            if not others or not band.scaling.is_identity:
                continue
            alike = [other.scaling for other, _ in others if other.sensor == band.sensor or not band.sensor]
            if scene.dtype.kind == "f":
                ratio = level(scene) / level(others[0][1])
                if abs(math.log(ratio / abs(others[0][0].scale))) < abs(math.log(ratio)):
                    continue
            if not alike:
                raise UnreadableError(
                    f"{others[0][1].name} says its units, and {scene.name} of another sensor does not; "
                    "put its product's metadata beside it"
                )
            bands[index] = band.scaled(statistics.mode(alike))
        scene.tags = replace(scene.tags, each=tuple(bands))


def _in_one_crs(scenes: Sequence[Raster]) -> list[Raster]:
    """The scenes, with those of another CRS than the commonest resampled onto the grid of that one."""
    crs = statistics.mode(scene.place.crs for scene in scenes)
    first = finest([scene for scene in scenes if scene.place.crs == crs])
    placed = []
    for scene in scenes:
        if scene.place.crs != crs and all(own.crs and own.transform for own in (scene.place, first.place)):
            around = first.place.window_of(scene.clipped(None), scene.place, is_clipped=False)
            grid = first.place.regrid((around.height, around.width), (around.row_off, around.col_off))
            scene = Warped(Mosaic([scene]), grid, Resampling.nearest)
            scene.notes = ["Sheets in another CRS are resampled to the commonest one, by the nearest pixel."]
        placed.append(scene)
    for ground in _by_ground(placed):
        for one, other in itertools.combinations(ground, 2):
            is_one_scene = _date(one) == _date(other) and not (sensors_of(one.tags) and _date(one))
            if is_one_scene and isinstance(one, Warped) != isinstance(other, Warped):
                raise UnreadableError(f"{one.name} and {other.name} are one place in two CRSs; {_REMEDIES}")
    return placed


def joined(first: Raster, others: Sequence[tuple[Source, Raster]], nodata: float | None) -> Stack:
    """A raster with the bands of others, which are resampled onto its grid."""
    parts: list[Raster] = [Mosaic([first])]
    bands = list(parts[0].tags)
    for location, other in others:
        part = on_grid(Mosaic([other]), first, location, Resampling.bilinear)
        source = source_name(location)
        stem = Path(source).stem
        if any(band.source == source for band in bands):
            source = f"{source} ({len(parts)})"
        for number, band in enumerate(part.tags, 1):
            name = stem if part.band_count == 1 else f"{stem} {number}"
            bands.append(replace(band, name=band.name if band.key else name, source=source))
        parts.append(part)
    return Stack(parts, parts[0], bands, nodata)


def on_grid(raster: Raster, grid: Raster, path: Source, resampling: Resampling) -> Raster:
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


def _dates_of(path: Path, variable: str) -> list[str | None]:
    """The date of each of a variable's bands, if one of its dimensions is time."""
    with offline(path), open_dataset(path, variable) as dataset:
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


def _misfit(part: Raster, first: Raster) -> str | None:
    """Why two parts cannot share a grid, if they cannot."""
    own = part.place
    if own.crs != first.place.crs or (own.transform is None) != (first.place.transform is None):
        return "have different coordinate systems"
    if not own.is_parallel(first.place):
        return "are rotated against each other"
    if own.transform is None and not own.is_placed_like(first.place):
        return "differ in shape or place, and have no map grid"
    return None


def _by_ground(parts: Sequence[Raster]) -> list[list[Raster]]:
    """Groups the parts that cover the same ground."""
    for part in parts[1:]:
        if fault := _misfit(part, parts[0]):
            raise UnreadableError(
                f"{parts[0].name} and {part.name} {fault}; add one to the other by `with_rasters`, "
                f"warp them to one grid, or {PATTERN_REMEDY}"
            )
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
    if one.files == other.files or one.is_remote:  # The dates of one cube, or of a search.
        return True
    # One band will do, with its clouds.
    pair = [Mosaic([s if isinstance(s, Warped) else next(s.walk())]) for s in (one, other)]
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


def _file_bands(parts: Sequence[Raster]) -> list[Band]:
    """Named by each file's name, else by its band's description, else by what sets the file's name apart."""
    descriptions = [part.tags[0].name for part in parts]
    words = [band_files.without_date(part.files[0].stem).split("_") for part in parts]
    shared = set.intersection(*map(set, words))
    bands = []
    for index, part in enumerate(parts):
        rest = "_".join(word for word in words[index] if word not in shared)
        name = rest if rest.replace("_", "").isalpha() else numbered(index)
        if part.tags[0].key and descriptions.count(descriptions[index]) == 1:
            name = descriptions[index]
        bands.append(replace(part.tags[0], name=band_files.band_in(part.files[0]) or name))
    return bands
