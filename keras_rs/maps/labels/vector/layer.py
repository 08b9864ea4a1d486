"""What the reader of any vector format returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import shapely
from rasterio.crs import CRS

from keras_rs.errors import KerasRSError, first_few


class Feature(NamedTuple):
    """A geometry, if there is one, and its attributes."""

    geometry: shapely.Geometry | None
    values: Mapping[str, Any]


@dataclass(frozen=True)
class VectorLayer:
    """The features of a file.

    Attributes:
        crs: The coordinate reference system, if the file states one.
        may_lack_crs: Whether the format has no place for one.
        likely_field: The field to take for the class if none has a usual name.
        encoding_doubt: Why its text may have been read in the wrong encoding.
        ids: The name and the values of the features' own identifiers, which are no attribute.
    """

    features: Sequence[Feature]
    crs: CRS | None
    may_lack_crs: bool = False
    likely_field: str | None = None
    encoding_doubt: str | None = None
    ids: tuple[str, Sequence[Any]] | None = None

    @property
    def fields(self) -> list[str]:
        """The names of the attributes."""
        return list(dict.fromkeys(name for _, values in self.features for name in values))


def choose_layer(shown_as: str, names: Sequence[str], layer: str | None) -> str:
    """The layer that was asked for, or the only one."""
    if layer in names or (layer is None and len(names) == 1):
        return layer or names[0]
    raise KerasRSError(
        f"{shown_as} has the layers {first_few(names, 20) or '(none)'}. Name one with --layer."
    )
