"""Reads labelled polygons and points, and brings them into a raster's pixel space."""

import codecs
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from keras_rs.data.class_names import merge_spellings, warn_of_lookalikes
from keras_rs.data.discovery.listing import composed
from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.tables import column_key
from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.labels.files import read_layer
from keras_rs.labels.layer import Layer
from keras_rs.labels.placement import rings_in_pixels

_USUAL_FIELDS = (
    *("label", "classname", "class", "category", "landuse", "landcover", "reference"),
    *("classid", "classvalue", "classcode", "code", "gridcode"),
)


@dataclass(frozen=True, eq=False)
class LabelledShape:
    """One polygon's closed rings, or one point, as columns and rows. `number` is that of its feature."""

    number: int
    label: str
    rings: list[np.ndarray]

    @property
    def is_point(self) -> bool:
        """Whether it is a single position."""
        return len(self.rings[0]) == 1

    @cached_property
    def bounds(self) -> tuple[float, float, float, float]:
        """Top, left, bottom and right."""
        (left, top), (right, bottom) = self.rings[0].min(axis=0), self.rings[0].max(axis=0)
        return top, left, bottom, right

    @cached_property
    def area(self) -> float:
        """In pixels, without its holes."""
        outer, *holes = (
            abs(xs[:-1] @ ys[1:] - xs[1:] @ ys[:-1]) / 2 for xs, ys in ((r - r[0]).T for r in self.rings)
        )
        return float(outer - sum(holes))


def read_shapes(
    path: Path,
    place: Georeferencing,
    field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
) -> list[LabelledShape]:
    """Each part of each labelled feature in a vector file. A part that cannot be placed is at infinity."""
    _check_encoding(encoding)
    content = read_layer(path, str(path), layer, encoding)
    if not content.features:
        raise KerasRSError(f"{path} holds no features. Draw some polygons or points, and save them.")
    shapes = _labelled_parts(path, content, _choose_field(path, content, field))
    accented = [shape.label for shape in shapes if not shape.label.isascii()]
    if accented and content.encoding_doubt:
        warn(
            f"{path} {content.encoding_doubt}, which gives the label {accented[0]!r}; "
            "if that is wrong, pass --encoding."
        )

    names = merge_spellings(shape.label for shape in shapes)
    warn_of_lookalikes(set(names.values()))

    rings = [ring for shape in shapes for ring in shape.rings]
    placed = iter(rings_in_pixels(path, content, rings, place, crs))
    return [
        LabelledShape(shape.number, names[shape.label], [next(placed) for _ in shape.rings])
        for shape in shapes
    ]


def _check_encoding(encoding: str | None) -> None:
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise KerasRSError(
            f"--encoding takes a name such as utf-8, cp1250 or gbk; got {encoding!r}."
        ) from None


def _choose_field(path: Path, content: Layer, field: str | None) -> str:
    fields = list(dict.fromkeys(name for _, values in content.features for name in values))
    if field in fields:
        return str(field)
    plain = {column_key(name): name for name in reversed(fields)}
    for name in _USUAL_FIELDS if field is None else (column_key(field),):
        if name in plain:
            return plain[name]
    others = [name for name in fields if column_key(name) not in ("id", "fid", "objectid")]
    if field is None and (likely := others[0] if len(others) == 1 else content.likely_field):
        if len(fields) > 1:
            warn(
                f"The classes in {path} are taken from {likely!r}. "
                f"--field names another of: {first_few(fields, 30)}."
            )
        return likely
    lack = "no field that is plainly the class" if field is None else f"no field {field!r}"
    raise KerasRSError(
        f"{path} has {lack}. Name one with --field; it has: {first_few(fields, 30) or 'none'}."
    )


def _labelled_parts(path: Path, content: Layer, field: str) -> list[LabelledShape]:
    shapes, unused = [], []
    for number, (geometry, values) in enumerate(content.features, 1):
        try:
            label, parts = _label(values.get(field)), list(_parts(geometry))
        except (KeyError, TypeError, ValueError, IndexError, AttributeError):
            raise KerasRSError(
                f"Feature {number} of {path} has a malformed geometry. Repair it in your GIS."
            ) from None
        if label and parts:
            shapes += [LabelledShape(number, label, rings) for rings in parts]
        else:
            unused.append(number)
    if not shapes:
        raise KerasRSError(
            f"No feature of {path} is a polygon or a point with a value in {field!r}. Check --field."
        )
    if unused:
        warn(
            f"Left out, because they have no {field!r} or are not polygons or points: "
            f"the features {first_few(unused)}."
        )
    return shapes


def _label(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value) if value.is_integer() else value)
    return "" if value is None else composed(" ".join(str(value).replace("\0", " ").split()))


def _parts(geometry: Mapping[str, Any] | None) -> Iterator[list[np.ndarray]]:
    if not geometry:
        return
    kind = geometry["type"]
    for member in geometry["geometries"] if kind == "GeometryCollection" else ():
        yield from _parts(member)
    if kind.removeprefix("Multi") not in ("Point", "Polygon"):
        return
    for part in filter(
        len, geometry["coordinates"] if kind.startswith("Multi") else [geometry["coordinates"]]
    ):
        if kind.endswith("Point"):
            yield [_positions([part])]
            continue
        outer, *holes = (_closed(_positions(ring)) for ring in part)
        if len(outer) > 3:  # Fewer than three corners enclose nothing.
            yield [outer, *(hole for hole in holes if len(hole) > 3)]


def _positions(ring: Sequence[Sequence[float]]) -> np.ndarray:
    positions = np.array([position[:2] for position in ring], float).reshape(len(ring), 2)
    if not np.isfinite(positions).all():
        raise ValueError
    return positions


def _closed(ring: np.ndarray) -> np.ndarray:
    return ring if np.array_equal(ring[:1], ring[-1:]) else np.vstack([ring, ring[:1]])
