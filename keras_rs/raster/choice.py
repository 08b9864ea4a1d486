"""Decides which of a file's bands a model or a set of scenes takes, and what brings them to its units."""

import itertools
import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from keras_rs.errors import KerasRSError, first_few
from keras_rs.raster.bands import (
    RGB,
    Band,
    Match,
    Scaling,
    dates_of,
    layers_of,
    match_bands,
    named,
    sensors_of,
    undated,
)
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.tags import Bands, Origin

# Values overrule the likelier reading only if the other lies this many times nearer to the target's.
_DOUBT = math.log(16)
_MOST_REFLECTANCE = 2


@dataclass(frozen=True)
class BandChoice:
    """How one file is read.

    Attributes:
        indexes: The bands to take, counted from 0.
        transparency: The band that masks them.
        note: What to tell the user.
        scalings: Per band taken, what brings it to the right units, before the user's own scale and offset.
        nodata: A stored value that is missing, though no tag says so.
        blends: For a band between two dates: its position, the later date's band, what brings that to the
            earlier one's units, and its weight.
        has_known_units: Whether tags or metadata give the units, both of the file and of the model.
    """

    indexes: tuple[int, ...]
    transparency: int | None = None
    note: str | None = None
    scalings: tuple[Scaling, ...] = ()
    nodata: float | None = None
    blends: tuple[tuple[int, int, Scaling, float], ...] = ()
    has_known_units: bool = False

    def names(self, file: Bands) -> tuple[str, ...]:
        """The names of the bands that it takes of a file."""
        return RGB if self.indexes == (0, 0, 0) else tuple(file[index].name for index in self.indexes)

    def bands(self, file: Bands, options: ReadOptions) -> tuple[Band, ...]:
        """The bands that it takes of a file, in their new units, and numbered if they were picked."""
        bands = []
        for index, scaling in itertools.zip_longest(self.indexes, self.scalings):
            band = file[index]
            if options.bands and not band.number:
                band = replace(band, number=index + 1)
            bands.append(band.scaled(scaling.inverse().then(band.scaling)) if scaling else band)
        return tuple(bands)

    def origin(self, file: Bands, options: ReadOptions) -> Origin:
        """Where those bands come from. For a chip, that is the raster from which it was cut."""
        origin = file.origin or Origin(len(file), file.dtype or "")
        nodata = origin.nodata if self.nodata is None else self.nodata
        return replace(origin, nodata=nodata, keeps_fill=origin.keeps_fill or options.keeps_fill)


@dataclass(frozen=True)
class BandContext:
    """What the rest of a set says, where one file is ambiguous. The others are read like its `usual` file."""

    alpha_is_data: bool = False
    has_rgb: bool = False
    usual: Bands | None = None

    @classmethod
    def of(cls, files: Iterable[Bands]) -> Self:
        """Takes the vote of a set's files."""
        files = list(files)
        if not files:
            return cls()
        counts = {len(file) for file in files if file.alpha != "none"}
        voters = [file for file in files if len(file) in counts and file.alpha != "blank"]
        for_data = sum(file.alpha != "transparency" for file in voters)
        has_rgb = any(len(file) - (file.alpha == "transparency") == 3 for file in files)
        # The least of equally common kinds, so that the order of the files has no part in it.
        kinds = [tuple((band.name, band.scaling, band.sensor or "") for band in file) for file in files]
        usual = min(statistics.multimode(kinds))
        alike = [file for file, kind in zip(files, kinds, strict=True) if kind == usual]
        alike.sort(key=lambda file: (file.level or 0, dates_of(file)))
        return cls(2 * for_data > len(voters), has_rgb, alike[len(alike) // 2])


def described(
    scenes: Sequence[tuple[Bands, BandChoice]],
    options: ReadOptions,
    tile_size: tuple[int, int],
    dtype: str = "unknown",
    ground_resolution: float | None = None,
) -> Imagery:
    """What lets other files be read as most of these were. `Imagery.measured` adds the statistics."""

    def remembered(file: Bands, choice: BandChoice) -> tuple[Band, ...]:
        bands = named(RGB) if choice.indexes == (0, 0, 0) else choice.bands(file, options)
        is_series = _is_series(bands)
        return tuple(replace(b, colour=None, nodata=None, date=b.date if is_series else None) for b in bands)

    kinds = {scene: remembered(*scene) for scene in set(scenes)}
    bands = statistics.mode(kinds[scene] for scene in scenes)
    origin = statistics.mode(choice.origin(file, options) for file, choice in scenes)
    # An export is served stored values, without the tag that the training's files had.
    declared = {file[index].nodata for file, choice in kinds for index in choice.indexes}
    is_shared = len(declared) == 1 and not any(choice.scalings for _, choice in kinds)
    return Imagery(
        bands,
        tile_size,
        dtype,
        ground_resolution,
        source_band_count=origin.band_count if bands[0].number else None,
        scale=options.scale,
        offset=options.offset,
        nodata=declared.pop() if origin.nodata is None and is_shared else origin.nodata,
        source_dtype=origin.dtype or None,
        keeps_fill=origin.keeps_fill,
        units_from="products",
    )


def choose_bands(
    file: Bands, context: BandContext, options: ReadOptions, imagery: Imagery | None = None
) -> BandChoice:
    """Chooses a file's bands, for a model if one is given. Raises if they cannot be made to fit."""
    picked = _picked(file, options.bands or ())
    is_masked = len(file) - 1 not in picked and _is_transparent(file, context, imagery)
    data = file[: len(file) - is_masked]
    usual = context.usual or file
    if picked:
        matches = _fit_picked(file, picked, imagery)
    elif len(data) == 1 and context.has_rgb and (imagery is None or imagery.band_count == 3):
        matches = [Match(0)] * 3
    elif imagery is None:
        matches = _fit_to_set(data, usual[: len(usual) - _is_transparent(usual, context, None)])
    else:
        matches = _fit_to_model(file, data, imagery)
    indexes = tuple(match.index for match in matches)
    taken = [file[index] for index in indexes]
    notes = [] if picked else _band_notes(indexes, data, imagery.bands if imagery else usual)

    scalings = (
        _to_model_units(taken, file, options, imagery) if imagery else _to_set_units(taken, file, usual)
    )
    if all(scaling.is_identity for scaling in scalings):
        scalings = ()
    else:
        how = f"as with {scalings[0].arguments}" if len(set(scalings)) == 1 else "band by band"
        notes.append(f"Bringing the values to the units of the {'training' if imagery else 'others'}, {how}.")

    nodata = options.nodata_value
    is_declared = file.origin is not None or any(band.nodata is not None for band in file)
    is_like_training = imagery is not None and file.dtype in (None, imagery.source_dtype) and not is_declared
    if options.nodata is None and imagery and imagery.nodata is not None and is_like_training:
        nodata = imagery.nodata
        notes.append(f"Taking {nodata:g} as nodata, as in training.")
    if fill := [value for value in file.fill if value != nodata]:
        notes.append(fill_note(fill))
    lacking = [file[index].name for index in sorted(file.lacking.intersection(indexes))]
    if 0 < len(lacking) < len(set(indexes)):
        notes.append(f"In places, there are no values in {first_few(lacking)}; the other bands decide there.")
    blends = tuple(
        (position, later, file[later].scaling.into(file[index].scaling), weight)
        for position, (index, later, weight) in enumerate(matches)
        if weight
    )
    is_known = bool(imagery and _is_tagged(taken) and _is_tagged(imagery.bands) and not options.rescales)
    transparency = len(file) - 1 if is_masked else None
    return BandChoice(indexes, transparency, " ".join(notes) or None, scalings, nodata, blends, is_known)


def fill_note(values: Sequence[float]) -> str:
    """Says that values which no tag declares are taken for fill."""
    listed = " or ".join(f"{value:g}" for value in values)
    return f"Pixels of the value {listed} are untagged fill, and count as missing; `nodata=none` keeps them."


def _picked(file: Bands, asked: Sequence[int | str]) -> list[int]:
    """The bands that the user asks for. A name picks its band on every date."""
    layers = list(layers_of(file).values())
    picked: list[int] = []
    for name in asked:
        if isinstance(name, int):
            if name > len(file):
                raise KerasRSError(f"`bands` asks for band {name}, but it has only {len(file)}")
            picked.append(name - 1)
            continue
        found = []
        for layer in layers:
            bands = [file[index] for index in layer]
            (match,) = match_bands(named([name]), bands)
            match = match or match_bands(named([name]), _by_colour(bands))[0]
            found += [layer[match.index]] if match else [at for at in layer if file[at].name == name]
        if not found:
            raise KerasRSError(
                f"`bands` asks for {name!r}, but its bands are {first_few(dict.fromkeys(file.names), 20)}; "
                "name one of those, or give its number"
            )
        picked += found
    if len(picked) > len(asked):
        return [index for layer in layers for index in picked if index in layer]
    return picked


def _by_colour(bands: Sequence[Band]) -> tuple[Band, ...]:
    """The bands as their colour tags name them. Programs often set those by default, so they come last."""
    return named(band.colour or band.name for band in bands)


def _is_transparent(file: Bands, context: BandContext, imagery: Imagery | None) -> bool:
    if file.alpha in ("none", "data"):
        return False
    if imagery is None:
        return not context.alpha_is_data
    was_picked = imagery.source_band_count == len(file) and len(file) in (imagery.source_bands or ())
    is_needed = imagery.band_count == len(file) or was_picked
    if file.alpha == "blank":
        return not (context.alpha_is_data or is_needed)
    return not (context.alpha_is_data and is_needed)


def _complete(matches: Sequence[Match | None]) -> list[Match]:
    """The matches, or none unless every band has one."""
    return [match for match in matches if match is not None] if None not in matches else []


def _in_order(bands: Sequence[Band]) -> list[Match]:
    return [Match(index) for index in range(len(bands))]


def _fit_picked(file: Bands, picked: list[int], imagery: Imagery | None) -> list[Match]:
    """The user's word says which band is which, but not that a date is another."""
    taken = [file[index] for index in picked]
    if imagery is None or not (_is_series(imagery.bands) and _is_series(taken)):
        if imagery and len(picked) != imagery.band_count:
            raise KerasRSError(f"`bands` picks {len(picked)}, but the model takes {imagery.band_count} bands")
        return [Match(index) for index in picked]
    nameless = [Band("", date=band.date, source=band.source) for band in imagery.bands]
    matches = match_bands(nameless, taken, by_order=True)
    if None in matches:
        raise KerasRSError(_misfit(taken, imagery.bands, matches))
    return _among(picked, matches)


def _fit_to_set(data: Sequence[Band], usual: Sequence[Band]) -> list[Match]:
    """Scenes of another count of bands are left as they are, for the set as a whole to refuse."""
    is_other_sensor = bool(sensors_of(data) and sensors_of(usual)) and sensors_of(data) != sensors_of(usual)
    if not is_other_sensor and (len(data) != len(usual) or _labels(data) == _labels(usual)):
        return _in_order(data)
    matches = _complete(match_bands(usual, data, by_order=True))
    are_picked_alike = [band.number for band in data] == [band.number for band in usual]
    if not matches or (data[0].number and not are_picked_alike and not all(band.key for band in data)):
        theirs = f"the others have {_listed(usual)}"
        raise KerasRSError(f"it has the bands {_listed(data)}, and {theirs}; pick common ones with `bands`")
    return matches


def _fit_to_model(file: Bands, data: Sequence[Band], imagery: Imagery) -> list[Match]:
    """By what the bands are; else by the numbers picked in training, by their order, or by colour tags."""
    wanted = imagery.bands
    is_flat = len(layers_of(data)) == 1
    # A stack that was made by hand does not tell its dates or sources.
    is_untold = len(data) == len(wanted) and is_flat != (len(layers_of(wanted)) == 1)
    are_named_alike = all(a.key == b.key or not (a.key and b.key) for a, b in zip(data, wanted, strict=False))
    if (is_untold and are_named_alike) or (_labels(data) == _labels(wanted) and not file.absent):
        return _in_order(data)
    present = [index for index in range(len(data)) if index not in file.absent]
    picked = [number - 1 for number in imagery.source_bands or ()]
    matches = match_bands(wanted, [data[index] for index in present])
    if None in matches and picked and imagery.source_band_count == len(file) and max(picked) < len(data):
        present = picked
    given = [data[index] for index in present]
    attempts: list[tuple[Sequence[Band], Sequence[Band]]] = [(wanted, given)]
    if is_flat and len(data) > len(wanted):
        is_plain_rgb = (len(wanted), len(data)) == (3, 4) and not any(band.key for band in wanted)
        attempts += itertools.product([named(RGB) if is_plain_rgb else wanted], [given, _by_colour(given)])
    tried = [match_bands(*attempt, by_order=True) for attempt in attempts]
    found = _among(present, next(filter(_complete, tried), []))
    if not found:
        raise KerasRSError(_misfit(given, wanted, tried[0]))

    # B4 is red on one sensor, and near-infrared on another.
    pairs = [(data[match.index], band) for match, band in zip(found, wanted, strict=True)]
    by_number = [
        a.name for a, b in pairs if a.key == b.key and bool(a.sensor) != bool(b.sensor) and a.kind != b.kind
    ]
    if by_number and {band.key for band in data} != {band.key for band in wanted}:
        raise KerasRSError(
            f"one side is of {first_few(sensors_of([*data, *wanted]))}, the other sensor is unknown, and "
            f"{first_few(by_number, 13)} differ between sensors; say with `bands` which are {_listed(wanted)}"
        )
    return found


def _among(indexes: Sequence[int], matches: Sequence[Match | None]) -> list[Match]:
    """Matches among the bands of these indexes, as matches in the file."""
    return [Match(indexes[index], indexes[later], weight) for index, later, weight in _complete(matches)]


def _band_notes(indexes: Sequence[int], data: Sequence[Band], wanted: Sequence[Band]) -> list[str]:
    taken = [data[index] for index in indexes]
    notes = []
    if sensors_of(taken) and sensors_of(wanted) and sensors_of(taken) != sensors_of(wanted):
        sensors = f"{first_few(sensors_of(taken))} are matched to those of {first_few(sensors_of(wanted))}"
        notes.append(f"The bands of {sensors} by their common names.")
    if _is_series(wanted) and _is_series(data) and dates_of(data) != dates_of(wanted):
        notes.append(f"Its {len(dates_of(data))} dates are interpolated to the wanted days of the year.")
    elif indexes not in (tuple(range(len(data))), (0, 0, 0)):
        notes.append(f"Taking bands {first_few((at + 1 for at in indexes), 13)} as {_listed(wanted)}.")
    elif any(band.key for band in taken) and not any(band.key for band in wanted):
        notes.append(
            f"{_listed(taken)} are taken in this order for bands without names; `bands` changes that."
        )
    return notes


def _misfit(given: Sequence[Band], wanted: Sequence[Band], matches: Sequence[Match | None]) -> str:
    """Why some bands have no match, and what would settle it."""
    lacking = [band for band, match in zip(wanted, matches, strict=True) if match is None]
    sources = list(dict.fromkeys(band.source for band in wanted if band.source))
    if len(sources) > len({band.source for band in given if band.source}):
        added = " ".join(f"`with_rasters={source}`" for source in sources)
        return f"the model was trained with {added}; add the same for this ground"
    dates = dates_of(given)
    held = f"it has {len(dates)} dates, from {dates[0]} to {dates[-1]}" if dates[1:] else "it has one date"
    if _is_series(given) and not _is_series(wanted):
        return f"{held}, but the model takes one; choose it by a folder or a pattern"
    are_known = all(band.key for band in lacking)
    if _is_series(wanted) and not (are_known and None in match_bands(undated(lacking), undated(given))):
        return f"{held}, {_gaps(dates_of(wanted), dates_of(lacking))}"
    if (len(given), len(wanted)) == (1, 3):
        return "it has 1 band, but the model takes 3; pass `bands=1,1,1` to repeat it"
    kinds = first_few(dict.fromkeys(band.kind or band.name for band in given), 13)
    return (
        f"it has {len(given)} bands ({kinds}), but the model takes {len(wanted)}, and it lacks "
        f"{_listed(lacking)}; say with `bands` which ones to take, or train on those that both have"
    )


def _gaps(dates: Sequence[str], uncovered: Sequence[str]) -> str:
    if len(uncovered) == len(dates):
        return f"and the model takes one season like {dates[0]} to {dates[-1]}; give such dates, and no more"
    runs = [list(run) for is_gap, run in itertools.groupby(dates, uncovered.__contains__) if is_gap]
    gaps = first_few(" to ".join(dict.fromkeys((run[0], run[-1]))) for run in runs)
    return f"which leave a gap at the time of year of the model's {gaps}; add dates there"


def _is_series(bands: Sequence[Band]) -> bool:
    return len(layers_of(bands)) > len({band.source for band in bands})


def _labels(bands: Sequence[Band]) -> list[tuple[str | None, ...]]:
    is_series = _is_series(bands)
    return [(band.name, band.common_name, band.source, band.date if is_series else None) for band in bands]


def _listed(bands: Sequence[Band]) -> str:
    names = (f"{b.kind} ({b.name} of {b.sensor})" if b.sensor and b.common_name else b.name for b in bands)
    return first_few(dict.fromkeys(names), 13)


def _is_tagged(bands: Sequence[Band]) -> bool:
    return not all(band.scaling.is_identity for band in bands)


def _to_set_units(taken: Sequence[Band], file: Bands, usual: Bands) -> tuple[Scaling, ...]:
    if not (_is_tagged(file) or _is_tagged(usual)) or file.each == usual.each:
        return ()
    theirs = [usual[match.index] for match in _complete(match_bands(taken, usual, by_order=True))]
    if not theirs and len(file) == len(usual):
        theirs = [usual[file.index(band)] for band in taken]
    levels = file.level and usual.level and file.level / usual.level
    return _conversion(taken, theirs, levels, Scaling()) if theirs else ()


def _to_model_units(
    taken: Sequence[Band], file: Bands, options: ReadOptions, imagery: Imagery
) -> tuple[Scaling, ...]:
    trained = imagery.bands
    for band, other in zip(taken, trained, strict=True):
        if band.unit and other.unit and band.unit != other.unit and not options.rescales:
            raise KerasRSError(
                f"it holds {band.unit}, and the model was trained on {other.unit}; use a product of that "
                "processing level, or convert the values with `scale` and `offset`"
            )
    if options.rescales and options.scaling != imagery.scaling:  # The user has taken over.
        return ()
    # A model without units that lead to reflectance has learnt a product's stored values.
    highs = [(band.high - imagery.offset) / imagery.scale * band.scale + band.offset for band in trained]
    is_physical = any(band.unit for band in trained) or np.median(highs) < _MOST_REFLECTANCE
    if imagery.units_from == "nothing" or file.dtype is None:
        taken, trained = (tuple(band.scaled(Scaling()) for band in bands) for bands in (taken, trained))
    elif imagery.units_from == "tags" or not is_physical:
        taken = [band.scaled(Scaling()) if band.unit else band for band in taken]
    left_out = Scaling() if options.rescales else imagery.scaling
    scalings: tuple[Scaling, ...] = ()
    # Source by source, since the size of an elevation says nothing about the units of a reflectance.
    for source, pairs in itertools.groupby(zip(taken, trained, strict=True), lambda pair: pair[1].source):
        own, theirs = zip(*pairs, strict=True)
        level = max(max(abs(band.low), abs(band.high)) for band in theirs)
        levels = file.level * abs(options.scale) / level if file.level and level and not source else None
        scalings += _conversion(own, theirs, levels, left_out)
    return scalings


def _conversion(
    bands: Sequence[Band], target: Sequence[Band], levels: float | None, last: Scaling
) -> tuple[Scaling, ...]:
    """Per band, what brings values that are `levels` times the target's to its units.

    The target's files were read with `last`. Tags on both sides settle the matter. A file without tags is
    taken to hold physical values, and to need `last`, unless the size of its values says otherwise.
    """
    by_tags = [band.scaling.into(other.scaling) for band, other in zip(bands, target, strict=True)]
    if not levels or (_is_tagged(bands) and _is_tagged(target)):
        return tuple(scaling.then(last) for scaling in by_tags)
    readings = []
    for doubt, scalings in ((0.0, by_tags), (_DOUBT, [Scaling()] * len(bands))):
        for more, after in ((0.0, last), (_DOUBT, Scaling())):
            reading = tuple(scaling.then(after) for scaling in scalings)
            gain = max(abs(scaling.scale) for scaling in reading)
            readings.append((doubt + more + abs(math.log(levels * gain)), reading))
    return min(readings, key=lambda pair: pair[0])[1]
