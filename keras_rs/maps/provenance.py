"""How a map remembers its imagery and how that was read, without holding the name of any folder.

The map has a key, under which the user's own cache keeps the paths. On another machine, the imagery is
found only if it is a file in the map's folder or in one above it.
"""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from keras_rs.classifier import cache
from keras_rs.errors import KerasRSError
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.source import open_ground
from keras_rs.maps.windows import RasterReader
from keras_rs.outputs import unstaged
from keras_rs.raster.locations import RasterLike, Source, as_source, local_files
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import open_raster_file
from keras_rs.scenes.discovery.listing import printable
from keras_rs.upgrades import upgraded_tags

# The map was made within an area of interest, outside which no imagery may be shown.
AOI_TAG = "AOI"


class MapImagery(NamedTuple):
    """A raster, how to read it, and which of the bands so read the user named as red, green and blue."""

    raster: Source
    options: ReadOptions
    rgb_bands: Sequence[int] | None = None


def imagery_tags(map: Path, reader: RasterReader, rgb_bands: Sequence[int] | None) -> dict[str, str]:
    """The tags for a map that is being written from this imagery."""
    source = reader.source
    options = reader.options
    record: dict[str, Any] = {
        "band_count": reader.image.band_count,
        "bands": options.bands or [index + 1 for index in reader.choice.indexes],
        "nodata": reader.choice.nodata if options.nodata is None else options.nodata,
        "scale": options.scale,
        "offset": options.offset,
        "rgb_bands": rgb_bands,
    }
    if isinstance(source, Path):
        others = {
            name: [str(path) for path in getattr(options, name) if isinstance(path, Path)]
            for name in ("with_rasters", "label_files")
        }
        paths = {"raster": str(source.absolute()), **others}
        record["key"] = cache.key_of(paths)
        record["path"] = _way_up(map, source)
        cache.write("sources", record["key"], paths)
    return {"IMAGERY": json.dumps([record])} | ({} if options.aoi is None else {AOI_TAG: "yes"})


def inherited_tags(path: Path, maps: Sequence[RasterLabels]) -> dict[str, str]:
    """The tags by which a raster that is being written to `path` remembers the imagery of these maps."""
    records = []
    for map in maps:
        record = _records(map.tags)[0]
        source = _remembered(map.path, record).get("raster")
        records.append(record | {"path": source and _way_up(path, Path(source))})
    has_aoi = any(AOI_TAG in map.tags for map in maps)
    return {"IMAGERY": json.dumps(records)} | ({AOI_TAG: "yes"} if has_aoi else {})


def imagery_of(map: RasterLike, given: Sequence[RasterLike] = ()) -> list[MapImagery]:
    """The imagery of a map, or of both dates of a change map, unless other imagery is `given`.

    A raster with as many bands as the map's own is read as that was.
    """
    map = as_source(map)
    with open_raster_file(map) as raster:
        records = _records(raster.dataset.tags())
    imagery = []
    for number in range(len(given) or len(records)):
        record = records[min(number, len(records) - 1)]
        paths = _remembered(map, record)
        if not (given or paths):
            raise KerasRSError("The map's imagery cannot be found. Give it as `imagery`.")
        source = as_source(given[number] if given else paths["raster"])
        is_own = isinstance(source, Path) and str(source.absolute()) == paths.get("raster")
        others = paths if is_own else {}
        files = others.get("with_rasters", ()), None, None, False, others.get("label_files", ())
        options = ReadOptions().for_raster(*files)
        with open_ground(source, options) as image:
            is_alike = image.band_count == record.get("band_count")
        if is_alike:
            reading = {name: record[name] for name in ("bands", "scale", "offset", "nodata")}
            options = ReadOptions.of(**reading).for_raster(*files)
        imagery.append(MapImagery(source, options, record["rgb_bands"] if is_alike else None))
    return imagery


def _records(tags: dict[str, str]) -> list[dict[str, Any]]:
    try:
        return [dict(record) for record in json.loads(upgraded_tags(tags).get("IMAGERY", "[]"))] or [{}]
    except (json.JSONDecodeError, TypeError):
        raise KerasRSError("The map's tag IMAGERY is damaged. Make the map again.") from None


def _remembered(map: Source, record: dict[str, Any]) -> dict[str, Any]:
    """The paths of a record's imagery, or nothing if it is not to be found."""
    key = str(record.get("key"))
    paths = cache.read("sources", key) if key.isalnum() else None
    if paths and local_files(paths["raster"]):
        return paths
    way = record.get("path")
    # We write only relative paths. An absolute one could name a network share.
    if isinstance(map, Path) and isinstance(way, str) and not PureWindowsPath(way).anchor:
        source = Path(os.path.normpath(map.parent.resolve() / way))
        if local_files(source):
            return {"raster": str(source)}
    return {}


def _way_up(map: Path, source: Path) -> str | None:
    """The way from a map to a file, if it passes no folder by name."""
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        way = Path(os.path.relpath(source.resolve(), unstaged(map).parent.resolve()))
        if source.is_file() and set(way.parent.parts) <= {".."}:
            return printable(way.as_posix())
    return None
