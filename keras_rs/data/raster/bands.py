"""Decides which of a file's bands are data, and how they become what a model was trained on."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.raster.names import (
    RGB,
    contradict,
    find_band,
    find_bands,
    is_named,
    matched_order,
    numbered,
)
from keras_rs.data.raster.options import ReadOptions
from keras_rs.data.raster.tags import BandContext, Bands, Scaling, Units, conversion
from keras_rs.errors import KerasRSError, first_few

Indexes = tuple[int, ...]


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

    if imagery is None:
        scalings, unit_note = _units_of_set(file, indexes, context.usual or file)
    else:
        scalings, unit_note = _units_of_model(file, indexes, options, imagery)
    nodata, nodata_note = _nodata(file, options, imagery)
    note = " ".join(filter(None, (band_note, unit_note, nodata_note, _lacking_note(file, indexes))))
    return BandChoice(indexes, transparency, note or None, scalings, nodata)


def _picked(file: Bands, options: ReadOptions, imagery: Imagery | None) -> Indexes:
    """The bands that the user asks for, if any."""
    picked = []
    for band in options.bands or ():
        index = band - 1 if isinstance(band, int) else find_band(band, file.names)
        if index is None and isinstance(band, str):
            index = find_band(band, file.colours)
        if index is None:
            raise KerasRSError(
                f"--bands asks for {band!r}, but its bands are {first_few(file.names, 20)}; "
                "name one of those, or give its number"
            )
        if index >= len(file.names):
            raise KerasRSError(f"--bands asks for band {band}, but it has only {len(file.names)}")
        picked.append(index)
    if picked and imagery is not None and len(picked) != imagery.band_count:
        raise KerasRSError(f"--bands picks {len(picked)}, but the model takes {imagery.band_count} bands")
    return tuple(picked)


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
    if file.names == usual.names:
        return data, None
    wanted = usual.names[: len(data)]
    order = matched_order(wanted, file.names[: len(data)]) if len(wanted) == len(data) else None
    if order is None or order == data:
        return data, None
    return order, f"Some scenes store their bands in another order. All are read as {', '.join(wanted)}."


def _fit_to_model(file: Bands, data: Indexes, imagery: Imagery) -> tuple[Indexes, str | None]:
    names, wanted = file.names[: len(data)], imagery.band_names
    if names == wanted:
        return data, None
    if len(names) == len(wanted) and (order := matched_order(wanted, names)):
        return order, None if order == data else _taking(order, wanted, data)
    if all(map(is_named, wanted)) and (found := find_bands(wanted, names)):
        return found, _taking(found, wanted, data)

    picked = tuple(band - 1 for band in imagery.source_bands or ())
    if picked and imagery.source_band_count == len(file.names) and max(picked) < len(data):
        note = None if picked == data else f"Taking bands {_numbers(picked)}, as in training."
    elif len(names) == len(wanted):
        picked, note = data, None
    elif len(names) > len(wanted):
        return _pick_among_more(file, data, imagery)
    else:
        raise KerasRSError(_too_few(file, data, imagery))
    if contradict(wanted, taken := [names[index] for index in picked]):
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


def _units_of_set(file: Bands, indexes: Indexes, usual: Bands) -> tuple[tuple[Scaling, ...], str | None]:
    if file.scalings == usual.scalings and file.names == usual.names:
        return (), None
    theirs = find_bands([file.names[index] for index in indexes], usual.names) or indexes
    if max(theirs) >= len(usual.names):
        return (), None
    scalings = conversion(file.units(indexes), usual.units(theirs), Scaling(), Scaling())
    note = "The scenes differ in their scale and offset tags. All are brought to the commonest units."
    return scalings, note if scalings else None


def _units_of_model(
    file: Bands, indexes: Indexes, options: ReadOptions, imagery: Imagery
) -> tuple[tuple[Scaling, ...], str | None]:
    own, trained = file.units(indexes), Scaling(imagery.scale, imagery.offset)
    tags = list(map(Scaling, imagery.band_scales or (), imagery.band_offsets or ()))
    if tags and file.scalings:
        level = max(map(abs, imagery.low + imagery.high))
        if scalings := conversion(own, Units(tags, level), options.scaling, trained):
            how = (
                f"as with {scalings[0].flags}"
                if len(set(scalings)) == 1
                else "by each band's scale and offset"
            )
            return scalings, f"Bringing the values to the units of the training scenes, {how}."
    if options.rescales or not imagery.is_measured:
        return (), None
    if not trained.is_identity:
        return (), f"The model was trained with {trained.flags}; this has neither."
    if own.is_tagged and not (tags and Units(tags, None).is_tagged):
        return (), (
            f"The scale and offset tags ({own.tags[0].scale:g}, {own.tags[0].offset:g}) are not applied: "
            "the model seems to be trained on stored values. --scale and --offset apply them."
        )
    return (), None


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
