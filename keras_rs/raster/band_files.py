"""Reads the names of files that hold one band each, as Landsat and Sentinel-2 products have them."""

import datetime
import functools
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePath

_COLOURS = (
    *("red", "green", "blue", "nir", "nir08", "nir09", "coastal", "rededge", "rededge1", "rededge2"),
    *("rededge3", "swir", "swir1", "swir2", "swir16", "swir22", "vv", "vh", "hh", "hv"),
)
_BAND = re.compile(
    rf"(?<![a-z0-9])(?:(?:b|band[ _-]?)(\d{{1,3}}a?)(_vcid_\d)?|({'|'.join(_COLOURS)}))(?![a-z0-9])",
    re.IGNORECASE,
)
_AUXILIARY = re.compile(
    r"(?<![a-z0-9])(?:b?qa\d*|msk|f?mask|scl|aot|wvp|tci|pvi|(?:cld|snw)(?:prb)?|[sv][az]a|udm\d?|ql"
    r"|st_(?:atran|cdist|[dtu]rad|emis|emsd)|atmos_opacity|thumb(?:nail)?|preview|browse|quicklook|cloud_?mask"
    r"|sur_refl_(?:state|qc|day_of_year|raz|[sv]zen)|pixel_reliability|vi_quality)(?![a-z0-9])",
    re.IGNORECASE,
)
_RESOLUTION = re.compile(r"[_-]\d+m$", re.IGNORECASE)
_YEAR = r"(?P<year>19[5-9]\d|20\d\d)"
_DAYS = (
    rf"(?:(?<!\d)|(?<=L\d{{7}}_\d{{3}})|(?<=L\d{{8}}_\d{{3}})){_YEAR}([-_./\\]?)(?P<month>\d\d)\2(?P<day>\d\d)"
    r"(?=\D|$|\d{6}(?!\d))",
    # The day of the year, as MODIS and the older Landsat products give it.
    rf"(?:(?<=L[A-Z]\d{{7}})|(?<=\.A)|(?<=doy)|(?<=\.T\w{{5}}\.)){_YEAR}(?P<count>[0-3]\d\d)(?=\D|$|\d{6}(?!\d))",
)
_PERIODS = (rf"(?<!\d){_YEAR}[-_]?(?P<month>\d\d)(?![\dm])", rf"(?<!\d){_YEAR}(?![\dm])")
_GAP_MASK = re.compile(r"_GM_B\d", re.IGNORECASE)
_LANDSAT_PAN = re.compile(r"L[CEO]0?[789].*_B8|L72\d+_\d+_B80", re.IGNORECASE)


def band_in(path: PurePath) -> str | None:
    """The band that a file's name gives, such as `B8A` or `red`."""
    match = _last_band(path)
    if match is None:
        return None
    return match[3].lower() if match[3] else f"B{match[1]}{match[2] or ''}".upper()


def product_of(path: PurePath) -> str:
    """A file's name without its band and resolution: what the band files of one scene share."""
    match, stem = _last_band(path), path.stem
    if match is not None:
        stem = re.sub(r"(?i)s[rt]_$", "", stem[: match.start()]) + stem[match.end() :]
    return _RESOLUTION.sub("", stem).casefold()


def date_in(name: str, loose: bool = False) -> str | None:
    """The first day in a name, as 2021-07-01. If `loose`, else a month or a year, as 2021-07 or 2021."""
    for pattern in _DAYS + _PERIODS if loose else _DAYS:
        for match in re.finditer(pattern, name):
            terms = {key: int(text) for key, text in match.groupdict().items()}
            with suppress(ValueError):
                date = datetime.date(terms["year"], terms.get("month", 1), terms.get("day", 1))
                date += datetime.timedelta(terms.get("count", 1) - 1)
                return date.isoformat()[: 10 if pattern in _DAYS else 7 if "month" in terms else 4]
    return None


@functools.lru_cache(maxsize=4096)
def without_date(name: str) -> str:
    """What the names of one band on several days share."""
    return re.sub(_DAYS[1], "", re.sub(_DAYS[0], "", name))


def is_auxiliary(path: PurePath) -> bool:
    """Whether a name is that of a quality layer, a mask, an angle or a preview."""
    match = _last_band(path)
    found = _AUXILIARY.finditer(path.stem)
    if _GAP_MASK.search(path.stem):
        return True
    # Before a band, such a word is more likely part of a place's name; Sentinel-2's masks are the exception.
    return any(match is None or word.start() > match.start() or word[0].upper() == "MSK" for word in found)


def is_panchromatic(path: PurePath) -> bool:
    """Whether it is Landsat's one finer band, which must not make the others four times as large."""
    return bool(_LANDSAT_PAN.fullmatch(path.stem))


def band_order(path: PurePath) -> tuple[int, list[str]]:
    """Sorts colours as RGB does, and numbers as numbers: B2, B8, B8A, B11."""
    band = band_in(path)
    parts = re.split(r"(\d+)", (band or path.stem).casefold())
    rank = _COLOURS.index(band) if band in _COLOURS else len(_COLOURS)
    return rank, [part.zfill(20) if part.isdecimal() else part for part in parts]


def series_of(path: PurePath) -> str:
    """A file's name without its numbers."""
    return re.sub(r"\d+", "#", path.stem.casefold())


def is_band_folder(images: Iterable[PurePath]) -> bool:
    """Whether the images in one folder are, by their names, the band files of one scene."""
    files = [path for path in images if not is_auxiliary(path)]
    named = [path for path in files if band_in(path)]
    products = set(map(product_of, named))
    return len({band_in(path) for path in named}) > max(1, len(files) - len(named)) and len(products) == 1


def _last_band(path: PurePath) -> re.Match[str] | None:
    return next(reversed(list(_BAND.finditer(path.stem))), None)
