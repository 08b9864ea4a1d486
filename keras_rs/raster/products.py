"""Reads what a product says about its files: the sensor, the bands, the units and the quality layers."""

import functools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_rs.errors import UnreadableError
from keras_rs.raster import providers
from keras_rs.raster.band_files import band_in, date_in
from keras_rs.raster.names import Identity, identify, name_key
from keras_rs.raster.providers import Quality, Sensor
from keras_rs.raster.sources import is_image
from keras_rs.raster.tags import Bands, Scaling

# Each band's scaling and unit, by the key of its name.
BandUnits = Mapping[str, tuple[Scaling, str]]
# A Sentinel-2 band lies four folders below its product's.
_DEPTH = 5
_NUMBER = r"([-+]?\d[\d.]*(?:[eE][-+]?\d+)?)"
_PRODUCTS = [
    (sensor, re.compile(rf"(?<![a-z0-9])(?:{sensor.product})", re.IGNORECASE))
    for sensor in providers.SENSORS
    if sensor.product
]


def described(tags: Bands, path: Path) -> Bands:
    """A file's bands, with what its name and its product's metadata add to its tags."""
    path = Path(os.path.abspath(path))
    sensor, product = _product_of(path)
    date = date_in(path.name) or date_in(product)
    names = list(tags.names)
    identities = list(tags.identities)
    if len(names) == 1 and (band := band_in(path)):
        names = [band]
        identities = [identities[0] if identities[0].common_name else identify(names)[0]]
    scalings = list(tags.scalings)
    nodata = list(tags.nodata)
    if sensor is not None:
        order = sensor.orders.get(len(names)) if product == path.name else None
        dtype = np.dtype(tags.dtype)
        for index, key in enumerate(map(name_key, names)):
            if not order and key not in sensor.bands:
                continue
            identities[index] = Identity(sensor.name, order[index] if order else sensor.bands[key])
            if dtype.kind == "u" and nodata[index] is None:
                nodata[index] = providers.FILL
            units = _units(sensor, path, f"b{index + 1}" if order else key, dtype)
            if units and scalings[index].is_identity:
                scalings[index] = units[0]
                identities[index] = identities[index]._replace(unit=units[1])
    dated = tuple(identity._replace(date=date) for identity in identities)
    return replace(tags, identities=dated, scalings=tuple(scalings), nodata=tuple(nodata))


def _product_of(path: Path) -> tuple[Sensor | None, str]:
    """The sensor, and the name of the file or folder that tells it."""
    for name in path.parts[: -_DEPTH - 2 : -1]:
        for sensor, pattern in _PRODUCTS:
            if pattern.search(name):
                return sensor, name
    return None, ""


def _units(sensor: Sensor, path: Path, key: str, dtype: np.dtype) -> tuple[Scaling, str] | None:
    """A band's units. All products store unsigned or 16-bit numbers; a user has converted any others."""
    if dtype.kind == "u" and sensor.metadata:
        find, parse = _METADATA[sensor.metadata]
        for file in find(path):
            if file.is_file():
                units, date = _parsed(parse, file, file.stat().st_mtime_ns)
                # Bands of several products may have been gathered beside the metadata of one.
                if key in units and (date is None or date_in(path.name) in (None, date)):
                    return units[key]
    for pattern, scale, offset, unit in providers.FIXED_UNITS:
        if dtype.name in ("uint16", "int16") and re.search(pattern, path.name, re.IGNORECASE):
            return Scaling(scale, offset), unit
    return None


@functools.lru_cache(maxsize=64)
def _parsed(parse: Callable[[str], BandUnits], file: Path, modified: int) -> tuple[BandUnits, str | None]:
    try:
        text = file.read_text("utf-8", "replace")
        start = re.search(r"<PRODUCT_START_TIME>([\d-]{10})", text)
        return parse(text), start[1] if start else None
    except (OSError, ValueError, IndexError, ZeroDivisionError) as error:
        raise UnreadableError(f"its metadata, {file.name}, are damaged ({error}); fetch them again") from None


def _mtd_files(path: Path) -> list[Path]:
    names = ("MTD_MSIL2A.xml", "MTD_MSIL2a.xml", "MTD_MSIL1C.xml", "product_metadata.xml")
    return [folder / name for folder in path.parents[:_DEPTH] for name in names]


def _parse_mtd(text: str) -> BandUnits:
    found = re.search(rf"<(?:L2A_)?(BOA_)?QUANTIFICATION_VALUE\b[^>]*>\s*{_NUMBER}", text)
    if found is None:
        return {}
    scale = 1 / float(found[2])
    unit = providers.SURFACE if found[1] else providers.TOP_OF_ATMOSPHERE
    offsets = dict(re.findall(rf"_ADD_OFFSET\s+band_id=.(\d+).\s*>\s*{_NUMBER}", text))
    return {
        key: (Scaling(scale, scale * float(offsets.get(str(number), 0))), unit)
        for number, key in enumerate(providers.MSI)
    }


def _mtl_files(path: Path) -> list[Path]:
    product = re.sub(r"(?i)(_S[RT])?_B\d+(_VCID_\d)?$", "", path.stem)
    return [path.with_name(f"{product}_MTL.{suffix}") for suffix in ("txt", "xml", "json", "TXT")]


def _parse_mtl(text: str) -> BandUnits:
    """One pattern serves text, XML and JSON. A Level-2 file has its own terms before those of Level-1."""
    terms: dict[tuple[str, str, str], float] = {}
    pattern = rf"(?<!/)(REFLECTANCE|TEMPERATURE|RADIANCE)_(MULT|ADD)_BAND_(?:ST_B)?(\w+)[\s=>:\"]+{_NUMBER}"
    for quantity, term, band, value in re.findall(pattern, text):
        terms.setdefault((quantity, term, band), float(value))
    reflectance = providers.SURFACE if "LEVEL2_SURFACE" in text else providers.TOP_OF_ATMOSPHERE
    preferred = {"REFLECTANCE": reflectance, "TEMPERATURE": providers.KELVIN, "RADIANCE": providers.RADIANCE}
    units: dict[str, tuple[Scaling, str]] = {}
    for wanted, unit in preferred.items():
        for (quantity, term, band), scale in terms.items():
            if (quantity, term) == (wanted, "MULT") and scale:
                scaling = Scaling(scale, terms.get((quantity, "ADD", band), 0.0))
                units.setdefault(name_key(f"B{band}"), (scaling, unit))
    return units


def _planet_files(path: Path) -> list[Path]:
    return [path.with_name(re.sub(r"(_clip)?$", r"_metadata\1.xml", path.stem, count=1))]


def _parse_planet(text: str) -> BandUnits:
    scales = re.findall(rf"reflectanceCoefficient>\s*{_NUMBER}", text)
    return {
        f"b{number}": (Scaling(float(scale)), providers.TOP_OF_ATMOSPHERE)
        for number, scale in enumerate(scales, 1)
    }


_METADATA = {
    "MTD": (_mtd_files, _parse_mtd),
    "MTL": (_mtl_files, _parse_mtl),
    "Planet": (_planet_files, _parse_planet),
}


def by_wavelength(identities: Sequence[Identity], band_tags: Sequence[Mapping[str, str]]) -> list[Identity]:
    """Gives each common name that no band has to the band whose tagged wavelength is nearest to it."""
    named = list(identities)
    centres = {index: centre for index, tags in enumerate(band_tags) if (centre := _micrometres(tags))}
    for name, (low, high) in providers.WAVELENGTHS.items() if centres else ():
        inside = [at for at, centre in centres.items() if low <= centre < high and not named[at].common_name]
        if inside and all(identity.common_name != name for identity in named):
            nearest = min(inside, key=lambda index: abs(centres[index] - (low + high) / 2))
            named[nearest] = named[nearest]._replace(common_name=name)
    return named


def _micrometres(tags: Mapping[str, str]) -> float | None:
    for key, text in tags.items():
        is_centre = re.fullmatch(r"(?i)(cent(er|re|ral)_?)?wavelength(_um|_nm)?", key)
        if is_centre and (number := re.match(r"\s*\d+(\.\d+)?", text)):
            value = float(number[0])
            return value / 1000 if value > 100 else value
    return None


def quality_named(name: str) -> Quality | None:
    """The quality layer that a band or a variable of this name is."""
    layers = (layer for layer in providers.QUALITY_LAYERS if layer.band_count == 1)
    return next((layer for layer in layers if re.fullmatch(layer.name, name, re.IGNORECASE)), None)


class QualityFinder:
    """Finds the quality layers of band files. It lists each folder once."""

    def __init__(self) -> None:
        self._in_folder = functools.cache(_quality_files)

    def __call__(self, path: Path) -> list[tuple[Path, Quality]]:
        """The layers whose names start like this file's, each at its finest resolution."""
        found: dict[tuple[str, str], tuple[Path, Quality]] = {}
        for name in providers.QUALITY_FOLDERS:
            for file, quality, match in self._in_folder(Path(os.path.abspath(path.parent / name))):
                start = file.stem[: match.start()].rstrip("_.-")
                is_own = re.match(rf"{re.escape(start)}($|[_.-])", path.stem) if start else band_in(path)
                is_dated_alike = date_in(file.stem, loose=True) in (None, date_in(path.stem, loose=True))
                if is_own and is_dated_alike and file.name != path.name:
                    found.setdefault((start, match["name"]), (file, quality))
        return list(found.values())


def _quality_files(folder: Path) -> list[tuple[Path, Quality, re.Match[str]]]:
    try:
        files = sorted(folder.iterdir())
    except OSError:
        return []
    found = []
    for quality in providers.QUALITY_LAYERS:
        pattern = re.compile(rf"(?<![a-z0-9])(?P<name>{quality.name})([_.-](\d+m?|clip))*$", re.IGNORECASE)
        for file in files:
            if (match := pattern.search(file.stem)) and not file.name.startswith(".") and is_image(file):
                found.append((file, quality, match))
    return found
