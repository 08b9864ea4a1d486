"""What a band is, and how one list of bands is found in another."""

import functools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from keras_rs.raster.band_files import without_date
from keras_rs.raster.grouping import grouped
from keras_rs.raster.providers import COMMON_NAMES, SENSORS, STAND_INS

RGB = ("red", "green", "blue")
_SYNONYMS = {"r": "red", "g": "green", "b": "blue", "nearinfrared": "nir", "nearir": "nir"}
_NUMBERED = re.compile(r"(?:band|layer)0*(\d+)")
_SENSOR_BAND = re.compile(r"(?:sr|st|surrefl)?b0*(\d+a?)")
# A series covers a day if one of its dates lies within the model's own step of it, kept between these days.
_LEAST_REACH = 20
_MOST_REACH = 45
_YEAR = 365.25


class Scaling(NamedTuple):
    """`value * scale + offset`. As a band's tags, it leads from stored to physical values."""

    scale: float = 1.0
    offset: float = 0.0

    def then(self, other: "Scaling") -> "Scaling":
        """This scaling followed by `other`."""
        return Scaling(self.scale * other.scale, self.offset * other.scale + other.offset)

    def inverse(self) -> "Scaling":
        """The scaling that undoes this one."""
        return Scaling(1 / self.scale, -self.offset / self.scale)

    def into(self, other: "Scaling") -> "Scaling":
        """From values that have these tags to values that have the other ones."""
        return Scaling(self.scale / other.scale, (self.offset - other.offset) / other.scale)

    @property
    def is_identity(self) -> bool:
        """Whether it changes nothing beyond the rounding of a tag."""
        return math.isclose(self.scale, 1, rel_tol=1e-6) and abs(self.offset) < 1e-9

    @property
    def arguments(self) -> str:
        """As a message names it."""
        terms = [f"`scale={self.scale:g}`"] if not math.isclose(self.scale, 1, rel_tol=1e-6) else []
        terms += [f"`offset={self.offset:g}`"] if abs(self.offset) >= 1e-9 else []
        return " and ".join(terms)


@dataclass(frozen=True)
class Band:
    """One band of a file or of a model, as far as it is known. Part of the saved format.

    Attributes:
        name: Its description, else its colour, else "band 3".
        common_name: As in STAC, such as "red" or "swir16".
        sensor: Such as "Landsat 8".
        unit: What its scale and offset lead to, where a product says so.
        date: A day, a month or a year, as in ISO 8601.
        source: The name of the raster that added it, for any but the first.
        scale, offset: The tags that lead from stored to physical values.
        number: If it was picked from a raster's bands, which one it was, counted from 1.
        colour, nodata: A file's tags.
        mean, std, low, high: Of a model's training scenes. The last two are percentiles, 0.5 and 99.5.
    """

    name: str
    common_name: str | None = None
    sensor: str | None = None
    unit: str | None = None
    date: str | None = None
    source: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    number: int | None = None
    colour: str | None = None
    nodata: float | None = None
    mean: float = 0.0
    std: float = 0.0
    low: float = 0.0
    high: float = 0.0

    @property
    def scaling(self) -> Scaling:
        """The scale and the offset."""
        return Scaling(self.scale, self.offset)

    @property
    def key(self) -> str:
        """Its name on any date and in any spelling, or nothing if that is only its position in a file."""
        return _name_key(without_date(self.name) if self.date else self.name)

    @property
    def kind(self) -> str:
        """What it shares with the same band of another sensor."""
        return self.common_name or self.key

    def scaled(self, scaling: Scaling) -> "Band":
        """This band with other tags."""
        return replace(self, scale=scaling.scale, offset=scaling.offset)


class Match(NamedTuple):
    """Where a wanted band is: at `index`, or `weight` of the way in time from there to the band `later`."""

    index: int  # type: ignore[assignment]
    later: int = 0
    weight: float = 0.0


def numbered(index: int) -> str:
    """The name of a band that has none."""
    return f"band {index + 1}"


@functools.lru_cache(maxsize=4096)
def _name_key(name: str) -> str:
    """`B04`, `b4`, `SR_B4` and `B4 (665 nm)` are one band."""
    key = re.sub(r"(?<=.)\(.*\)$", "", re.sub(r"[\s_-]", "", name.casefold()))
    if match := _SENSOR_BAND.fullmatch(key):
        return f"b{match[1]}"
    return "" if _NUMBERED.fullmatch(key) else _SYNONYMS.get(key, key)


def named(names: Iterable[str], scale: float = 1.0) -> tuple[Band, ...]:
    """Bands of which only the names are known, and perhaps their scale."""
    return identified([Band(name, scale=scale) for name in names])


def identified(bands: Sequence[Band]) -> tuple[Band, ...]:
    """Adds what the names tell: each by itself, and all together of their sensor."""
    text = " ".join(dict.fromkeys(without_date(band.name).strip("_ ") for band in bands))
    told = (one for one in SENSORS if one.band_names and re.search(one.band_names, text, re.IGNORECASE))
    sensor = next((one for one in told if all(band.sensor in (None, one.name) for band in bands)), None)

    def completed(band: Band) -> Band:
        if sensor and band.key in sensor.bands:
            return replace(band, sensor=sensor.name, common_name=sensor.bands[band.key])
        if not (band.common_name or band.sensor) and band.key in COMMON_NAMES:
            return replace(band, common_name=COMMON_NAMES[band.key])
        return band

    return tuple(map(completed, bands))


def layers_of(bands: Sequence[Band]) -> dict[tuple[str | None, str | None], list[int]]:
    """The indexes of the bands of each source and date: source by source, and then date by date."""
    layers = grouped(range(len(bands)), lambda index: (bands[index].source, bands[index].date))
    sources = [source for source, _ in layers]
    return dict(sorted(layers.items(), key=lambda item: (sources.index(item[0][0]), item[0][1] or "")))


def dates_of(bands: Iterable[Band]) -> list[str]:
    """The dates that are known, in order."""
    return sorted({band.date for band in bands if band.date})


def sensors_of(bands: Iterable[Band]) -> list[str]:
    """The sensors that are known."""
    return list(dict.fromkeys(band.sensor for band in bands if band.sensor))


def undated(bands: Iterable[Band]) -> list[Band]:
    """The bands by their names alone, to be found on any date and in any source."""
    return [Band(band.name, band.common_name) for band in bands]


def match_bands(wanted: Sequence[Band], given: Sequence[Band], by_order: bool = False) -> list[Match | None]:
    """Finds each wanted band among the given ones.

    A band is found by its common name, else by its own. Added sources are paired by their names, else in
    their order. A wanted series is laid over the given one by the day of the year, and interpolated.

    Args:
        wanted: The bands of a model, of the other scenes, or of a user's request.
        given: The bands of a file.
        by_order: Whether as many bands may be taken in their order, where no name says otherwise.

    Returns:
        For each wanted band its `Match`, or None if it is lacking or no given date is near its own.
    """
    matches: list[Match | None] = [None] * len(wanted)
    wanted_layers = layers_of(wanted)
    given_layers = layers_of(given)
    wanted_sources = list(dict.fromkeys(source for source, _ in wanted_layers))
    given_sources = list(dict.fromkeys(source for source, _ in given_layers))
    if set(wanted_sources) <= set(given_sources):
        given_sources = wanted_sources
    for source, counterpart in zip(wanted_sources, given_sources, strict=False):
        targets = {date: layer for (own, date), layer in wanted_layers.items() if own == source}
        offers = {date: layer for (own, date), layer in given_layers.items() if own == counterpart}
        distances, reach = _days_apart(list(targets), list(offers))
        offered = [(layer, _labels(given, layer)) for layer in offers.values()]
        for target, days in zip(targets.values(), distances, strict=True):
            labels = _labels(wanted, target)
            found = [_paired(labels, theirs, by_order) for _, theirs in offered]
            for position, index in enumerate(target):
                dated = {
                    float(day): layer[at]
                    for day, (layer, _), pairs in zip(days, offered, found, strict=True)
                    if (at := pairs[position]) is not None and np.isfinite(day)
                }
                matches[index] = _nearest_in_time(dated, reach)
    return matches


class _Label(NamedTuple):
    name: str
    key: str
    common_name: str | None


def _labels(bands: Sequence[Band], layer: Sequence[int]) -> tuple[_Label, ...]:
    """What pairs the bands of one date. It is the same on the other dates, so the pairs can be cached."""
    chosen = [bands[index] for index in layer]
    return tuple(_Label(band.name if band.key else "", band.key, band.common_name) for band in chosen)


@functools.lru_cache(maxsize=256)
def _paired(wanted: tuple[_Label, ...], given: tuple[_Label, ...], by_order: bool) -> list[int | None]:
    """The position of each wanted band among the given ones of one date."""
    found = [_by_name(label, given, wanted[:at].count(label)) for at, label in enumerate(wanted)]
    if not by_order or len(wanted) != len(given):
        return found
    lacking = [position for position, at in enumerate(found) if at is None]
    spare = [at for at in range(len(given)) if at not in found]
    # Beside red, green and blue, near-infrared often has a name on one side only.
    if lacking == spare or len(lacking) == len(spare) == 1:
        for position, at in zip(lacking, spare, strict=True):
            if not (_is_telling(wanted, position) and _is_telling(given, at)):
                found[position] = at
    return found


def _by_name(label: _Label, given: Sequence[_Label], repeats: int) -> int | None:
    same: list[int] = []
    for common_name in filter(None, (label.common_name, STAND_INS.get(label.common_name or ""))):
        same = same or [at for at, other in enumerate(given) if other.common_name == common_name]
    # A number is no match where it is known to mean another band.
    among = same or [at for at, other in enumerate(given) if not (label.common_name and other.common_name)]
    spelt = [at for at in among if given[at].name == label.name]
    keyed = [at for at in among if given[at].key == label.key]
    for candidates in (spelt, keyed):
        if label.key and len(candidates) == 1:
            return candidates[0]
    return same[min(repeats, len(same) - 1)] if same else None


def _is_telling(labels: Sequence[_Label], position: int) -> bool:
    """Whether a name says what a band shows. B1, B2, B3 and so on are often mere positions."""
    is_counted = all(label.key == f"b{number}" for number, label in enumerate(labels, 1))
    label = labels[position]
    return bool(label.common_name or (_SENSOR_BAND.fullmatch(label.key) and not is_counted))


def day_number(date: str) -> int:
    """The days since 1970 of a day, or of the middle of a month or a year."""
    period = np.datetime64(date)
    unit: Any = np.datetime_data(period.dtype)
    following = period + np.timedelta64(1, unit)
    first, after = np.array([period, following]).astype("datetime64[D]").astype(int)
    return int(first + after - 1) // 2


def _days_apart(wanted: Sequence[str | None], given: Sequence[str | None]) -> tuple[np.ndarray, float]:
    """How many days each given date lies after each wanted one (wanted x given), and how far one reaches.

    The wanted dates are moved by the whole years that fit. Infinity marks what is no counterpart.
    """
    nowhere = np.full((len(wanted), len(given)), np.inf)
    in_order = np.where(np.eye(*nowhere.shape, dtype=bool) & (len(wanted) == len(given)), 0, nowhere)
    if len(wanted) == 1 or not all(date and len(date) > 4 for date in (*wanted, *given)):
        if set(wanted) <= set(given) and len(wanted) > 1:
            return np.where(np.equal.outer(np.array(wanted, object), np.array(given, object)), 0, nowhere), 0
        return in_order, 0
    targets = np.array([day_number(str(date)) for date in wanted])
    days = np.array([day_number(str(date)) for date in given])
    reach = float(np.clip(1.25 * np.median(np.diff(targets)), _LEAST_REACH, _MOST_REACH))
    apart = days - targets[:, None]
    shifts = [apart - round(years * _YEAR) for years in np.unique(np.round(apart / _YEAR))]
    covered = [int(np.sum(np.abs(shifted).min(axis=1) <= reach)) for shifted in shifts]
    if covered.count(len(wanted)) > 1:  # The season is there in several years.
        return nowhere, reach
    if max(covered) < len(wanted) and np.diff(targets).min() > _YEAR / 2:
        # Dates of before and after a change may be any number of years apart.
        in_year = (apart + _YEAR / 2) % _YEAR - _YEAR / 2
        return in_order + in_year, reach
    return shifts[int(np.argmax(covered))], reach


def _nearest_in_time(dated: dict[float, int], reach: float) -> Match | None:
    """From the indexes of one band, by their days after the wanted date."""
    if not dated or min(map(abs, dated)) > reach:
        return None
    before = max((day for day in dated if day <= 0), default=None)
    after = min((day for day in dated if day >= 0), default=None)
    if before is None or after is None or before == after:
        return Match(dated[min(dated, key=abs)])
    return Match(dated[before], dated[after], -before / (after - before))
