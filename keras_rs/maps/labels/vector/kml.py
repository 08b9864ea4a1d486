"""Reads KML. It does not go through GDAL, which would fetch the schemas and documents that it links to."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

import shapely

from keras_rs.errors import KerasRSError, first_line
from keras_rs.maps.labels.vector.geojson import polygon_of
from keras_rs.maps.labels.vector.layer import Feature, VectorLayer, choose_layer
from keras_rs.raster.georeferencing import WGS84


def read_kml(paths: Sequence[Path], shown_as: str, layer: str | None) -> VectorLayer:
    """The placemarks, with the fields `name`, `description` and `folder` beside their own data."""
    try:
        roots = [read_xml(path) for path in paths]
        placed = [pair for root in roots for pair in _placemarks(root, "")]
        if layer is not None:
            choose_layer(shown_as, list(dict.fromkeys(folder for _, folder in placed)), layer)
        features = [_kml_feature(mark, folder) for mark, folder in placed if layer in (None, folder)]
    except KerasRSError:
        raise
    except (expat.ExpatError, ValueError, LookupError, RecursionError) as error:
        raise KerasRSError(f"{shown_as} is not valid KML ({first_line(error)}). Export it again.") from None
    if not features and any(root.find(".//NetworkLink") is not None for root in roots):
        raise KerasRSError(
            f"{shown_as} only links to other documents, which are never fetched. Save their placemarks in it."
        )
    return VectorLayer(features, WGS84, likely_field=_likely_field(features))


def read_xml(path: Path) -> Element:
    """A document without its tags' prefixes, which differ by version and are often not declared."""
    builder = ElementTree.TreeBuilder()
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.ExternalEntityRefHandler = lambda *_: 0  # An error, and not text that is silently left out.
    parser.Parse(path.read_bytes().lstrip(), True)
    return builder.close()


def _placemarks(element: Element, folder: str) -> Iterator[tuple[Element, str]]:
    if element.tag == "Placemark":
        yield element, folder
        return
    if element.tag in ("Folder", "Document"):
        folder = element.findtext("name", folder).strip()
    for child in element:
        yield from _placemarks(child, folder)


def _kml_feature(mark: Element, folder: str) -> Feature:
    values = {"name": mark.findtext("name"), "description": mark.findtext("description"), "folder": folder}
    values |= {data.get("name", ""): data.findtext("value") for data in mark.iter("Data")}
    values |= {data.get("name", ""): data.text for data in mark.iter("SimpleData")}
    parts = [shapely.Point(position) for point in mark.iter("Point") for position in _kml_positions(point)]
    for polygon in mark.iter("Polygon"):
        if rings := [*polygon.iterfind("outerBoundaryIs/*"), *polygon.iterfind("innerBoundaryIs/*")]:
            parts.append(polygon_of([_kml_positions(ring) for ring in rings]))
    return Feature(parts[0] if len(parts) == 1 else shapely.GeometryCollection(parts), values)


def _kml_positions(element: Element) -> list[list[float]]:
    text = re.sub(r"\s*,\s*", ",", element.findtext("coordinates", ""))
    return [[float(number) for number in position.split(",")[:2]] for position in text.split()]


def _likely_field(features: Sequence[Feature]) -> str:
    """People either sort placemarks into a folder per class, or name each after its class."""
    folders = defaultdict(set)
    for _, values in features:
        folders[values["name"]].add(values["folder"])
    names_span_folders = len(folders) > 1 and any(len(found) > 1 for found in folders.values())
    return "folder" if len(set().union(*folders.values())) > 1 and not names_span_folders else "name"
