"""Decides which of a file's bands are data, and which of those a model gets."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from keras_rs.data.raster.imagery import Imagery
from keras_rs.errors import KerasRSError

RGB = ("red", "green", "blue")
# What a last band tagged as alpha holds. A blank one, all zero, could be either.
Alpha = Literal["none", "transparency", "data", "blank"]


@dataclass(frozen=True)
class ReadOptions:
    """How to read imagery: the bands (counted from 1), and `value * scale + offset`."""

    bands: tuple[int, ...] | None = None
    scale: float = 1.0
    offset: float = 0.0
    skip_unreadable: bool = False

    @classmethod
    def of(
        cls, bands: Sequence[int] | None, scale: float, offset: float, skip_unreadable: bool = False
    ) -> Self:
        """Checks a user's arguments."""
        if bands is not None and not (
            len(bands) and all(isinstance(b, int | np.integer) and b > 0 for b in bands)
        ):
            raise KerasRSError(f"Bands are counted from 1, as in --bands 1,2,3; got {bands!r}.")
        if not (math.isfinite(scale) and math.isfinite(offset)) or scale == 0:
            raise KerasRSError(
                f"Scale and offset must be finite, and the scale not 0; got {scale} and {offset}."
            )
        picked = None if bands is None else tuple(int(band) for band in bands)
        return cls(picked, float(scale), float(offset), skip_unreadable)

    @property
    def rescales(self) -> bool:
        """Whether values change as they are read."""
        return self.scale != 1 or self.offset != 0


@dataclass(frozen=True)
class Bands:
    """A file's bands: their names, their colour tags and what an alpha band holds."""

    names: tuple[str, ...]
    colours: tuple[str, ...]
    alpha: Alpha = "none"

    @classmethod
    def tagged(
        cls, descriptions: Sequence[str | None], colours: Sequence[str], alpha: Alpha = "none"
    ) -> Self:
        """Names each band by its description, else its colour, else its number."""
        names = tuple(
            description or (colour if colour in RGB else f"band {number}")
            for number, (description, colour) in enumerate(zip(descriptions, colours, strict=True), 1)
        )
        return cls(names, tuple(colours), alpha)

    @classmethod
    def rgb(cls) -> Self:
        """Plain red, green and blue."""
        return cls(RGB, RGB)


@dataclass(frozen=True)
class BandChoice:
    """The bands to take (counted from 0), the one that masks them, and what to tell the user."""

    indexes: tuple[int, ...]
    transparency: int | None = None
    note: str | None = None


@dataclass(frozen=True)
class BandContext:
    """What the rest of a set says, where one file is ambiguous."""

    alpha_is_data: bool = False
    has_rgb: bool = False

    @classmethod
    def of(cls, files: Iterable[Bands]) -> Self:
        """Takes the vote of a set's files."""
        files = list(files)
        counts = {len(file.names) for file in files if file.alpha != "none"}
        votes = [
            file.alpha != "transparency"
            for file in files
            if len(file.names) in counts and file.alpha != "blank"
        ]
        has_rgb = any(len(file.names) - (file.alpha == "transparency") == 3 for file in files)
        return cls(2 * sum(votes) > len(votes), has_rgb)


def judge_alpha(values: np.ndarray) -> Alpha:
    """Tells transparency, which is mostly opaque where it is not clear, from a band of data."""
    shown = values[values > 0]
    if not shown.size:
        return "blank"
    top = shown.max()
    is_opaque = top in (1, 255, 32767, 65535) and 2 * np.count_nonzero(shown == top) > shown.size
    return "transparency" if is_opaque else "data"


def choose_bands(
    file: Bands, context: BandContext, options: ReadOptions, imagery: Imagery | None = None
) -> BandChoice:
    """Chooses a file's bands, for a model if one is given. Raises if they cannot be made to fit."""
    count = len(file.names)
    transparency = count - 1 if _is_transparent(file, context, options, imagery) else None
    if options.bands is not None:
        if max(options.bands) > count:
            raise KerasRSError(f"--bands asks for band {max(options.bands)}, but it has only {count}")
        if imagery is not None and len(options.bands) != imagery.band_count:
            raise KerasRSError(
                f"--bands picks {len(options.bands)}, but the model takes {imagery.band_count} bands"
            )
        return BandChoice(tuple(band - 1 for band in options.bands), transparency)

    data = tuple(range(count if transparency is None else count - 1))
    if len(data) == 1 and context.has_rgb and (imagery is None or imagery.band_count == 3):
        return BandChoice((0, 0, 0), transparency)
    if imagery is None:
        return BandChoice(data, transparency)
    indexes, note = _fit_to_model(file, data, imagery)
    return BandChoice(indexes, transparency, note)


def _is_transparent(file: Bands, context: BandContext, options: ReadOptions, imagery: Imagery | None) -> bool:
    count = len(file.names)
    if file.alpha in ("none", "data") or (options.bands is not None and count in options.bands):
        return False
    if imagery is None:
        return not context.alpha_is_data
    is_needed = imagery.band_count == count or (
        imagery.source_band_count == count and count in (imagery.source_bands or ())
    )
    if file.alpha == "blank":
        return not (context.alpha_is_data or is_needed)
    return not (context.alpha_is_data and is_needed)


def _fit_to_model(file: Bands, data: tuple[int, ...], imagery: Imagery) -> tuple[tuple[int, ...], str | None]:
    names = [file.names[index].casefold() for index in data]
    wanted = [name.casefold() for name in imagery.band_names]
    picked = tuple(band - 1 for band in imagery.source_bands or ())
    if picked and imagery.source_band_count == len(file.names) and max(picked) < len(data):
        return picked, None if picked == data else f"Taking bands {_numbers(picked)}, as in training."
    if len(data) == imagery.band_count:
        if names != wanted and sorted(names) == sorted(wanted):
            return data, (
                f"The bands are stored as {', '.join(names)}, but the model was trained on "
                f"{', '.join(wanted)}. "
                f"They are read as stored; --bands {_numbers(map(names.index, wanted))} reorders them."
            )
        return data, None
    if len(data) < imagery.band_count:
        besides = " besides transparency" if len(data) < len(file.names) else ""
        remedy = (
            "pass --bands 1,1,1 to repeat it"
            if (len(data), imagery.band_count) == (1, 3)
            else ("use a model trained on these bands, or name them with --bands")
        )
        raise KerasRSError(
            f"it has {len(data)} band(s){besides}, but the model takes {imagery.band_count}; {remedy}"
        )

    is_unnamed = any(name.startswith("band ") for name in wanted)
    if is_unnamed and imagery.band_count == 3 and len(data) == 4:
        wanted, is_unnamed = list(RGB), False
    for labels in (names, list(file.colours)):
        if not is_unnamed and all(labels.count(name) == 1 for name in wanted):
            found = tuple(labels.index(name) for name in wanted)
            return (
                found,
                f"Taking bands {_numbers(found)} ({', '.join(wanted)}) of {len(data)} for the model.",
            )
    raise KerasRSError(
        f"it has {len(data)} bands, but the model takes {len(wanted)} ({', '.join(imagery.band_names)}); "
        "pick them with --bands"
    )


def _numbers(indexes: Iterable[int]) -> str:
    return ",".join(str(index + 1) for index in indexes)
