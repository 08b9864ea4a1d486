"""Decides which of a file's bands a model or a set of scenes takes, and what brings them to its units."""

import itertools
import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from keras_rs.errors import KerasRSError, first_few
from keras_rs.raster.bands import RGB, Band, Match, Scaling, layers_of, match_bands, named
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.tags import Bands, Origin, sensors_of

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
        votes = [
            file.alpha != "transparency" for file in files if len(file) in counts and file.alpha != "blank"
        ]
        has_rgb = any(len(file) - (file.alpha == "transparency") == 3 for file in files)
        # The least of equally common kinds, so that the order of the files has no part in it.
        kinds = [
            (file.names, tuple(band.scaling for band in file), tuple(sensors_of(file))) for file in files
        ]
        usual = min(statistics.multimode(kinds))
        alike = [file for file, kind in zip(files, kinds, strict=True) if kind == usual]
        alike.sort(key=lambda file: (file.level or 0, file.dates))
        return cls(2 * sum(votes) > len(votes), has_rgb, alike[len(alike) // 2])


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
        is_series = len(layers_of(bands)) > len({band.source for band in bands})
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
    notes: list[str] = []
    if picked:
        matches = _fit_picked(file, picked, imagery)
    elif len(data) == 1 and context.has_rgb and (imagery is None or imagery.band_count == 3):
        matches = [Match(0)] * 3
    elif imagery is None:
        matches = _fit_to_set(data, usual[: len(usual) - _is_transparent(usual, context, None)], notes)
    else:
        matches = _fit_to_model(file, data, imagery, notes)
    taken = [file[match.index] for match in matches]

    if imagery is None:
        scalings = _units_of_set(taken, file, usual, notes)
    else:
        scalings = _units_of_model(taken, file, options, imagery, notes)
    nodata = options.nodata_value
    is_declared = file.origin is not None or any(band.nodata is not None for band in file)
    is_like_training = imagery is not None and file.dtype in (None, imagery.source_dtype) and not is_declared
    if options.nodata is None and imagery and imagery.nodata is not None and is_like_training:
        nodata = imagery.nodata
        notes.append(f"Taking {nodata:g} as nodata, as in training.")
    if fill := [value for value in file.fill if value != nodata]:
        notes.append(fill_note(fill))
    indexes = tuple(match.index for match in matches)
    lacking = [file[index].name for index in sorted(file.lacking.intersection(indexes))]
    if 0 < len(lacking) < len(set(indexes)):
        notes.append(f"In places, there are no values in {first_few(lacking)}; the other bands decide there.")
    blends = tuple(
        (position, later, file[later].scaling.into(file[index].scaling), weight)
        for position, (index, later, weight) in enumerate(matches)
        if weight
    )
    is_known = (
        imagery is not None and _is_tagged(taken) and _is_tagged(imagery.bands) and not options.rescales
    )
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
    if imagery is not None and _is_series(imagery.bands) and _is_series(taken):
        wanted, given = (
            [Band("", date=b.date, source=b.source) for b in own] for own in (imagery.bands, taken)
        )
        matches = match_bands(wanted, given, by_order=True)
        if not _complete(matches):
            raise KerasRSError(_misfit(taken, imagery.bands, matches))
        return [Match(picked[index], picked[later], weight) for index, later, weight in _complete(matches)]
    if imagery is not None and len(picked) != imagery.band_count:
        raise KerasRSError(f"`bands` picks {len(picked)}, but the model takes {imagery.band_count} bands")
    return [Match(index) for index in picked]


def _fit_to_set(data: Sequence[Band], usual: Sequence[Band], notes: list[str]) -> list[Match]:
    """Scenes of another count of bands are left as they are, for the set as a whole to refuse."""
    is_other_sensor = bool(sensors_of(data) and sensors_of(usual)) and sensors_of(data) != sensors_of(usual)
    if not is_other_sensor and (len(data) != len(usual) or _labels(data) == _labels(usual)):
        return _in_order(data)
    matches = _complete(match_bands(usual, data, by_order=True))
    are_picked_alike = [band.number for band in data] == [band.number for band in usual]
    if not matches or (data[0].number and not are_picked_alike and not all(band.key for band in data)):
        raise KerasRSError(
            f"it has the bands {_listed(data)}, and the others have {_listed(usual)}; "
            "pick common ones with `bands`"
        )
    if is_other_sensor:
        notes.append(f"The bands of {first_few(sensors_of(data))} are matched by their common names.")
    elif matches != _in_order(data):
        notes.append(f"The bands are stored in another order, and read as {_listed(usual)}.")
    return matches


def _fit_to_model(file: Bands, data: Sequence[Band], imagery: Imagery, notes: list[str]) -> list[Match]:
    """By what the bands are; else by the numbers picked in training, by their order, or by colour tags."""
    wanted = imagery.bands
    if _labels(data) == _labels(wanted) and not file.absent:
        return _in_order(data)
    is_stacked_by_hand = len(layers_of(data)) == 1 < len(layers_of(wanted))
    if len(data) == len(wanted) and (
        is_stacked_by_hand or len(layers_of(wanted)) == 1 < len(layers_of(data))
    ):
        # One side does not tell its dates or sources.
        wanted, data = ([replace(band, date=None, source=None) for band in own] for own in (wanted, data))
        pairs = list(zip(wanted, data, strict=True))
        if all(one.name == other.name or not (one.key and other.key) for one, other in pairs):
            return _in_order(data)
    present = [index for index in range(len(data)) if index not in file.absent]
    given = [data[index] for index in present]
    matches = _complete(match_bands(wanted, given))
    if (
        not matches
        and imagery.source_band_count == len(file)
        and max(imagery.source_bands or [0]) <= len(data)
    ):
        present = [number - 1 for number in imagery.source_bands or ()]
        given = [data[index] for index in present]
    attempt = match_bands(wanted, given, by_order=True)
    matches = matches or _complete(attempt)
    if not matches and len(data) > len(wanted) and len(layers_of(data)) == 1:
        is_plain_rgb = (len(wanted), len(data)) == (3, 4) and not any(band.key for band in wanted)
        colours = named(RGB) if is_plain_rgb else wanted
        matches = _complete(match_bands(colours, given)) or _complete(match_bands(colours, _by_colour(given)))
    if not matches:
        raise KerasRSError(_misfit(given, wanted, attempt))
    matches = [
        Match(present[index], present[later] if weight else 0, weight) for index, later, weight in matches
    ]
    taken = [data[match.index] for match in matches]
    _check_sensors(taken, data, wanted, notes)
    if _is_series(wanted) and _dates(data) != _dates(wanted):
        notes.append(f"Its {len(_dates(data))} dates are interpolated to the model's days of the year.")
    elif matches != _in_order(data) and not _is_series(wanted):
        numbers = first_few((match.index + 1 for match in matches), 13)
        notes.append(f"Taking bands {numbers} of {len(data)} as the model's {_listed(wanted)}.")
    elif any(band.key for band in taken) and not any(band.key for band in wanted):
        notes.append(f"The model's bands have no names, and it gets {_listed(taken)}; `bands` changes that.")
    return matches


def _check_sensors(
    taken: Sequence[Band], data: Sequence[Band], wanted: Sequence[Band], notes: list[str]
) -> None:
    """Refuses to pick by number where one sensor is unknown: B4 is red on one, and NIR on another."""
    own = first_few(sensors_of(taken))
    trained = first_few(sensors_of(wanted))
    if own and trained and own != trained:
        notes.append(f"The model was trained on {trained}, and this is {own}.")
    pairs = zip(taken, wanted, strict=True)
    by_number = [one.name for one, other in pairs if one.key == other.key and one.kind != other.kind]
    if (
        by_number
        and bool(own) != bool(trained)
        and {band.key for band in data} != {band.key for band in wanted}
    ):
        known = f"it is of {own}" if own else f"the model was trained on {trained}"
        raise KerasRSError(
            f"{known}, the other sensor is unknown, and {first_few(by_number, 13)} mean other bands on "
            f"other sensors; say with `bands` which are the model's {_listed(wanted)}"
        )


def _misfit(given: Sequence[Band], wanted: Sequence[Band], matches: Sequence[Match | None]) -> str:
    """Why some bands have no match, and what would settle it."""
    lacking = [band for band, match in zip(wanted, matches, strict=True) if match is None]
    sources = list(dict.fromkeys(band.source for band in wanted if band.source))
    if len(sources) > len({band.source for band in given if band.source}):
        return f"the model also takes {first_few(sources)}; add the same for this ground by `with_rasters`"
    if _is_series(wanted) or _is_series(given):
        dates = _dates(given)
        held = (
            f"it has {len(dates)} dates, from {dates[0]} to {dates[-1]}" if dates[1:] else "it has one date"
        )
        if not _is_series(wanted):
            return f"{held}, but the model takes one; choose it by a folder or a pattern"
        undated = [[Band(band.name, band.common_name) for band in own] for own in (lacking, given)]
        if not all(band.key for band in lacking) or _complete(match_bands(*undated)):
            return f"{held}, {_gaps(_dates(wanted), _dates(lacking))}"
    count = len(next(iter(layers_of(wanted).values())))
    has = f"it has {len(given)} bands ({first_few(dict.fromkeys(b.kind or b.name for b in given), 13)})"
    if (len(given), len(wanted)) == (1, 3):
        return "it has 1 band, but the model takes 3; pass `bands=1,1,1` to repeat it"
    if len(given) > count and not sensors_of(given):
        return f"{has}, but the model takes {count} ({_listed(wanted)}); pick them with `bands`"
    return (
        f"{has}, but the model takes {len(wanted)}, and it lacks {_listed(lacking)}; "
        "train on the bands that both have, or say with `bands` which ones to take"
    )


def _gaps(dates: Sequence[str], uncovered: Sequence[str]) -> str:
    """Names the runs of a model's dates that a series does not cover."""
    if len(uncovered) == len(dates):
        return f"and the model takes one season like {dates[0]} to {dates[-1]}; give such dates, and no more"
    runs = [list(run) for is_gap, run in itertools.groupby(dates, uncovered.__contains__) if is_gap]
    gaps = first_few(" to ".join(dict.fromkeys((run[0], run[-1]))) for run in runs)
    return f"which leave a gap at the time of year of the model's {gaps}; add dates there"


def _is_series(bands: Sequence[Band]) -> bool:
    return len(layers_of(bands)) > len({band.source for band in bands})


def _dates(bands: Sequence[Band]) -> list[str]:
    return sorted({band.date for band in bands if band.date})


def _labels(bands: Sequence[Band]) -> list[tuple[str | None, ...]]:
    """All that says which band is which."""
    is_series = _is_series(bands)
    return [(band.name, band.common_name, band.source, band.date if is_series else None) for band in bands]


def _listed(bands: Sequence[Band]) -> str:
    names = (
        f"{b.common_name} ({b.name} of {b.sensor})" if b.sensor and b.common_name else b.name for b in bands
    )
    return first_few(dict.fromkeys(names), 13)


def _is_tagged(bands: Sequence[Band]) -> bool:
    return not all(band.scaling.is_identity for band in bands)


def _units_of_set(taken: Sequence[Band], file: Bands, usual: Bands, notes: list[str]) -> tuple[Scaling, ...]:
    """What brings each band to the units of the `usual` scenes."""
    if not (_is_tagged(file) or _is_tagged(usual)) or file.each == usual.each:
        return ()
    theirs = [usual[match.index] for match in _complete(match_bands(taken, usual, by_order=True))]
    if not theirs and len(file) == len(usual):
        theirs = [usual[file.each.index(band)] for band in taken]
    if not theirs:
        return ()
    scalings = _conversion(taken, file.level, theirs, usual.level, Scaling(), Scaling())
    if all(scaling.is_identity for scaling in scalings):
        return ()
    notes.append("The scale and offset tags differ, and the values are brought to the commonest units.")
    return tuple(scalings)


def _units_of_model(
    taken: Sequence[Band], file: Bands, options: ReadOptions, imagery: Imagery, notes: list[str]
) -> tuple[Scaling, ...]:
    """What brings each band to the units of a model's training."""
    for band, theirs in zip(taken, imagery.bands, strict=True):
        if band.unit and theirs.unit and band.unit != theirs.unit and not options.rescales:
            raise KerasRSError(
                f"it holds {band.unit}, and the model was trained on {theirs.unit}; use a product of that "
                "processing level, or convert the values with `scale` and `offset`"
            )
    has_taken_over = options.rescales and options.scaling != imagery.scaling
    if has_taken_over:
        return ()
    trained = imagery.bands
    if imagery.units_from == "nothing" or file.dtype is None:
        taken, trained = (tuple(band.scaled(Scaling()) for band in bands) for bands in (taken, trained))
    elif not _takes_product_units(imagery):
        taken = [band.scaled(Scaling()) if band.unit else band for band in taken]
    scalings = [Scaling()] * imagery.band_count
    # Source by source, since the size of an elevation says nothing about the units of a reflectance.
    for source in {band.source for band in imagery.bands}:
        positions = [at for at, band in enumerate(imagery.bands) if band.source == source]
        own = [taken[at] for at in positions]
        theirs = [trained[at] for at in positions]
        level = max(max(abs(band.low), abs(band.high)) for band in theirs)
        found = _conversion(
            own, None if source else file.level, theirs, level, options.scaling, imagery.scaling
        )
        for at, scaling in zip(positions, found, strict=True):
            scalings[at] = scaling
    if all(scaling.is_identity for scaling in scalings):
        return ()
    how = f"as with {scalings[0].arguments}" if len(set(scalings)) == 1 else "by each band's scale and offset"
    notes.append(f"Bringing the values to the units of the training scenes, {how}.")
    return tuple(scalings)


def _takes_product_units(imagery: Imagery) -> bool:
    """Whether a model's tags lead to what a product's metadata lead to, and not to its stored values."""
    if imagery.units_from != "products":
        return False
    units = [imagery.scaling.inverse().then(band.scaling) for band in imagery.bands]
    highs = [high * scale + offset for high, (scale, offset) in zip(imagery.high, units, strict=True)]
    return any(band.unit for band in imagery.bands) or bool(np.median(highs) < _MOST_REFLECTANCE)


def _conversion(
    bands: Sequence[Band],
    level: float | None,
    target: Sequence[Band],
    target_level: float | None,
    given: Scaling,
    trained: Scaling,
) -> list[Scaling]:
    """Per band, what brings values of the size `level` to the target's, before `given` is applied.

    The target's files were read with `trained`, after which their values had the size `target_level`.
    Tags on both sides settle the matter. A file without tags may hold physical values, or may have lost
    its tags; the first is assumed, and that it needs `trained`, unless the size of its values says otherwise.
    """
    by_tags = [band.scaling.into(other.scaling) for band, other in zip(bands, target, strict=True)]
    left_out = trained if given.is_identity else Scaling()
    if _is_tagged(bands) and _is_tagged(target):
        return [scaling.then(left_out) for scaling in by_tags]
    readings = []
    for doubt, scalings in ((0.0, by_tags), (_DOUBT, [Scaling()] * len(bands))):
        for more, last in ((0.0, left_out), (_DOUBT, Scaling())):
            reading = [scaling.then(last) for scaling in scalings]
            misfit = doubt + more
            if level and target_level:
                gain = max(abs(scaling.scale * given.scale) for scaling in reading)
                misfit += abs(math.log(level * gain / target_level))
            readings.append((misfit, reading))
    return min(readings, key=lambda pair: pair[0])[1]
