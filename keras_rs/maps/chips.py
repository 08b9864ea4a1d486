"""`chips`: from a raster and labelled shapes to a scene set."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rasterio.windows import Window
from scipy.spatial import KDTree

from keras_rs.errors import KerasRSError, UnreadableError, first_few, note
from keras_rs.maps.labels.opening import Labels, LabelSource, label_sources, open_labels
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.labels.samples import close_groups, linked_groups
from keras_rs.maps.labels.shape_labels import ShapeLabels, burn, feature_list, note_left_out
from keras_rs.maps.labels.vector import VectorSource
from keras_rs.maps.source import check_sizes, open_source
from keras_rs.outputs import PathLike, check_folder, remove_sidecars, staged_folder
from keras_rs.progress import progress
from keras_rs.raster.choice import BandChoice
from keras_rs.raster.locations import RasterLike, as_source
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import Raster
from keras_rs.raster.writer import write_scene
from keras_rs.scenes.discovery.manifest import MANIFEST_NAME, read_manifest
from keras_rs.tables import write_csv

_CHIP_NAME = re.compile(r"r\d+_c\d+\.tif")
_RESERVED_NAMES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
# A chip is planned as a row of a table: its corner, its `label`, and the index of its `shape` if it has one.
_CORNER = ["top", "left"]


def chips(
    raster: RasterLike,
    labels: LabelSource,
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
    nodata: float | str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
    with_rasters: RasterLike | Sequence[RasterLike] = (),
    aoi: VectorSource | None = None,
    mask: LabelSource | None = None,
    keep_clouds: bool = False,
) -> pd.DataFrame:
    """Cuts labelled tiles, called chips, from a raster into a scene set.

    The choice of bands, scale, offset and nodata is stored in each chip. A model that is trained on the
    chips therefore reads the raster in the same way when it maps it.

    Args:
        raster: The imagery, as in `map_raster`.
        labels: Polygons or points in any CRS, as a file or a GeoDataFrame; or a label raster.
        out: The folder for the class folders and `manifest.csv`.
        tile: The side of a chip, in pixels.
        stride: The step between chips, in pixels. By default the tile.
        field: The attribute that holds the class, unless it has a usual name.
        layer: The layer, in a file that has several.
        min_cover: The least share of a chip that its polygon or class must cover.
        overwrite: Replace the chips that an earlier call wrote to `out`.
        bands, scale, offset, nodata: How to read the raster, as in `map_raster`.
        skip_unreadable: Leave out the chips that touch a damaged part of the raster.
        encoding: The encoding of the labels' text, if the file does not state it.
        crs: The CRS of the labels, such as "EPSG:32633", in place of the file's own.
        with_rasters, aoi, mask, keep_clouds: More bands, and the ground to use, as in `map_raster`.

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
    folder = Path(out)
    source = as_source(raster)
    sources = label_sources(labels)
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    options = options.for_raster(with_rasters, aoi, mask, keep_clouds, sources)
    check_sizes(tile=tile, stride=stride)
    if not 0 < min_cover <= 1:
        raise KerasRSError(f"`min_cover` must be above 0 and at most 1; got {min_cover}.")
    check_folder(folder, [MANIFEST_NAME], overwrite, inputs=sources)
    stride = stride or tile
    earlier = _earlier_chips(folder.resolve())

    with open_source(source, options) as (image, choice):
        if tile > min(image.shape):
            raise KerasRSError(f"{source} is too small for tiles of {tile} px. Lower `tile`.")
        with open_labels(sources, image.place, field, layer, encoding, crs) as placed:
            if isinstance(placed, RasterLabels):
                planned = _chips_in_label_raster(placed, tile, stride, min_cover)
            else:
                planned = _chips_in_shapes(placed, tile, stride, min_cover)
        if planned.empty:
            raise KerasRSError(
                f"No tile of {tile} px is {min_cover:.0%} one class in {placed.name}. "
                "Its labels may overlap, or lie outside the raster; if not, lower `tile` or `min_cover`."
            )
        planned = planned.sort_values(_CORNER, kind="stable", ignore_index=True)
        planned["path"] = _chip_paths(planned)
        check_folder(folder, planned["path"], overwrite, inputs=image.files)
        with staged_folder(folder) as stage:
            kept = planned.loc[_write_chips(stage, planned, image, tile, choice, options)]
            if kept.empty:
                raise KerasRSError(f"Every label lies on nodata in {source}, or off the ground of interest.")
            if len(kept) < len(planned):
                lost = planned["label"].drop(kept.index).value_counts()
                counts = first_few(f"{count} of {label!r}" for label, count in lost.items())
                note(f"Left out the chips that are mostly nodata or damaged: {counts}.")
            groups = [f"g{group + 1}" for group in _chip_groups(kept, placed, tile, stride)]
            table = kept[["path", "label"]].assign(group=groups).drop_duplicates("path")
            table = table.sort_values(["label", "path"], ignore_index=True)
            write_csv(table, stage / MANIFEST_NAME)

    needed = {path.resolve() for path in (*image.files, *map(folder.joinpath, table["path"]))}
    for path in earlier - needed:
        path.unlink(missing_ok=True)
        remove_sidecars(path)
        with suppress(OSError):
            path.parent.rmdir()
    return table


def _chip_paths(planned: pd.DataFrame) -> list[str]:
    """Each chip's file, in a folder with a harmless name for its class. The manifest keeps the real one."""
    folders: dict[str, str] = {}
    for label in sorted(set(planned["label"])):
        name = re.sub(r"[^\w -]", "_", label).strip(" -")[:60] or "_"
        while name.casefold() in map(str.casefold, folders.values()) or _RESERVED_NAMES.fullmatch(name):
            name += "_"
        folders[label] = name
    return [f"{folders[chip.label]}/r{chip.top}_c{chip.left}.tif" for chip in planned.itertuples()]


def _write_chips(
    folder: Path, planned: pd.DataFrame, image: Raster, tile: int, choice: BandChoice, options: ReadOptions
) -> list[int]:
    """Writes the chips that are at least half valid, and returns their indexes."""
    kept = []
    bands = image.bands()
    with progress("Cutting chips", len(planned)) as advance:
        for index, top, left, path in planned[[*_CORNER, "path"]].itertuples():
            advance()
            window = Window(left, top, tile, tile)
            try:
                pixels = image.read(window) if image.shows(window) else None
            except UnreadableError:
                if options.skip_unreadable:
                    continue
                raise
            if pixels is not None and image.ground(window, pixels.to_float(choice, options)).mean() >= 0.5:
                (folder / path).parent.mkdir(exist_ok=True)
                place = image.place.regrid((tile, tile), (top, left))
                write_scene(folder / path, pixels, place, bands, choice, options)
                kept.append(index)
    return kept


def _earlier_chips(folder: Path) -> set[Path]:
    """The chips that an earlier call wrote in this resolved folder, and no other file."""
    manifest = folder / MANIFEST_NAME
    with suppress(OSError, KerasRSError):
        files = [entry.file.resolve() for entry in read_manifest(manifest, manifest, labelled=False).entries]
        return {file for file in files if _CHIP_NAME.fullmatch(file.name) and file.parent.parent == folder}
    return set()


def _chips_in_shapes(labels: ShapeLabels, tile: int, stride: int, cover: float) -> pd.DataFrame:
    """The tiles of which a shape has at least the share `cover`, and one for each smaller shape."""
    rows = (row for shape in labels.shapes.itertuples() for row in _tiles_on(labels, shape, tile, stride))
    tiles = pd.DataFrame(rows, columns=[*_CORNER, "label", "shape", "kept", "lost"])
    tiles["is_full"] = tiles["kept"] >= cover
    is_small = ~tiles.groupby("shape")["is_full"].transform("any")
    # A shape's surroundings may fill its tile, but not what other classes took from the shape itself.
    usable = tiles[is_small & (tiles["lost"] < tiles["kept"]) & (tiles["lost"] <= 1 - cover)]
    single = usable.loc[usable.groupby("shape")["kept"].idxmax()]
    chips = pd.concat([single, tiles[tiles["is_full"]]])
    # A small shape's only tile is not also its surroundings'. Other tiles with two classes go.
    claims = chips.groupby(_CORNER)
    is_first = chips["is_full"] == claims["is_full"].transform("all")
    chips = chips[is_first | (claims["label"].transform("nunique") == 1)]
    chips = chips[chips.groupby(_CORNER)["label"].transform("nunique") == 1]

    small = labels.shapes.loc[single["shape"]].query("not is_point")
    if len(small):
        note(f"Too small for a tile, so each gives one with its surroundings: {feature_list(small)}.")
    note_left_out(labels.shapes.drop(chips["shape"]), "other classes take too much of each tile in them")
    return chips


def _tiles_on(labels: ShapeLabels, shape: Any, tile: int, stride: int) -> Iterator[tuple]:
    """Each tile on a shape, with the shares of it that the shape keeps and that it loses to other classes."""
    footprint = labels.footprints[shape.Index]
    left, top, right, bottom = (shape.geometry if shape.is_point else footprint).bounds
    tops = _origins(top, bottom, labels.size[0], tile, stride)
    lefts = _origins(left, right, labels.size[1], tile, stride)
    for top, left in itertools.product(tops, lefts):
        window = Window(left, top, tile, tile)
        is_kept = labels.classes(window)[burn(footprint, window)] == shape.truth
        yield top, left, shape.label, shape.Index, is_kept.sum() / tile**2, (~is_kept).sum() / tile**2


def _origins(low: float, high: float, size: int, tile: int, stride: int) -> list[int]:
    """As many tiles as fit from `low` to `high`, and at least one, centred."""
    count = max(math.floor((high - low + 0.5 - tile) / stride), 0) + 1
    first = round((low + high - tile - (count - 1) * stride) / 2)
    if low == high:  # Rounding must not move a point's tile off its pixel.
        first = min(max(first, math.floor(low) - tile + 1), math.floor(low))
    return sorted({min(max(first + step * stride, 0), size - tile) for step in range(count)})


def _chips_in_label_raster(labels: RasterLabels, tile: int, stride: int, cover: float) -> pd.DataFrame:
    chips = []
    for top, left in itertools.product(*(range(0, side - tile + 1, stride) for side in labels.size)):
        classes = labels.classes(Window(left, top, tile, tile))
        counts = np.bincount(classes[classes >= 0], minlength=1)
        if counts.max() >= cover * tile**2:
            chips.append((top, left, labels.class_names[counts.argmax()]))
    return pd.DataFrame(chips, columns=[*_CORNER, "label"])


def _chip_groups(chips: pd.DataFrame, labels: Labels, tile: int, stride: int) -> np.ndarray:
    """A group number for each chip. Chips that overlap share one, as do those of shapes that lie together.

    A label raster has no shapes, so there neighbours of one class do.
    """
    tree = KDTree(chips[_CORNER])
    overlaps = tree.query_pairs(tile - 0.5, p=np.inf, output_type="ndarray")
    if isinstance(labels, ShapeLabels):
        groups = close_groups(labels.shapes)[chips["shape"]]
        _, firsts, inverse = np.unique(groups, return_index=True, return_inverse=True)
        links = np.column_stack([np.arange(len(chips)), firsts[inverse]])
    else:
        links = tree.query_pairs(max(tile, stride), p=1, output_type="ndarray")
        names = chips["label"].to_numpy()[links]
        links = links[names[:, 0] == names[:, 1]]
    return linked_groups(np.vstack([overlaps, links]).T, len(chips))
