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
from keras_rs.raster.bands import Band, Scaling, named
from keras_rs.raster.providers import Quality, Sensor
from keras_rs.raster.sources import is_image
from keras_rs.raster.tags import Bands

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


def product_bands(tags: Bands, path: Path) -> Bands:
    """A file's bands, with what its name and its product's metadata add to its tags."""
    path = Path(os.path.abspath(path))
    product = next(filter(sensor_in, path.parts[: -_DEPTH - 2 : -1]), "")
    sensor = sensor_in(product)
    date = date_in(path.name) or date_in(product)
    if not (sensor or date or len(tags) == 1):
        return tags
    order = sensor.orders.get(len(tags)) if sensor and product == path.name else None
    dtype = np.dtype(tags.dtype)
    bands = []
    for index, band in enumerate(tags):
        (told,) = named([name]) if len(tags) == 1 and (name := band_in(path)) else [band]
        band = replace(band, common_name=band.common_name or told.common_name, date=band.date or date)
        if sensor and (order or told.key in sensor.bands):
            common_name = order[index] if order else sensor.bands[told.key]
            band = replace(band, sensor=sensor.name, common_name=common_name)
            if dtype.kind == "u" and band.nodata is None:
                band = replace(band, nodata=providers.FILL)
            units = _units(sensor, path, f"b{index + 1}" if order else told.key, dtype)
            if units and band.scaling.is_identity:
                band = replace(band.scaled(units[0]), unit=units[1])
        bands.append(band)
    return replace(tags, each=tuple(bands))


@functools.lru_cache(maxsize=256)
def sensor_in(name: str) -> Sensor | None:
    """The sensor that the name of a file, a folder or an item tells."""
    return next((sensor for sensor, pattern in _PRODUCTS if pattern.search(name)), None)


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
                units.setdefault(Band(f"B{band}").key, (scaling, unit))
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


def by_wavelength(tags: Bands, band_tags: Sequence[Mapping[str, str]]) -> Bands:
    """Gives each common name that no band has to the band whose tagged wavelength is nearest to it."""
    bands = list(tags)
    centres = {index: centre for index, own in enumerate(band_tags) if (centre := _micrometres(own))}
    for name, (low, high) in providers.WAVELENGTHS.items() if centres else ():
        inside = [at for at, centre in centres.items() if low <= centre < high and not bands[at].common_name]
        if inside and all(band.common_name != name for band in bands):
            nearest = min(inside, key=lambda index: abs(centres[index] - (low + high) / 2))
            bands[nearest] = replace(bands[nearest], common_name=name)
    return replace(tags, each=tuple(bands))


def _micrometres(tags: Mapping[str, str]) -> float | None:
    for key, text in tags.items():
        is_centre = re.fullmatch(r"(?i)(cent(er|re|ral)_?)?wavelength(_um|_nm)?", key)
        if is_centre and (number := re.match(r"\s*\d+(\.\d+)?", text)):
            value = float(number[0])
            return value / 1000 if value > 100 else value
    return None


@functools.lru_cache(maxsize=256)
def quality_named(name: str) -> Quality | None:
    """The quality layer that a band, a variable or an asset of this name is."""
    named_so = (layer for layer in providers.QUALITY_LAYERS if re.fullmatch(layer.name, name, re.IGNORECASE))
    return next(named_so, None)


def looks_like_quality(name: str) -> re.Match[str] | None:
    """Where a name promises a cloud mask, whether or not its codes are known."""
    names = "|".join([*(layer.name for layer in providers.QUALITY_LAYERS), providers.OTHER_QUALITY])
    return re.search(rf"(?<![a-z0-9])({names})(?![a-z0-9])", name, re.IGNORECASE)


class QualityFinder:
    """Finds the quality layers of band files, in their folders or among `listed` ones. It lists each once."""

    def __init__(self, listed: Sequence[Path]) -> None:
        self._listed = listed
        self._in_folder = functools.cache(self._candidates)

    def __call__(self, path: Path) -> list[tuple[Path, Quality | None]]:
        """The layers that are named like this file, each at its finest resolution, with any known codes."""
        layers: dict[tuple[str, str], tuple[Path, Quality | None]] = {}
        for name in providers.QUALITY_FOLDERS:
            for file, match in self._in_folder(Path(os.path.abspath(path.parent / name))):
                start = file.stem[: match.start()].rstrip("_.-")
                is_own = re.match(rf"{re.escape(start)}($|[_.-])", path.stem) if start else band_in(path)
                # Tools add words to the names. Those with a number, but for a resolution, tell scenes apart.
                added = re.sub(r"\d+m\b", "", file.stem[match.end() :].lower().replace("_", " "))
                marks = re.findall(r"[a-z]*\d[a-z\d]*", added)
                is_marked_alike = all(mark in path.stem.lower() for mark in marks)
                is_dated_alike = date_in(file.stem, loose=True) in (None, date_in(path.stem, loose=True))
                if is_own and is_marked_alike and is_dated_alike and file.name != path.name:
                    layers.setdefault((start, match[0]), (file, _quality_of(file, match[0])))
        return list(layers.values())

    def _candidates(self, folder: Path) -> list[tuple[Path, re.Match[str]]]:
        try:
            files = sorted(folder.iterdir())
        except OSError:
            files = [file for file in self._listed if file.parent == folder]
        matches = ((file, looks_like_quality(file.stem)) for file in files if not file.name.startswith("."))
        # Before a band, such a word is part of a place's name.
        return [(f, m) for f, m in matches if m and is_image(f) and not band_in(Path(f.stem[m.end() :]))]


def _quality_of(file: Path, name: str) -> Quality | None:
    quality = quality_named(name)
    return quality if quality and re.search(quality.product, file.name) else None
