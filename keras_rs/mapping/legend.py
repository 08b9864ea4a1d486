"""The colours and names with which a GIS shows a map."""

import colorsys
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import matplotlib

Colour = tuple[int, int, int]
# A map in which water is blue and forest green reads without its legend.
_NATURAL = {
    "water|river|lake|sea|pond": (60, 130, 200),
    "forests?|wood|woods|woodland|trees?": (35, 115, 60),
    "fields?|farmland|crops?|cropland|agriculture|agricultural": (225, 200, 95),
    "town|urban|city|built|buildings?|residential": (205, 70, 65),
    "meadow|grass|grassland|pasture": (150, 205, 110),
    "beach|sand|desert|bare": (235, 215, 185),
}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def class_colours(class_names: Sequence[str]) -> list[Colour]:
    """A different colour for each class."""
    natural: list[Colour | None] = []
    for name in class_names:
        fits = (colour for words, colour in _NATURAL.items() if re.fullmatch(words, name.casefold()))
        natural.append(next((colour for colour in fits if colour not in natural), None))
    shades = [
        *matplotlib.colormaps["tab20"](range(0, 20, 2)),
        *matplotlib.colormaps["tab20"](range(1, 20, 2)),
    ]
    shades += [
        colorsys.hsv_to_rgb(step * 0.618 % 1, 0.5 + step * 0.37 % 0.5, 0.35 + step * 0.29 % 0.6)
        for step in range(len(class_names))
    ]
    others = [(round(255 * shade[0]), round(255 * shade[1]), round(255 * shade[2])) for shade in shades]
    taken = [colour for colour in natural if colour]
    spare = (
        colour
        for colour in others
        if all(sum(abs(a - b) for a, b in zip(colour, used, strict=True)) > 80 for used in taken)
    )
    return [colour or next(spare, None) or others[-1 - index] for index, colour in enumerate(natural)]


def write_sidecar(path: Path, class_names: Sequence[str]) -> None:
    """Writes the `.aux.xml` from which GDAL and QGIS take a legend's names. A TIFF has no tag for them."""
    root = ElementTree.Element("PAMDataset")
    names = ElementTree.SubElement(ElementTree.SubElement(root, "PAMRasterBand", band="1"), "CategoryNames")
    for name in class_names:
        ElementTree.SubElement(names, "Category").text = _NOT_XML.sub(" ", name)
    ElementTree.indent(root)
    path.write_text(ElementTree.tostring(root, encoding="unicode") + "\n", encoding="utf-8")
