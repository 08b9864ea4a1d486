"""What is known about providers' products. This file states facts; `products.py` reads files by them."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

SURFACE = "surface reflectance"
TOP_OF_ATMOSPHERE = "top-of-atmosphere reflectance"
RADIANCE = "radiance"
KELVIN = "kelvin"

# STAC's common names, and the micrometres between which the centre of such a band lies.
WAVELENGTHS = {
    "coastal": (0.40, 0.45),
    "blue": (0.45, 0.51),
    "green": (0.52, 0.59),
    "yellow": (0.59, 0.62),
    "red": (0.62, 0.69),
    "rededge1": (0.69, 0.73),
    "rededge2": (0.73, 0.76),
    "rededge3": (0.76, 0.80),
    "nir": (0.80, 0.85),
    "nir08": (0.85, 0.90),
    "nir09": (0.90, 1.00),
    "cirrus": (1.35, 1.40),
    "swir16": (1.55, 1.75),
    "swir22": (2.08, 2.35),
    "lwir11": (10.5, 11.2),
    "lwir": (11.2, 11.6),
    "lwir12": (11.6, 12.5),
}
COMMON_NAMES = {name: name for name in (*WAVELENGTHS, "pan", "vv", "vh", "hh", "hv")} | {
    "coastalblue": "coastal",
    "rededge": "rededge1",
    "swir1": "swir16",
    "swir2": "swir22",
    "thermal": "lwir",
}
# These overlap, so one serves where a sensor lacks the other.
STAND_INS = {"nir": "nir08", "nir08": "nir", "lwir": "lwir11", "lwir11": "lwir"}


class Sensor(NamedTuple):
    """A sensor. Its patterns ignore case.

    Attributes:
        product: Matches the names of its products, in a file's or a folder's name.
        bands: The common name of each band number.
        band_names: Matches band names, joined by spaces, that no other sensor's would.
        metadata: The kind of metadata file that holds its units.
        orders: The common names of a file that holds all bands, by their count.
    """

    name: str
    product: str | None
    bands: Mapping[str, str]
    band_names: str | None = None
    metadata: str | None = None
    orders: Mapping[int, tuple[str | None, ...]] = {}


# In the order of `band_id` in the metadata.
MSI = {
    "b1": "coastal", "b2": "blue", "b3": "green", "b4": "red", "b5": "rededge1", "b6": "rededge2",
    "b7": "rededge3", "b8": "nir", "b8a": "nir08", "b9": "nir09", "b10": "cirrus", "b11": "swir16",
    "b12": "swir22",
}  # fmt: skip
_OLI = {
    "b1": "coastal", "b2": "blue", "b3": "green", "b4": "red", "b5": "nir08", "b6": "swir16", "b7": "swir22",
    "b8": "pan", "b9": "cirrus", "b10": "lwir11", "b11": "lwir12",
}  # fmt: skip
_TM = {"b1": "blue", "b2": "green", "b3": "red", "b4": "nir08", "b5": "swir16", "b6": "lwir", "b7": "swir22"}
_TM |= {f"{band}0": name for band, name in _TM.items()}  # Until 2012, the files ended in B10 to B70.
_ETM = _TM | {"b8": "pan", "b80": "pan"} | dict.fromkeys(("b6vcid1", "b6vcid2", "b61", "b62"), "lwir")
_MSS = {"b1": "green", "b2": "red", "b3": "nir08", "b4": "nir09"}
_MODIS = {"b1": "red", "b2": "nir08", "b3": "blue", "b4": "green", "b6": "swir16", "b7": "swir22"}
_DOVE = {
    4: ("blue", "green", "red", "nir08"),
    8: ("coastal", "blue", None, "green", "yellow", "red", "rededge1", "nir08"),
}

# Only Sentinel-2 has a B8A, and only its users keep B2, B3, B4 and B8 alone, or all from B2 to B12.
_MSI_NAMES = r"\bB8A\b|^B0?2 B0?3 B0?4 B0?8( B11 B12)?$|^B0?2 B0?3 B0?4 B0?5 B0?6 B0?7 B0?8 B11 B12$"

SENSORS = (
    Sensor("Sentinel-2", r"S2[A-D]_\w*|T\d\d[A-Z]{3}_\d{8}T\d{6}|HLS\.?S30", MSI, _MSI_NAMES, "MTD"),
    Sensor("Landsat 9", r"L[COT]09_|L[COT]9\d{13}", _OLI, metadata="MTL"),
    Sensor("Landsat 8", r"L[COT]08_|L[COT]8\d{13}", _OLI, metadata="MTL"),
    Sensor("Landsat 7", r"LE07_|LE7\d{13}|L7[12]\d{6}_\d{11}", _ETM, metadata="MTL"),
    Sensor("Landsat 5", r"LT05_|LT5\d{13}|L5\d{6}_\d{11}", _TM, metadata="MTL"),
    Sensor("Landsat 4", r"LT04_|LT4\d{13}|L4\d{6}_\d{11}", _TM, metadata="MTL"),
    Sensor("Landsat MSS", r"LM0[45]_|LM[45]\d{13}", _MSS, metadata="MTL"),
    Sensor("Landsat 8 or 9", r"HLS\.?L30|L0[89]\.002", _OLI, r"\b(SR_B6|ST_B10)\b"),
    Sensor("Landsat 4 to 7", r"L0[457]\.002", _ETM, r"\bST_B6\b|^SR_B1 (\S+ ){4}SR_B7\b|^B1 B2 B3 B4 B5 B7$"),
    Sensor("PlanetScope", r"AnalyticMS|BGRN_", {}, metadata="Planet", orders=_DOVE),
    Sensor("MODIS", r"M[OYC]D(09|13|43)", _MODIS, r"\bsur_refl_b0"),
)
# By STAC's `platform`, in lower case, without punctuation or a satellite's letter.
PLATFORMS = {re.sub(r"[- ]", "", sensor.name.lower()): sensor for sensor in SENSORS}

# Units that a file's name settles, for 16-bit values: the pattern, the scale, the offset and the unit.
FIXED_UNITS = (
    (r"(_L2S[PR]_.*|L0\d\.002)_SR_B\d", 2.75e-5, -0.2, SURFACE),
    (r"_L2SP_.*_ST_B\d", 0.00341802, 149.0, KELVIN),
    (r"_sr_band\d|(AnalyticMS|BGRN)(_8b)?_SR", 1e-4, 0.0, SURFACE),
    (r"_toa_band[1-5]|AnalyticMS.*_toar", 1e-4, 0.0, TOP_OF_ATMOSPHERE),
    (r"HLS\.?L30.*[._]B1[01]", 0.01, 0.0, "degrees Celsius"),
    (r"HLS\.?[LS]30.*[._]B\d|sur_refl_b0", 1e-4, 0.0, SURFACE),
)
# What all of these sensors store, in unsigned files, where they saw nothing.
FILL = 0.0

Rule = Callable[[np.ndarray], np.ndarray]


def _classes(*values: int) -> Rule:
    return lambda layer: np.isin(layer[..., 0], values)


def _bits(*bits: int, band: int = 1) -> Rule:
    return lambda layer: layer[..., band - 1] & sum(1 << bit for bit in bits) > 0


def _bands(*bands: int) -> Rule:
    return lambda layer: layer[..., [band - 1 for band in bands]].max(axis=-1) > 0


def _modis_clouds(layer: np.ndarray) -> np.ndarray:
    return np.isin(layer[..., 0] & 0b11, (1, 2)) | _bits(2)(layer)


class Quality(NamedTuple):
    """A quality layer: the pattern of its name, and where its values say fill, and cloud or shadow.

    Where other products give that name to other codes, a file's name must also match `product`.
    """

    name: str
    fill: Rule
    cloud: Rule
    band_count: int = 1
    product: str = ""


QUALITY_LAYERS = (
    # No data, defective; cloud shadow, cloud of medium and high probability, thin cirrus.
    Quality("SCL", _classes(0, 1), _classes(3, 8, 9, 10)),
    # Level-1C: opaque cloud, cirrus.
    Quality("MSK_CLASSI_B00", _bits(), _bands(1, 2), 3),
    Quality("QA60", _bits(), _bits(10, 11)),
    # Collection 2: dilated cloud, cirrus, cloud, shadow.
    Quality("QA_PIXEL", _bits(0), _bits(1, 2, 3, 4)),
    # Collection 1, Level-2: shadow, cloud. Level-1: cloud, and the high bit of the confidence in shadow.
    Quality("pixel_qa", _bits(0), _bits(3, 5)),
    Quality("BQA", _bits(0), _bits(4, 8), product="_01_(T1|T2|RT)_"),
    # The stripes that Landsat 7 has missed since 2003.
    Quality(r"GM_B[1-57]", _classes(0), _bits()),
    # Harmonized Landsat and Sentinel-2: cloud, next to cloud, shadow.
    Quality("Fmask", _classes(255), _bits(1, 2, 3), product=r"HLS|\.v2\.0\."),
    # MODIS reflectance: cloudy or mixed (but not both bits, which is "assumed clear"), or shadow.
    Quality(r"(sur_refl_)?state_(500m|1km)", _classes(65535), _modis_clouds),
    # MODIS vegetation indices.
    Quality("pixel_reliability", _classes(-1, 255), _classes(3)),
    # Shadow, heavy haze, cloud.
    Quality("udm2", _bits(0, band=8), _bands(3, 5, 6), 8),
)
# Other names that promise a cloud mask, whose codes are not known.
OTHER_QUALITY = r"udm|fmask|bqa|cloud_?(mask|qa)|cmask|clm|qa_?(band|mask)|quality_?(mask|flags?)"
# Where a product keeps its quality layers, from the folder of its bands.
QUALITY_FOLDERS = (".", "../R20m", "../R60m", "../QI_DATA", "gap_mask")
