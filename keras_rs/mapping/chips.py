"""`chips`: from a raster and labelled shapes to a scene set."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from rasterio.windows import Window

from keras_rs.data.discovery.manifest import MANIFEST_NAME, read_manifest
from keras_rs.data.raster.bands import BandChoice
from keras_rs.data.raster.missing import valid_pixels
from keras_rs.data.raster.options import ReadOptions
from keras_rs.data.raster.reader import Raster
from keras_rs.data.raster.writer import write_scene
from keras_rs.data.tables import write_csv
from keras_rs.errors import KerasRSError, UnreadableError, first_few, warn
from keras_rs.labels.opening import check_exists, open_labels
from keras_rs.mapping.placing import Chip, chip_groups, plan_chips
from keras_rs.mapping.source import check_sizes, open_source
from keras_rs.outputs import PathLike, check_folder, remove_sidecars, staged_folder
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
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
    nodata: float | None = None,
    encoding: str | None = None,
    crs: str | None = None,
) -> pd.DataFrame:
    """Cuts labelled tiles, called chips, from a raster into a scene set.

    The choice of bands, scale, offset and nodata is stored in each chip. A model that is trained on the
    chips therefore reads the raster in the same way when it maps it.

    Args:
        raster: An image file, or a folder or pattern of band files or of adjoining sheets.
        labels: Polygons or points in any CRS (GeoJSON, GeoPackage, Shapefile, KML, one of those zipped,
            or a CSV of points), or a label raster.
        out: The folder for the class folders and `manifest.csv`.
        tile: The side of a chip, in pixels.
        stride: The step between chips, in pixels. By default the tile.
        field: The attribute that holds the class, unless it has a usual name.
        layer: The layer, in a file that has several.
        min_cover: The least share of a chip that its polygon or class must cover.
        overwrite: Replace the chips that an earlier call wrote to `out`.
        bands: The bands to take, by name or counted from 1.
        scale: Multiplies every value.
        offset: Is added to every value, after the scale.
        skip_unreadable: Leave out the chips that touch a damaged part of the raster.
        nodata: A value of the raster that stands for missing pixels.
        encoding: The encoding of the labels' text, if the file does not state it.
        crs: The CRS of the shapes, such as "EPSG:32633", in place of the file's own.

    Returns:
        The manifest: a row per chip, with `path`, `label` and `group`. A split keeps a group on one side.

    Raises:
        KerasRSError: If a file cannot be read, no label lies on the raster, or `out` has chips already.

    Examples:
        >>> import keras_rs
        >>> manifest = keras_rs.chips("ortho.tif", "labels.geojson", "chips", tile=32)
        >>> sorted(set(manifest["label"]))
        ['checks', 'smooth', 'stripes']
    """
    folder, options = Path(out), ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    check_sizes(tile=tile, stride=stride)
    if not 0 < min_cover <= 1:
        raise KerasRSError(f"The least cover must be above 0 and at most 1; got {min_cover}.")
    check_exists(Path(labels))
    check_folder(folder, [MANIFEST_NAME], overwrite)
    stride, earlier = stride or tile, _earlier_chips(folder)

    with open_source(Path(raster), options) as (image, choice):
        if tile > min(image.shape):
            raise KerasRSError(
                f"{raster} is {image.shape[1]} x {image.shape[0]} px, too small for tiles of {tile}. "
                "Lower --tile."
            )
        with open_labels(Path(labels), image.place, field, layer, encoding, crs) as placed:
            planned = plan_chips(placed, tile, stride, min_cover)
        paths = chip_paths(planned)
        check_folder(folder, paths.values(), overwrite)
        with staged_folder(folder) as stage:
            kept = write_chips(stage, paths, image, tile, choice, options)
            if not kept:
                raise KerasRSError(
                    f"Every label lies on nodata in {raster}. Check that both show the same place."
                )
            if len(kept) < len(paths):
                damaged = " or damaged" if options.skip_unreadable else ""
                warn(f"Left out {len(paths) - len(kept)} chip(s) that are mostly nodata{damaged}.")
            table = _manifest(kept, paths, tile, stride)
            write_csv(table, stage / MANIFEST_NAME)

    _remove(earlier - {folder / path for path in table["path"]})
    _warn_of_thin_classes(table, {chip.label for chip in paths})
    return table


def chip_paths(planned: Sequence[Chip]) -> dict[Chip, str]:
    """Each chip's file, in a folder of its class."""
    folders = _folder_names(chip.label for chip in planned)
    return {chip: f"{folders[chip.label]}/r{chip.top}_c{chip.left}.tif" for chip in sorted(planned)}


def _folder_names(labels: Iterable[str]) -> dict[str, str]:
    """A harmless folder name for each class. The manifest keeps the real one."""
    names: dict[str, str] = {}
    for label in sorted(set(labels)):
        name = re.sub(r"[^\w -]", "_", label).strip(" -")[:60] or "_"
        while name.casefold() in map(str.casefold, names.values()) or _RESERVED_NAMES.fullmatch(name):
            name += "_"
        names[label] = name
    return names


def write_chips(
    folder: Path, paths: dict[Chip, str], image: Raster, tile: int, choice: BandChoice, options: ReadOptions
) -> list[Chip]:
    """Writes the chips that are at least half valid, and returns those."""
    kept, bands = [], image.bands()
    with progress("Cutting", len(paths)) as advance:
        for chip, path in paths.items():
            advance()
            try:
                pixels = image.read(Window(chip.left, chip.top, tile, tile))
            except UnreadableError:
                if options.skip_unreadable:
                    continue
                raise
            if np.mean(valid_pixels(pixels.to_float(choice, options))) >= 0.5:
                (folder / path).parent.mkdir(exist_ok=True)
                place = image.place.regrid((tile, tile), (chip.top, chip.left))
                write_scene(folder / path, pixels, place, bands, choice, options)
                kept.append(chip)
    return kept


def _manifest(kept: Sequence[Chip], paths: dict[Chip, str], tile: int, stride: int) -> pd.DataFrame:
    groups = chip_groups(kept, tile, stride)
    rows = [(paths[chip], chip.label, f"g{group + 1}") for chip, group in zip(kept, groups, strict=True)]
    table = pd.DataFrame(rows, columns=["path", "label", "group"]).drop_duplicates("path")
    return table.sort_values(["label", "path"], ignore_index=True)


def _warn_of_thin_classes(table: pd.DataFrame, planned: set[str]) -> None:
    groups = table.groupby("label")["group"].nunique()
    if lost := sorted(planned - set(groups.index)):
        warn(f"These classes lie wholly on nodata, and have no chips: {first_few(lost)}.")
    if (groups == 1).any():
        warn(
            "These classes have one group of chips, so none can be held out: "
            f"{first_few(groups.index[groups == 1])}. Label a second place for each."
        )


def _earlier_chips(folder: Path) -> set[Path]:
    """The chips that an earlier call wrote here, and no other file."""
    manifest = folder / MANIFEST_NAME
    with suppress(OSError, KerasRSError):
        files = [entry.file for entry in read_manifest(manifest, manifest, labelled=False).entries]
        return {
            file
            for file in files
            if _CHIP_NAME.fullmatch(file.name) and file.resolve().parent.parent == folder.resolve()
        }
    return set()


def _remove(stale: Iterable[Path]) -> None:
    for path in stale:
        path.unlink(missing_ok=True)
        remove_sidecars(path)
        with suppress(OSError):
            path.parent.rmdir()
