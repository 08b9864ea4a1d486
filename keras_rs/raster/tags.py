"""What is known about a file's bands and their units, and about those of the set that it belongs to."""

import json
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple, Self

from keras_rs.raster.names import RGB, Identity, identify, numbered
from keras_rs.raster.survey import Alpha

# Values overrule the likelier reading only if the other lies this many times nearer to the target's.
_DOUBT = math.log(16)
_ORIGIN_TAG = "KERAS_RS_ORIGIN"
_IDENTITY_TAG = "KERAS_RS_BANDS"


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

    @property
    def is_identity(self) -> bool:
        """Whether it changes nothing beyond the rounding of a tag."""
        return math.isclose(self.scale, 1, rel_tol=1e-6) and abs(self.offset) < 1e-9

    @property
    def flags(self) -> str:
        """As a user would type it."""
        return f"--scale {self.scale:g} --offset {self.offset + 0:g}"


class Units(NamedTuple):
    """Each band's tags, and the rough size of the values if it is known."""

    tags: Sequence[Scaling]
    level: float | None

    @property
    def is_tagged(self) -> bool:
        """Whether any band says that its values are not physical ones."""
        return not all(tag.is_identity for tag in self.tags)


def conversion(file: Units, target: Units, given: Scaling, trained: Scaling) -> tuple[Scaling, ...]:
    """Per band, what brings a file's values to the target's before `given` is applied; or nothing.

    The target's files were read with `trained`, after which their values had the size `target.level`.
    Tags on both sides settle the matter. A file without tags may hold physical values, or may have lost
    its tags; the first is assumed unless the size of its values says otherwise.
    """
    if not given.is_identity and given != trained:
        return ()  # The user has taken over.
    by_tags = [_between(own, theirs) for own, theirs in zip(file.tags, target.tags, strict=True)]
    as_stored, left_out = [Scaling()] * len(by_tags), trained if given.is_identity else Scaling()
    readings = [
        (doubt + more, tuple(scaling.then(last) for scaling in scalings))
        for doubt, scalings in ((0.0, by_tags), (_DOUBT, as_stored))
        for more, last in ((0.0, Scaling()), (_DOUBT, left_out))
    ]

    def misfit(reading: tuple[float, tuple[Scaling, ...]]) -> float:
        doubt, scalings = reading
        if not (file.level and target.level):
            return doubt
        level = file.level * max(abs(scaling.scale * given.scale) for scaling in scalings)
        return doubt + abs(math.log(level / target.level))

    _, best = readings[1] if file.is_tagged and target.is_tagged else min(readings, key=misfit)
    return () if all(scaling.is_identity for scaling in best) else best


def _between(own: Scaling, theirs: Scaling) -> Scaling:
    return Scaling(own.scale / theirs.scale, (own.offset - theirs.offset) / theirs.scale)


@dataclass(frozen=True)
class Origin:
    """How a chip was read from its raster: which bands (counted from 1) of how many, and their nodata."""

    bands: tuple[int, ...] | None
    band_count: int
    dtype: str
    nodata: float | None

    def to_tags(self) -> dict[str, str]:
        """The GeoTIFF tag that keeps this."""
        return {_ORIGIN_TAG: json.dumps(asdict(self))}

    @classmethod
    def from_tags(cls, tags: Mapping[str, str], count: int) -> Self | None:
        """The origin of a file of `count` bands, unless it has none or another program has changed them."""
        try:
            record = json.loads(tags[_ORIGIN_TAG])
            bands = record["bands"] and tuple(int(band) for band in record["bands"])
            nodata = None if record["nodata"] is None else float(record["nodata"])
            origin = cls(bands or None, int(record["band_count"]), str(record["dtype"]), nodata)
        except (KeyError, TypeError, ValueError):
            return None
        return origin if not bands or (len(bands) == count and min(bands) > 0) else None


def identity_tags(identities: Sequence[Identity]) -> dict[str, str]:
    """The GeoTIFF tag that keeps what a chip's bands are."""
    return {_IDENTITY_TAG: json.dumps([identity._asdict() for identity in identities])}


def tagged_identities(tags: Mapping[str, str], count: int) -> tuple[Identity, ...]:
    """What that tag says, unless there is none or another program has changed the bands."""
    try:
        records = json.loads(tags[_IDENTITY_TAG])
        identities = tuple(Identity(**{key: text and str(text) for key, text in r.items()}) for r in records)
    except (KeyError, TypeError, ValueError, AttributeError):
        return ()
    return identities if len(identities) == count else ()


@dataclass(frozen=True)
class Bands:
    """A file's bands.

    Attributes:
        names, colours: Each band's name and colour tag.
        alpha: What a last band that is tagged as alpha holds.
        dtype: The stored type. An array has none, nor any of what follows.
        scalings: Each band's scale and offset tags.
        nodata: Each band's nodata tag, where it is a number.
        origin: For a chip, how it was read from its raster.
        level: The rough size of the values.
        collar: The value of a collar that no tag declares.
        lacking: The bands (counted from 0) that are missing where others are not.
        is_stacked: Whether the order is ours, by the names of band files.
        identities: What each band is.
    """

    names: tuple[str, ...]
    colours: tuple[str, ...]
    alpha: Alpha = "none"
    dtype: str | None = None
    scalings: tuple[Scaling, ...] = ()
    nodata: tuple[float | None, ...] = ()
    origin: Origin | None = None
    level: float | None = None
    collar: float | None = None
    lacking: frozenset[int] = frozenset()
    is_stacked: bool = False
    identities: tuple[Identity, ...] = ()

    def __post_init__(self) -> None:
        if not self.identities:
            object.__setattr__(self, "identities", identify(self.names))

    @property
    def sensors(self) -> list[str]:
        """The sensors that are known."""
        return list(dict.fromkeys(identity.sensor for identity in self.identities if identity.sensor))

    @property
    def dates(self) -> list[str]:
        """The dates that are known, in order."""
        return sorted({identity.date for identity in self.identities if identity.date})

    @classmethod
    def tagged(
        cls, descriptions: Sequence[str | None], colours: Sequence[str], alpha: Alpha = "none"
    ) -> Self:
        """Names each band by its description, else its colour, else its number."""
        names = tuple(
            description or (colour if colour in RGB else numbered(index))
            for index, (description, colour) in enumerate(zip(descriptions, colours, strict=True))
        )
        return cls(names, tuple(colours), alpha)

    def units(self, indexes: Sequence[int]) -> Units:
        """The units of some of the bands."""
        return Units([self.scalings[index] if self.scalings else Scaling() for index in indexes], self.level)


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
        counts = {len(file.names) for file in files if file.alpha != "none"}
        votes = [
            file.alpha != "transparency"
            for file in files
            if len(file.names) in counts and file.alpha != "blank"
        ]
        has_rgb = any(len(file.names) - (file.alpha == "transparency") == 3 for file in files)
        return cls(2 * sum(votes) > len(votes), has_rgb, _usual(files) if files else None)


def _usual(files: Sequence[Bands]) -> Bands:
    # The least of equally common kinds, so that the order of the files has no part in it.
    kinds = [(file.names, file.scalings, tuple(file.sensors)) for file in files]
    usual = min(statistics.multimode(kinds))
    alike = [file for file, kind in zip(files, kinds, strict=True) if kind == usual]
    alike.sort(key=lambda file: file.level or 0)
    return alike[len(alike) // 2]
