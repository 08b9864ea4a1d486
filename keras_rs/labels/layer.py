"""What every reader of vector files returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from rasterio.crs import CRS

from keras_rs.errors import KerasRSError, first_few


class Feature(NamedTuple):
    """A geometry, spelled as in GeoJSON, and its attributes."""

    geometry: Mapping[str, Any] | None
    values: Mapping[str, Any]


@dataclass(frozen=True)
class Layer:
    """The features of a file.

    Attributes:
        crs: The coordinate reference system, if the file states one.
        may_lack_crs: Whether the format has no place for one.
        likely_field: The field to take for the class if none has a usual name.
        encoding_doubt: Why its text may have been read in the wrong encoding.
    """

    features: Sequence[Feature]
    crs: CRS | None
    may_lack_crs: bool = False
    likely_field: str | None = None
    encoding_doubt: str | None = None


def choose_layer(shown_as: str, names: Sequence[str], layer: str | None) -> str:
    """The layer that was asked for, or the only one."""
    if layer in names or (layer is None and len(names) == 1):
        return layer or names[0]
    raise KerasRSError(
        f"{shown_as} has the layers {first_few(names, 20) or '(none)'}. Name one with --layer."
    )
