"""Says what a band is, and finds it elsewhere: by its common name, or by any spelling of its own."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from keras_rs.raster.providers import COMMON_NAMES, SENSORS, STAND_INS

RGB = ("red", "green", "blue")
_SYNONYMS = {"r": "red", "g": "green", "b": "blue", "nearinfrared": "nir", "nearir": "nir"}
_NUMBERED = re.compile(r"(?:band|layer)0*(\d+)")
_SENSOR_BAND = re.compile(r"(?:sr|st)?b0*(\d+a?)")


class Identity(NamedTuple):
    """What a band is, as far as that is known.

    Attributes:
        sensor: Such as "Landsat 8".
        common_name: As in STAC, such as "red" or "swir16".
        unit: What its scale and offset lead to, where a product says so.
        date: A day, a month or a year, as in ISO 8601.
        source: The name of the raster that added it, for any but the first.
    """

    sensor: str | None = None
    common_name: str | None = None
    unit: str | None = None
    date: str | None = None
    source: str | None = None


class Named(Protocol):
    """The bands of a file or of a model."""

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def identities(self) -> Sequence[Identity]: ...


def numbered(index: int) -> str:
    """The name of a band that has none."""
    return f"band {index + 1}"


@functools.lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """What the spellings of a name share: `B04`, `b4`, `SR_B4` and `B4 (665 nm)` are one band."""
    key = re.sub(r"(?<=.)\(.*\)$", "", re.sub(r"[\s_-]", "", name.casefold()))
    if match := _NUMBERED.fullmatch(key):
        return numbered(int(match[1]) - 1)
    if match := _SENSOR_BAND.fullmatch(key):
        return f"b{match[1]}"
    return _SYNONYMS.get(key, key)


def is_named(name: str) -> bool:
    """Whether a name says more than a band's place in its file."""
    return not name_key(name).startswith("band ")


def find_band(name: str, names: Sequence[str]) -> int | None:
    """The index of the one band of this name. The exact spelling comes first."""
    for candidates, wanted in ((list(names), name), ([name_key(other) for other in names], name_key(name))):
        if candidates.count(wanted) == 1:
            return candidates.index(wanted)
    return None


def find_bands(wanted: Sequence[str], names: Sequence[str]) -> tuple[int, ...] | None:
    """The index of each wanted band, if every one is found."""
    found = [index for name in wanted if (index := find_band(name, names)) is not None]
    return tuple(found) if len(found) == len(wanted) else None


def matched_order(wanted: Sequence[str], names: Sequence[str]) -> tuple[int, ...] | None:
    """The order in which as many bands become the wanted ones, if their names settle it."""
    found = [find_band(name, names) if is_named(name) else None for name in wanted]
    spare = [index for index in range(len(names)) if index not in found]
    if None not in found:
        return find_bands(wanted, names)
    # Beside red, green and blue, near-infrared often has a name on one side only.
    if len(spare) == found.count(None) == 1 and len(names) > len(RGB):
        is_open = not (is_named(names[spare[0]]) and is_named(wanted[found.index(None)]))
        if is_open and name_key(names[spare[0]]) not in RGB:
            return tuple(spare[0] if index is None else index for index in found)
    return None


def contradict(wanted: Sequence[str], names: Sequence[str]) -> bool:
    """Whether some place holds two different names."""
    return any(
        is_named(first) and is_named(second) and name_key(first) != name_key(second)
        for first, second in zip(wanted, names, strict=True)
    )


def common_name(name: str) -> str | None:
    """The common name that a name spells, such as `swir16` for `SWIR 1`."""
    return COMMON_NAMES.get(name_key(name))


def identify(names: Sequence[str], known: Sequence[Identity] = ()) -> tuple[Identity, ...]:
    """Adds to what is known of some bands what their names tell: each by itself, and all of a sensor."""
    text = " ".join(names)
    told = (one for one in SENSORS if one.band_names and re.search(one.band_names, text, re.IGNORECASE))
    sensor = next((one for one in told if all(own.sensor in (None, one.name) for own in known)), None)
    identities = []
    for name, identity in zip(names, known or [Identity()] * len(names), strict=True):
        if sensor and name_key(name) in sensor.bands:
            identity = identity._replace(sensor=sensor.name, common_name=sensor.bands[name_key(name)])
        elif not (identity.common_name or identity.sensor):
            identity = identity._replace(common_name=common_name(name))
        identities.append(identity)
    return tuple(identities)


def meanings(bands: Named) -> list[str]:
    """Each band's common name, or else its own."""
    return [own.common_name or name for name, own in zip(bands.names, bands.identities, strict=True)]


def find_common(name: str | None, identities: Sequence[Identity], among: Sequence[int]) -> list[int]:
    """Those of some bands that have this common name, or else the one that stands in for it."""
    for wanted in filter(None, (name, STAND_INS.get(name or ""))):
        if found := [index for index in among if identities[index].common_name == wanted]:
            return found
    return []


def find_one(wanted: Named, band: int, given: Named, among: Sequence[int]) -> int | None:
    """Which of some given bands is a wanted one. A number is no match if it means another band."""
    name = wanted.names[band]
    common = wanted.identities[band].common_name
    same = find_common(common, given.identities, among)
    candidates = same or [index for index in among if not (common and given.identities[index].common_name)]
    found = find_band(name, [given.names[index] for index in candidates])
    if found is not None:
        return candidates[found]
    return same[0] if same else None


def find_same(wanted: Named, given: Named) -> tuple[int, ...] | None:
    """The index of each wanted band, if every one is found. Bands without a name need a known sensor."""
    labels = meanings(wanted)
    if not (all(map(is_named, labels)) or any(identity.sensor for identity in wanted.identities)):
        return None
    if is_series(given):
        return None
    found = [find_one(wanted, band, given, range(len(given.names))) for band in range(len(labels))]
    return None if None in found else tuple(index for index in found if index is not None)


def is_series(bands: Named) -> bool:
    """Whether bands of one name come on several dates."""
    return len(set(bands.names)) < len(bands.names) and len({own.date for own in bands.identities}) > 1


def layers_of(bands: Named) -> dict[tuple[str | None, str | None], list[int]]:
    """The indexes of the bands of each source and date: source by source, and then date by date."""
    layers: dict[tuple[str | None, str | None], list[int]] = {}
    for index, identity in enumerate(bands.identities):
        layers.setdefault((identity.source, identity.date), []).append(index)
    sources = [source for source, _ in layers]
    return dict(sorted(layers.items(), key=lambda item: (sources.index(item[0][0]), item[0][1] or "")))
