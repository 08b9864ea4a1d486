"""`chips`: from a raster and labelled shapes to a scene set."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from rasterio.enums import ColorInterp
from rasterio.windows import Window

from keras_rs.data.discovery.manifest import MANIFEST_NAME, read_manifest
from keras_rs.data.raster.bands import RGB, BandChoice, Bands, ReadOptions
from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.reader import Raster
from keras_rs.data.raster.writer import geotiff
from keras_rs.data.tables import write_csv
from keras_rs.errors import KerasRSError, UnreadableError, first_few, warn
from keras_rs.mapping.placing import Chip, chip_groups, chips_in_label_raster, chips_in_shapes
from keras_rs.mapping.shapes import SHAPE_SUFFIXES, read_shapes
from keras_rs.mapping.source import check_sizes, open_source
from keras_rs.outputs import PathLike, check_folder, staged_folder
from keras_rs.progress import progress

_CHIP_NAME = re.compile(r"r\d+_c\d+\.tif")
_RESERVED_NAMES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def chips(
    raster: PathLike,
    labels: PathLike,
    out: PathLike,
    *,
    tile: int = 128,
    stride: int | None = None,
    field: str | None = None,
    layer: str | None = None,
    min_cover: float = 0.8,
    overwrite: bool = False,
    bands: Sequence[int] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
) -> pd.DataFrame:
    """Cuts labelled tiles from a raster into a scene set, and returns its manifest.

    Args:
        raster: The image.
        labels: Polygons or points (GeoJSON, GeoPackage or Shapefile) in any CRS, or a label raster.
        out: The folder for the class folders and `manifest.csv`.
        tile, stride: The side of a chip and the step between chips (by default the same), in pixels.
        field: The attribute that holds the class, unless it has a usual name.
        layer: The layer of a GeoPackage that has several.
        min_cover: The least share of a chip that its polygon or class must cover.

    The other arguments are those of `load_scenes`.
    """
    folder, source, options = Path(out), Path(labels), ReadOptions.of(bands, scale, offset, skip_unreadable)
    check_sizes(tile=tile, stride=stride)
    if not 0 < min_cover <= 1:
        raise KerasRSError(f"The least cover must be above 0 and at most 1; got {min_cover}.")
    if not source.is_file():
        raise KerasRSError(f"{source} does not exist. Check the path.")
    check_folder(folder, [MANIFEST_NAME], overwrite)
    stride, earlier = stride or tile, _earlier_chips(folder)

    with open_source(Path(raster), options) as (image, choice):
        place = Georeferencing.of(image.dataset)
        if tile > min(image.shape):
            raise KerasRSError(
                f"{raster} is {image.shape[1]} x {image.shape[0]} px, too small for tiles of {tile}. "
                "Lower --tile."
            )
        if source.suffix.lower() in SHAPE_SUFFIXES:
            planned = chips_in_shapes(
                read_shapes(source, field, layer, place), image.shape, tile, stride, min_cover
            )
        else:
            planned = chips_in_label_raster(source, place, tile, stride, min_cover)
        folders = _folder_names(chip.label for chip in planned)
        paths = {chip: f"{folders[chip.label]}/r{chip.top}_c{chip.left}.tif" for chip in sorted(planned)}
        check_folder(folder, paths.values(), overwrite)

        with staged_folder(folder) as stage, progress("Cutting", len(paths)) as advance:
            kept, tags = [], image.bands()
            for chip, path in paths.items():
                if _write_chip(stage / path, image, place, chip, tile, tags, choice, options):
                    kept.append(chip)
                advance()
            if not kept:
                raise KerasRSError(
                    f"Every label lies on nodata in {raster}. Check that both show the same place."
                )
            rows = [
                (paths[chip], chip.label, f"g{group + 1}")
                for chip, group in zip(kept, chip_groups(kept, tile, stride), strict=True)
            ]
            table = pd.DataFrame(rows, columns=["path", "label", "group"]).drop_duplicates("path")
            table = table.sort_values(["label", "path"], ignore_index=True)
            write_csv(table, stage / MANIFEST_NAME)

    for stale in earlier - {folder / path for path in table["path"]}:
        stale.unlink(missing_ok=True)
        with suppress(OSError):
            stale.parent.rmdir()
    if len(kept) < len(paths):
        warn(
            f"Left out {len(paths) - len(kept)} chip(s) that are mostly "
            f"nodata{' or damaged' if skip_unreadable else ''}."
        )
    groups = table.groupby("label")["group"].nunique()
    if (groups == 1).any():
        warn(
            "These classes have one group of chips, so none can be held out: "
            f"{first_few(groups.index[groups == 1])}. Label a second place for each."
        )
    return table


def _earlier_chips(folder: Path) -> set[Path]:
    """The chips that an earlier call wrote here, and no other file."""
    with suppress(OSError, KerasRSError):
        files = [
            entry.file for entry in read_manifest(folder / MANIFEST_NAME, folder / MANIFEST_NAME).entries
        ]
        return {
            file
            for file in files
            if _CHIP_NAME.fullmatch(file.name) and file.resolve().parent.parent == folder.resolve()
        }
    return set()


def _folder_names(labels: Iterable[str]) -> dict[str, str]:
    """A harmless folder name for each class. The manifest keeps the real one."""
    names: dict[str, str] = {}
    for label in sorted(set(labels)):
        name = re.sub(r"[^\w -]", "_", label).strip(" -")[:60] or "_"
        while name.casefold() in map(str.casefold, names.values()) or _RESERVED_NAMES.fullmatch(name):
            name += "_"
        names[label] = name
    return names


def _write_chip(
    path: Path,
    image: Raster,
    place: Georeferencing,
    chip: Chip,
    tile: int,
    tags: Bands,
    choice: BandChoice,
    options: ReadOptions,
) -> bool:
    try:
        pixels = image.read(Window(chip.left, chip.top, tile, tile))
    except UnreadableError:
        if not options.skip_unreadable:
            raise
        return False
    floats = pixels.to_float(choice, options)
    is_empty = np.isnan(floats).all(axis=-1)
    if is_empty.mean() > 0.5:
        return False
    values = floats if options.rescales else pixels.values[..., list(choice.indexes)]
    nodata = (
        None
        if options.rescales or image.dataset.colorinterp[0] == ColorInterp.palette
        else image.dataset.nodata
    )
    path.parent.mkdir(exist_ok=True)
    # Without `minisblack`, GDAL would tag a fourth band as alpha.
    with geotiff(
        path,
        values,
        place.regrid((tile, tile), (chip.top, chip.left)),
        nodata=nodata,
        photometric="minisblack",
    ) as dataset:
        colours = [tags.colours[index] for index in choice.indexes]
        dataset.colorinterp = [ColorInterp[colour if colour in RGB else "undefined"] for colour in colours]
        dataset.descriptions = [tags.names[index] for index in choice.indexes]
        if is_empty.any():
            dataset.write_mask(~is_empty)
    return True
