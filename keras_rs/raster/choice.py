"""Decides which of a file's bands are data, and which of them a model or a set of scenes takes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from keras_rs.errors import KerasRSError, first_few
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.names import (
    RGB,
    Identity,
    common_name,
    contradict,
    find_band,
    find_bands,
    find_common,
    find_one,
    find_same,
    identify,
    is_named,
    is_series,
    layers_of,
    matched_order,
    meanings,
    name_key,
    numbered,
)
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.tags import BandContext, Bands, Scaling
from keras_rs.raster.units import level_note, units_of_model, units_of_set

Indexes = tuple[int, ...]
Layers = Iterable[tuple[str | None, str | None]]


@dataclass(frozen=True)
class BandChoice:
    """How one file is read.

    Attributes:
        indexes: The bands to take, counted from 0.
        transparency: The band that masks them.
        note: What to tell the user.
        scalings: Per band taken, what brings it to the right units, before the user's own scale and offset.
        nodata: A stored value that is missing, though no tag says so.
    """

    indexes: Indexes
    transparency: int | None = None
    note: str | None = None
    scalings: tuple[Scaling, ...] = ()
    nodata: float | None = None


def choose_bands(
    file: Bands, context: BandContext, options: ReadOptions, imagery: Imagery | None = None
) -> BandChoice:
    """Chooses a file's bands, for a model if one is given. Raises if they cannot be made to fit."""
    count, picked = len(file.names), _picked(file, options, imagery)
    transparency = count - 1 if count - 1 not in picked and _is_transparent(file, context, imagery) else None
    data = tuple(range(count if transparency is None else count - 1))
    if picked:
        indexes, band_note = picked, None
    elif len(data) == 1 and context.has_rgb and (imagery is None or imagery.band_count == 3):
        indexes, band_note = (0, 0, 0), None
    elif imagery is None:
        indexes, band_note = _fit_to_set(file, data, context.usual or file)
    else:
        indexes, band_note = _fit_to_model(file, data, imagery)
        band_note = _sentences(_sensor_note(file, indexes, imagery), band_note)

    if imagery is None:
        scalings, unit_note = units_of_set(file, indexes, context.usual or file)
    else:
        scalings, unit_note = units_of_model(file, indexes, options, imagery)
        unit_note = _sentences(unit_note, level_note(file, indexes, imagery))
    nodata, nodata_note = _nodata(file, options, imagery)
    note = _sentences(band_note, unit_note, nodata_note, _lacking_note(file, indexes))
    return BandChoice(indexes, transparency, note, scalings, nodata)


def _sentences(*notes: str | None) -> str | None:
    return " ".join(filter(None, notes)) or None


def _picked(file: Bands, options: ReadOptions, imagery: Imagery | None) -> Indexes:
    """The bands that the user asks for, if any. A name picks its band on every date."""
    layers = list(layers_of(file).values())
    picked: list[int] = []
    is_repeated = False
    for band in options.bands or ():
        found = (
            [band - 1] if isinstance(band, int) else [i for own in layers for i in _called(band, file, own)]
        )
        if not found:
            raise KerasRSError(
                f"--bands asks for {band!r}, but its bands are {first_few(dict.fromkeys(file.names), 20)}; "
                "name one of those, or give its number"
            )
        if found[0] >= len(file.names):
            raise KerasRSError(f"--bands asks for band {band}, but it has only {len(file.names)}")
        picked += found
        is_repeated |= len(found) > 1
    if is_repeated:
        picked = [index for layer in layers for index in picked if index in layer]
    if picked and imagery is not None and len(picked) != imagery.band_count:
        raise KerasRSError(f"--bands picks {len(picked)}, but the model takes {imagery.band_count} bands")
    return tuple(picked)


def _called(name: str, file: Bands, among: Sequence[int]) -> list[int]:
    """The one of some bands that has this name, common name or colour tag, if any has."""
    if found := find_common(common_name(name), file.identities, among):
        among = found
    for labels in (file.names, file.colours):
        if (index := find_band(name, [labels[index] for index in among])) is not None:
            return [among[index]]
    return found[:1]


def _is_transparent(file: Bands, context: BandContext, imagery: Imagery | None) -> bool:
    count = len(file.names)
    if file.alpha in ("none", "data"):
        return False
    if imagery is None:
        return not context.alpha_is_data
    is_needed = imagery.band_count == count or (
        imagery.source_band_count == count and count in (imagery.source_bands or ())
    )
    if file.alpha == "blank":
        return not (context.alpha_is_data or is_needed)
    return not (context.alpha_is_data and is_needed)


def _fit_to_set(file: Bands, data: Indexes, usual: Bands) -> tuple[Indexes, str | None]:
    if file.sensors and usual.sensors and file.sensors != usual.sensors:
        sensors = f"Some scenes are of {first_few(file.sensors)}, and others of {first_few(usual.sensors)}."
        if found := find_same(usual, file):
            return found, f"{sensors} Their bands are matched by their common names."
        return (
            data,
            f"{sensors} Their bands differ; pick common ones by name, as with --bands red,green,blue.",
        )
    if file.names == usual.names:
        return data, None
    wanted = usual.names[: len(data)]
    order = matched_order(wanted, file.names[: len(data)]) if len(wanted) == len(data) else None
    if order is None or order == data:
        return data, None
    return order, f"Some scenes store their bands in another order. All are read as {', '.join(wanted)}."


def _fit_to_model(file: Bands, data: Indexes, imagery: Imagery) -> tuple[Indexes, str | None]:
    """By what the bands are, where that is known on both sides; else by their names, or their order."""
    if len(layers_of(imagery)) > 1 or (is_series(file) and len(data) != imagery.band_count):
        layered = _fit_layers(file, data, imagery)
        return layered, _dates_note(file, layered, imagery)
    same = find_same(imagery, file)
    if same and max(same) >= len(data):
        same = None
    if same and imagery.band_common_names:
        return same, None if same == data else _taking(same, imagery.band_names, data)
    if any(imagery.band_sensors or ()) and file.sensors and not is_series(file):
        raise _lacking_error(file, data, imagery, range(imagery.band_count))

    names = file.names[: len(data)]
    wanted = imagery.band_names
    if names == wanted:
        return data, None
    if len(names) == len(wanted) and (order := matched_order(wanted, names)):
        return order, None if order == data else _taking(order, wanted, data)
    if all(map(is_named, wanted)) and (found := find_bands(wanted, names)):
        return found, _taking(found, wanted, data)
    if same and imagery.source_band_count != len(file.names):
        return same, None if same == data else _taking(same, wanted, data)

    picked = tuple(band - 1 for band in imagery.source_bands or ())
    if picked and imagery.source_band_count == len(file.names) and max(picked) < len(data):
        note = None if picked == data else f"Taking bands {_numbers(picked)}, as in training."
    elif len(names) == len(wanted):
        picked, note = data, None
    elif len(names) > len(wanted):
        return _pick_among_more(file, data, imagery)
    else:
        raise KerasRSError(_too_few(file, data, imagery))
    taken = [names[index] for index in picked]
    if not any(map(is_named, taken)) and imagery.band_common_names:  # Their wavelengths may differ.
        wanted = tuple(meanings(imagery))
        taken = [meanings(file)[index] for index in picked]
    if contradict(wanted, taken):
        note = (
            f"The model was trained on the bands {', '.join(wanted)}, and gets {', '.join(taken)}. "
            "If those are other bands, pick the right ones with --bands."
        )
    elif file.is_stacked and any(map(is_named, taken)) and not any(map(is_named, wanted)):
        note = (
            f"The model's bands have no names, and it gets {', '.join(taken)}. "
            "If training had another order, give it with --bands."
        )
    return picked, note


def _fit_layers(file: Bands, data: Indexes, imagery: Imagery) -> Indexes:
    """Matches sources and dates, by their names or else in their order, and then the bands within each."""
    if file.names == imagery.band_names and meanings(file) == meanings(imagery):
        return data
    wanted = layers_of(imagery)
    given = layers_of(file)
    sources = [source for source, _ in wanted]
    if wanted.keys() <= given.keys():
        given = {key: given[key] for key in wanted}
    elif {source for source, _ in given} == set(sources):
        given = {key: given[key] for key in sorted(given, key=lambda key: sources.index(key[0]))}
    if len(given) != len(wanted) or [not s for s, _ in given] != [not s for s, _ in wanted]:
        names = file.names[: len(data)]
        is_stacked_by_hand = names == imagery.band_names or not any(map(is_named, names))
        if len(given) == 1 and len(data) == imagery.band_count and is_stacked_by_hand:
            return data
        raise _layers_error(given, wanted)
    indexes = [0] * imagery.band_count
    for bands, among in zip(wanted.values(), given.values(), strict=True):
        found = [index for band in bands if (index := find_one(imagery, band, file, among)) is not None]
        if len(found) < len(bands):
            is_known = imagery.identities[bands[0]].common_name and file.identities[among[0]].common_name
            if len(among) != len(bands) or is_known:
                raise _lacking_error(file, among, imagery, bands)
            found = among
        for band, index in zip(bands, found, strict=True):
            indexes[band] = index
    return tuple(indexes)


def _layers_error(given: Layers, wanted: Layers) -> KerasRSError:
    own, trained = (sum(not source for source, _ in layers) for layers in (given, wanted))
    if own != trained:
        return KerasRSError(
            f"it has {own} date(s), but the model takes {trained}; choose as many by a folder or a pattern"
        )
    sources = dict.fromkeys(source for source, _ in wanted if source)
    flags = " ".join(f"--with {source}" for source in sources)
    if not flags:
        return KerasRSError("the model was trained without added rasters; leave out --with")
    return KerasRSError(f"the model was trained with {flags}; add the same for this ground, and no more")


def _lacking_error(file: Bands, among: Sequence[int], imagery: Imagery, bands: Iterable[int]) -> KerasRSError:
    lacking = [band for band in bands if find_one(imagery, band, file, among) is None]
    names = first_few(_described(imagery.band_names[band], imagery.identities[band]) for band in lacking)
    sensor = f"is of {first_few(file.sensors)}, and " if file.sensors else ""
    return KerasRSError(
        f"it {sensor}lacks what the model takes: {names}; train on the bands that both have, "
        "which --bands picks by their common names"
    )


def _described(name: str, identity: Identity) -> str:
    if identity.sensor:
        return f"{identity.common_name or 'a band'} ({name} of {identity.sensor})"
    return name


def _dates_note(file: Bands, indexes: Indexes, imagery: Imagery) -> str | None:
    own = sorted({date for index in indexes if (date := file.identities[index].date)})
    trained = sorted(set(filter(None, imagery.band_dates or ())))
    if len(trained) < 2 or not own or own == trained:
        return None
    return (
        f"Taking the dates {first_few(own, 3)} for those of training, {first_few(trained, 3)}. "
        "They should fall in the same seasons."
    )


def _sensor_note(file: Bands, indexes: Indexes, imagery: Imagery) -> str | None:
    """Names both sensors if they differ. If one is unknown, says that a number may mean another band."""
    taken = [file.identities[index] for index in indexes]
    own = first_few(dict.fromkeys(identity.sensor for identity in taken if identity.sensor))
    trained = first_few(dict.fromkeys(filter(None, imagery.band_sensors or ())))
    if own and trained:
        return None if own == trained else f"The model was trained on {trained}, and this is {own}."
    by_number = [
        (theirs, identity)
        for name, index, theirs, identity in zip(
            imagery.band_names, indexes, identify(imagery.band_names, imagery.identities), taken, strict=True
        )
        if name_key(name) == name_key(file.names[index]) and is_named(name) and not common_name(name)
        if theirs.common_name != identity.common_name and (theirs.sensor or identity.sensor)
    ]
    if not (by_number and (own or trained)):
        return None
    if own:
        known = f"The model does not record its sensor. On {own}"
        names = [identity.common_name for _, identity in by_number]
    else:
        known = f"This does not name its sensor. On the model's {trained}"
        names = [theirs.common_name for theirs, _ in by_number]
    return (
        f"{known}, the bands of these numbers are {first_few(names, 13)}. "
        "If the other sensor numbers them otherwise, pick the right ones with --bands."
    )


def _pick_among_more(file: Bands, data: Indexes, imagery: Imagery) -> tuple[Indexes, str]:
    wanted = imagery.band_names
    is_unnamed = wanted == tuple(map(numbered, range(len(wanted))))
    if is_unnamed and (len(wanted), len(data)) == (3, 4):
        wanted, is_unnamed = RGB, False
    # A number tells a band only in files like those that it was picked from.
    is_told = all(map(is_named, wanted)) or imagery.source_band_count is None or wanted == RGB
    for labels in (file.names, file.colours) if is_told and not is_unnamed else ():
        if found := find_bands(wanted, labels[: len(data)]):
            return found, _taking(found, wanted, data)
    raise KerasRSError(
        f"it has {len(data)} bands, but the model takes {len(wanted)} ({', '.join(imagery.band_names)}); "
        "pick them with --bands"
    )


def _too_few(file: Bands, data: Indexes, imagery: Imagery) -> str:
    besides = " besides transparency" if len(data) < len(file.names) else ""
    remedy = "use a model trained on these bands, or name them with --bands"
    if (len(data), imagery.band_count) == (1, 3):
        remedy = "pass --bands 1,1,1 to repeat it"
    return f"it has {len(data)} band(s){besides}, but the model takes {imagery.band_count}; {remedy}"


def _nodata(file: Bands, options: ReadOptions, imagery: Imagery | None) -> tuple[float | None, str | None]:
    """The user's value, else the one given in training, for a file of that kind that declares none."""
    if options.nodata is not None:
        nodata, note = options.nodata if math.isfinite(options.nodata) else None, None
    elif imagery is not None and imagery.nodata is not None and _takes_nodata(file, imagery):
        nodata, note = imagery.nodata, f"Taking {imagery.nodata:g} as nodata, as in training."
    else:
        nodata, note = None, None
    is_named_data = options.nodata is not None and nodata is None
    if file.collar is not None and file.collar != nodata and not is_named_data:
        shade = {0: "black ", 255: "white ", 65535: "white "}.get(int(file.collar), "")
        note = (
            f"The imagery has a {shade}collar of the value {file.collar:g} that no tag declares, so it is "
            f"taken for ground. If it is fill, pass --nodata {file.collar:g}."
        )
    return nodata, note


def _takes_nodata(file: Bands, imagery: Imagery) -> bool:
    is_declared = file.origin is not None or any(value is not None for value in file.nodata)
    return file.dtype == imagery.source_dtype and not is_declared


def _lacking_note(file: Bands, indexes: Indexes) -> str | None:
    lacking = [file.names[index] for index in sorted(file.lacking.intersection(indexes))]
    if not 0 < len(lacking) < len(set(indexes)):
        return None
    return (
        f"In places, there are no values in {first_few(lacking)}, and the class rests on the other bands. "
        "A model trained without, by --bands, may do better there."
    )


def _taking(indexes: Indexes, wanted: Sequence[str], data: Indexes) -> str:
    return f"Taking bands {_numbers(indexes)} ({', '.join(wanted)}) of {len(data)} for the model."


def _numbers(indexes: Iterable[int]) -> str:
    return ",".join(str(index + 1) for index in indexes)
