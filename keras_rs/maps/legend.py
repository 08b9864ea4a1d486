"""The values, colours and names with which a GIS shows a map."""

import colorsys
import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree

import numpy as np
from matplotlib.colors import TABLEAU_COLORS, is_color_like, to_rgb

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.outputs import PathLike
from keras_rs.scenes.class_names import spelling_key
from keras_rs.tables import read_table

Colour = tuple[int, int, int]
# Colours by class, the same as the text "water=blue,town=#cc4444", or a CSV file of them.
Colours = Mapping[str, str] | PathLike
Codes = bool | Sequence[int] | None
# A map in which water is blue and forest green reads without its legend. The first row that fits counts.
_NATURAL = {
    "wet ?lands?|marsh|swamp|bog|mangroves?": "#6eb9b9",
    "water(bod(y|ies))?|rivers?|lakes?|sea|ocean|ponds?|reservoir|flood(ed)?": "#3c82c8",
    "snow|ice|glaciers?|clouds?": "#e1ebf5",
    "shrubs?|shrubland|scrub|heath|chaparral|savanna": "#a59b4b",
    "(rain)?forests?|woods?|woodland|trees?|conifer(ous|s)?|deciduous|broadlea(f|ved)": "#23733c",
    "meadows?|grass|grassland|pasture|herbaceous|lawn": "#96cd6e",
    "fields?|farm(land)?|crops?|cropland|agricultur(e|al)|arable": "#e1c85f",
    "roads?|streets?|paved|pavement|highway|freeway|impervious": "#78787d",
    "town|village|urban|city|built(up)?|developed|buildings?|residential|industrial|settlements?": "#cd4641",
    "vegetation": "#50a046",
    "beach|sand|desert|bare|barren|soil|sediment|rock|land": "#ebd7b9",
}
_NOT_A_KIND = re.compile(r"\b(non?|not|to|loss)\b")
# Two colours whose red, green and blue differ by less, in sum, are hard to tell apart.
_LEAST_DIFFERENCE = 70
_COLOUR_COLUMNS = ("colour", "color", "hex")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def class_colours(
    class_names: Sequence[str], wanted: Colours | None = None, usual: Sequence[Colour] | None = None
) -> list[Colour]:
    """The colour that is `wanted` for each class; else its `usual` one, a natural one, or any other."""
    colours = dict(zip(class_names, usual or (), strict=False))
    if wanted:
        colours |= _chosen_colours(class_names, wanted)
    spare: list[Any] = [*TABLEAU_COLORS.values()]
    for step in range(3 * len(class_names)):
        spare.append(colorsys.hsv_to_rgb(step * 0.618 % 1, 0.3 + step * 0.37 % 0.7, 0.4 + step * 0.29 % 0.6))
    others = list(map(_bytes, spare))
    natural = {name: _natural_shades(name) for name in class_names if name not in colours}
    for name in sorted(natural, key=lambda name: not natural[name]):
        choices = natural[name] or others
        taken = np.reshape(list(colours.values()), (-1, 1, 3))
        differences = np.abs(taken - choices).sum(axis=-1).min(axis=0, initial=_LEAST_DIFFERENCE)
        colours[name] = choices[differences.argmax()]
    return [colours[name] for name in class_names]


def _natural_shades(name: str) -> list[Colour]:
    """The colour of the kind of ground in a name such as "SeaLake", then shades for more of that kind."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]", " ", name).casefold()
    kinds = [colour for kind, colour in _NATURAL.items() if re.search(rf"\b({kind})\b", words)]
    if not kinds or _NOT_A_KIND.search(words):
        return []
    hue, usual, saturation = colorsys.rgb_to_hls(*to_rgb(kinds[0]))
    shades = itertools.product((0, -0.04, 0.04), (usual, 0.5, 0.35, 0.65, 0.2, 0.8))
    return [
        _bytes(colorsys.hls_to_rgb((hue + turn) % 1, lightness, saturation)) for turn, lightness in shades
    ]


def _bytes(colour: Any) -> Colour:
    red, green, blue = (round(255 * part) for part in to_rgb(colour))
    return red, green, blue


def _chosen_colours(class_names: Sequence[str], wanted: Colours) -> dict[str, Colour]:
    known = {spelling_key(name): name for name in class_names}
    chosen = {}
    unknown = []
    for name, text in _colour_pairs(wanted):
        colour = re.sub("(?i)^(?=[0-9a-f]{6}$)", "#", str(text).strip())
        if not is_color_like(colour):
            raise KerasRSError(f"The colour of {name!r} is {text!r}. Write one such as #1f78b4 or darkgreen.")
        if (key := spelling_key(str(name))) in known:
            chosen[known[key]] = _bytes(colour)
        else:
            unknown.append(repr(name))
    named = first_few(unknown) or "nothing"
    message = f"`colours` names {named}, but the classes are {first_few(class_names, 12)}."
    if not chosen:
        raise KerasRSError(message)
    if unknown:  # One list of colours may serve many maps.
        note(message)
    return chosen


def _colour_pairs(wanted: Colours) -> list[tuple[str, str]]:
    if isinstance(wanted, Mapping):
        return list(wanted.items())
    if not os.path.isfile(wanted):
        if pairs := re.findall(r"\s*(.+?)=([^,=]*)(?:,|$)", str(wanted)):
            return pairs
        raise KerasRSError(f"`colours` takes CLASS=COLOUR,... or a CSV file, but {wanted} is neither.")
    table = read_table(Path(wanted), lambda keys: not set(keys).isdisjoint(_COLOUR_COLUMNS))
    names, colours = table.find("class", "class_name", "label", "name"), table.find(*_COLOUR_COLUMNS)
    if names is None or colours is None:
        raise KerasRSError(
            f"{wanted} has no header with the columns class and colour. Add that row at the top."
        )
    return [(row[names], row[colours]) for row in table.rows if row[colours]]


def class_codes(class_names: Sequence[str]) -> list[int] | None:
    """The classes' names as numbers, if all are different whole numbers that a raster can hold."""
    matches = [re.fullmatch(r"(-?[0-9]{1,9})(\.0*)?", name.strip()) for name in class_names]
    codes = [int(match[1]) for match in matches if match]
    return codes if len(set(codes)) == len(class_names) else None


@dataclass(frozen=True)
class Legend:
    """The classes of a map, and the value and the colour that stand for each."""

    names: tuple[str, ...]
    values: tuple[int, ...]
    colours: tuple[Colour, ...]

    @classmethod
    def of(cls, class_names: Sequence[str], codes: Codes, colours: Colours | None = None) -> Self:
        """A legend whose values are chosen by `codes`, as in `map_raster`."""
        values = codes
        if values is None:
            values = class_codes(class_names) or range(len(class_names))
        elif isinstance(values, bool):
            values = (class_codes(class_names) or ()) if codes else range(len(class_names))
        if not len(values) == len(set(values)) == len(class_names):
            raise KerasRSError(
                f"`codes={codes}` needs a different number for each of {len(class_names)} classes, or "
                f"classes named by different whole numbers. These are {first_few(class_names)}."
            )
        return cls(tuple(class_names), tuple(map(int, values)), tuple(class_colours(class_names, colours)))

    @property
    def dtype(self) -> str:
        """The smallest type that holds the values, and keeps its largest one for nodata."""
        fits = (kind for kind in ("uint8", "uint16") if max(self.values) < np.iinfo(kind).max)
        return next(fits, "int32") if min(self.values) >= 0 else "int32"

    @property
    def nodata(self) -> int:
        """The value of a cell without a class."""
        return int(np.iinfo(self.dtype).max)

    @property
    def has_palette(self) -> bool:
        """Whether a GeoTIFF can list a colour for each value."""
        return self.dtype != "int32"

    def encode(self, classes: np.ndarray) -> np.ndarray:
        """The values for class indexes, where -1 is no class."""
        return np.array([*self.values, self.nodata], self.dtype)[classes]

    def write_sidecar(self, path: Path) -> None:
        """Writes the `.aux.xml` from which GDAL and QGIS take the names. A TIFF has no tag for them."""
        root = ElementTree.Element("PAMDataset")
        names = dict(zip(self.values, self.names, strict=True))
        band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
        categories = ElementTree.SubElement(band, "CategoryNames")
        for value in range(max(self.values) + 1):
            ElementTree.SubElement(categories, "Category").text = _NOT_XML.sub(" ", names.get(value, ""))
        ElementTree.indent(root)
        path.write_text(ElementTree.tostring(root, encoding="unicode") + "\n", encoding="utf-8")
